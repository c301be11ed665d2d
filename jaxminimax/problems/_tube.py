"""The thesis's second application: keep a linear system's trajectory within a tube."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxminimax.problems._problem import Problem, constant

_DURATION = 10
_FIRST_STATE = np.array([[1.1, 0.0, 0.0, 1.0]])


def centres_and_radii(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """A circle with ripples that are too sharp to follow."""
    t = _DURATION * np.arange(1, stages + 1) / stages
    centres = np.column_stack([np.cos(t) * (1 + 0.3 * np.sin(3 * t)), np.sin(t)])
    return centres, 0.3 + 0.1 * np.cos(t)


def tube(stages: int, best: float = np.nan) -> Problem:
    """A mass in the plane, with a limited force. A stage has a position, a velocity and a force."""
    h, (centres, radii) = _DURATION / stages, centres_and_radii(stages)

    def excess(x: jax.Array) -> jax.Array:
        errors = x.reshape(stages, 6)[:, :2] - constant(centres, x)
        return jnp.sqrt(jnp.sum(errors**2, axis=1)) - constant(radii, x)

    def defects(x: jax.Array) -> jax.Array:
        states, forces = jnp.split(x.reshape(stages, 6), [4], axis=1)
        p, v = jnp.split(jnp.concatenate([constant(_FIRST_STATE, x), states[:-1]]), 2, axis=1)
        return (jnp.hstack([p + h * v + h**2 / 2 * forces, v + h * forces]) - states).ravel()

    upper = (np.inf,) * 4 + (1.0,) * 2
    return Problem(
        "tube",
        excess,
        x0=(0.0,) * 6 * stages,
        best=best,
        lower=tuple(-limit for limit in upper) * stages,
        upper=upper * stages,
        eq=defects,
        source="Wiest, UCB/ERL M90/94, 1990, (3.7.7) and (3.7.8a), which give the form but no data",
    )


PROBLEMS = (tube(25, best=-0.036897921),)  # The value is IPOPT's.
