"""The matrices `A_j` of a composite problem `max_j g_j(A_j x)`, and the metric that they give."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxminimax._problem.flat_problem import FlatProblem


@dataclass(frozen=True)
class Matrices:
    """An array that compares and hashes by value, as the fields of a solver must."""

    shape: tuple[int, ...]
    data: bytes = field(repr=False)

    @classmethod
    def of(cls, matrices: Any) -> Self:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrices)):
            raise TypeError(
                "`matrices` is compiled into the solver, so it cannot be traced. Build the solver "
                "outside `jit`, `vmap` and `grad`, or use `Han()`, which needs no matrices."
            )
        wanted = "`matrices` must be one array of shape (functions, rows, variables)"
        try:
            array = np.asarray(matrices)
        except ValueError as error:
            raise ValueError(f"{wanted}. Pad the shorter matrices with rows of zeros.") from error
        if array.dtype.kind == "c":
            raise TypeError("`matrices` must be real. Stack the real and imaginary parts as rows.")
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{wanted}, but got {matrices!r}.")
        if array.ndim != 3:
            raise ValueError(f"{wanted}, but has shape {array.shape}.")
        if not (np.all(np.isfinite(array)) and np.any(array)):
            raise ValueError("`matrices` must be finite, and not all zero.")
        # Adding zero turns -0.0, which has other bytes, into 0.0.
        return cls(array.shape, (array.astype(np.float64) + 0.0).tobytes())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(np.frombuffer(self.data).reshape(self.shape), dtype, copy=copy)


def check_matrices(matrices: Any, problem: FlatProblem) -> None:
    if problem.functions.program.outputs.fn.complex_spans:
        raise ValueError("`matrices` are for real functions. Use `SQP()` for complex ones.")
    functions, shape = problem.functions.size, np.shape(matrices)
    if (shape[0], shape[2]) != (functions, problem.n):
        raise ValueError(
            f"`matrices` must have shape ({functions}, rows, {problem.n}), with a matrix for each "
            f"value of `fn` and a column for each variable, but has shape {shape}."
        )


def composite_metric(
    matrices: Any, problem: FlatProblem, weights: Float[Array, " p"]
) -> Float[Array, "n n"]:
    """`sum_j weights_j A_j^T A_j`: the Lagrangian's Hessian, were each `g_j`'s the identity."""
    # The two rows of an absolute value share a matrix, and a goal's weight scales it.
    shared = jnp.sum(weights.reshape(-1, problem.functions.size), axis=0)
    padded = jnp.pad(shared, (0, weights.size - shared.size))
    shares = problem.output_multipliers(padded, jnp.zeros_like(shared))
    stack = jnp.asarray(np.asarray(matrices, problem.dtype))
    return jnp.einsum("j,jki,jkl->il", shares, stack, stack)
