"""A minimax problem as the smooth program that general solvers need."""

import jax
import jax.numpy as jnp
import numpy as np


class Epigraph:
    """Minimise t over z = (x, t) subject to t - f_j(x) >= 0; with one function, just f over x.

    Inequalities are `>= 0` here, as the peers want them. The NumPy callbacks share one compiled
    call for the values at x and one for the Jacobian.
    """

    def __init__(self, case):
        self.n = len(case.x0)
        f, g, h = jax.eval_shape(case.rows, case.start)
        self.p, self.lifted = f.size, f.size > 1
        self.num_ineq, self.num_eq = g.size + self.lifted * f.size, h.size
        self.lower, self.upper = case.box
        self.bounded = np.isfinite(case.box).any()
        if self.lifted:
            self.lower, self.upper = np.append(self.lower, -np.inf), np.append(self.upper, np.inf)

        def stacked(z):
            """The objective, the inequalities and the equalities."""
            f, g, h = case.rows(z[: self.n])
            return jnp.hstack([z[-1], z[-1] - f, -g, h] if self.lifted else [f[0], -g, h])

        is_wide = 1 + self.num_ineq + self.num_eq < self.n
        self._values = jax.jit(stacked)
        self._jacobian = jax.jit((jax.jacrev if is_wide else jax.jacfwd)(stacked))
        self._hessian = jax.jit(jax.hessian(lambda z, weights: weights @ stacked(z)))
        self._ineq, self._eq = slice(1, 1 + self.num_ineq), slice(1 + self.num_ineq, None)
        # The objective and the first p inequalities move one for one with t.
        self._along_t = (np.arange(1 + self.num_ineq + self.num_eq) <= self.p).astype(float)

    def begin(self, x0):
        """Forget the last solve, and return a start with t at the maximum."""
        self.evaluations = self.jacobians = 0
        self._values_key = self._jacobian_key = None
        z0 = np.clip(np.append(x0, 0.0) if self.lifted else x0, self.lower, self.upper)
        if self.lifted:
            z0[-1] = -self.ineq(z0)[: self.p].min()
        return z0

    def values(self, z):
        key = z[: self.n].tobytes()
        if key != self._values_key:
            self._values_key, self._t = key, z[-1]
            self._last_values = np.asarray(self._values(z))
            self.evaluations += 1
        if z[-1] == self._t or not self.lifted:
            return self._last_values
        return self._last_values + (z[-1] - self._t) * self._along_t

    def jacobian(self, z):
        key = z[: self.n].tobytes()
        if key != self._jacobian_key:
            self._jacobian_key = key
            self._last_jacobian = np.asarray(self._jacobian(z))
            self.jacobians += 1
        return self._last_jacobian

    def hessian(self, z, weights):
        return np.asarray(self._hessian(z, weights))

    def objective(self, z):
        return z[-1] if self.lifted else self.values(z)[0]

    def gradient(self, z):
        return self.jacobian(z)[0].copy()  # SLSQP wants a writable array.

    def ineq(self, z):
        return self.values(z)[self._ineq]

    def ineq_jacobian(self, z):
        return self.jacobian(z)[self._ineq]

    def eq(self, z):
        return self.values(z)[self._eq]

    def eq_jacobian(self, z):
        return self.jacobian(z)[self._eq]
