"""Derivatives in whichever mode the user's functions allow, and of those the cheaper."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxminimax._core.numerics import DENSE_LIMIT
from jaxminimax._core.programs import equations
from jaxminimax._problem.constant_parts import at_identity

# What JAX raises on reversing a `while_loop`, or a foreign call that has only a forward rule.
_NO_REVERSE_MODE = (ValueError, NotImplementedError)


class Modes(NamedTuple):
    """What a program's operations mean for its derivatives."""

    reverse_only: bool  # A `custom_vjp` has no forward mode.
    has_rules: bool  # A custom derivative rule may hold what JAX can trace, but cannot run.

    @classmethod
    def of(cls, jaxpr: Any) -> Self:
        names = _operations(jaxpr)
        reverse_only = "custom_vjp_call" in names
        has_rules = reverse_only or "custom_jvp_call" in names
        return cls(reverse_only, has_rules)


def jacobian(
    function: Callable[[Array], Array],
    x: Float[Array, " n"],
    modes: Modes,
    outputs: int | None = None,
) -> tuple[Float[Array, " k"], Float[Array, "k n"]]:
    """The value and Jacobian of a function with `outputs` entries, by default as many as `x`."""
    outputs = x.size if outputs is None else outputs
    if modes.reverse_only:
        return _reverse(function, x)
    if outputs < x.size:
        try:
            return _reverse(function, x)
        except _NO_REVERSE_MODE:
            if x.size**2 > DENSE_LIMIT:
                raise
    basis = jnp.eye(x.size, dtype=x.dtype)
    with suppress(NotImplementedError):  # A simulator's callback that cannot be batched.
        columns = jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 1))
        return at_identity(columns, basis)
    value, push = jax.linearize(function, x)
    return value, lax.map(push, basis).T


def gradient(function: Callable[[Any], Array], x: Any, modes: Modes) -> Any:
    try:
        return jax.grad(function)(x)
    except _NO_REVERSE_MODE:
        if modes.reverse_only or sum(leaf.size for leaf in jax.tree.leaves(x)) ** 2 > DENSE_LIMIT:
            raise
    try:
        return jax.jacfwd(function)(x)
    except NotImplementedError:  # A simulator's callback that cannot be batched.
        flat, unravel = ravel_pytree(x)
        push = jax.linearize(lambda flat: function(unravel(flat)), flat)[1]
        return unravel(lax.map(push, jnp.eye(flat.size, dtype=flat.dtype)).astype(flat.dtype))


def has_second_derivatives(
    function: Callable[[Array], Array], x: Float[Array, " n"], modes: Modes
) -> bool:
    """Whether `jacobian` can be taken of a `gradient` of `function`. Nothing is evaluated."""

    def hessian(x: Array) -> Array:
        return jacobian(lambda x: gradient(lambda x: jnp.sum(function(x)), x, modes), x, modes)[1]

    try:
        _check_runs(hessian, x)
    except Exception:  # A derivative rule of the user's may raise anything.
        return False
    return True


@contextmanager
def for_second_derivatives() -> Iterator[None]:
    """Explain the error from a function whose own derivative rule cannot be differentiated."""
    try:
        yield
    except Exception as error:
        error.add_note(
            "This solver needs second derivatives. If the functions' own derivative rule cannot "
            "be differentiated, use one that needs only gradients, such as `SQP()`."
        )
        raise


def linearized(function: Callable[..., Any], modes: Modes, *at: Any) -> Callable[..., Any]:
    """The linear map of `jax.linearize`, also for a function that has only a reverse mode."""
    if not modes.reverse_only:
        return jax.linearize(function, *at)[1]
    value, pull = jax.vjp(function, *at)
    push = jax.linear_transpose(pull, value)
    return lambda *tangents: push(tangents)[0]


def linearized_or_raise(function: Callable[..., Any], modes: Modes, *at: Any) -> Callable[..., Any]:
    """`linearized`, which raises now if the map would fail when it is applied."""
    push = linearized(function, modes, *at)
    if modes.has_rules:
        _check_runs(push, *at)
    return push


def _check_runs(derivative: Callable[..., Any], *at: Any) -> None:
    """Raise what tracing `derivative` raises, or what JAX would raise only on compiling it."""
    if "custom_lin" in _operations(jax.make_jaxpr(derivative)(*at).jaxpr):
        raise TypeError("The derivative holds a `custom_vjp`, which has no forward mode.")


def _operations(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def _reverse(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    value, pull = jax.vjp(function, x)
    basis = jnp.eye(value.size, dtype=x.dtype)
    if value.size == 1:
        return value, pull(basis[0])[0][None]
    with suppress(NotImplementedError):  # A simulator's callback that cannot be batched.
        return value, jax.vmap(pull)(basis)[0]
    return value, lax.map(pull, basis)[0]
