"""The arithmetic of `minimax_direction`: inner products, weights, and the weighted gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxminimax._core.numerics import full_precision, safe_divide
from jaxminimax._kernels import as_kernels
from jaxminimax._qp.projected_gradient import ProjectedGradient
from jaxminimax._qp.subproblem import Subproblem


@jax.jit
def dual_weights(gram: Array, values: Array, guess: Array) -> Array:
    """The weights that maximise `w . values - w . gram . w / 2`; NaN if the data is not finite."""
    gram, values, guess = lax.stop_gradient((gram, values, guess))
    present = values != -jnp.inf
    gram = jnp.where(present[:, None] & present[None, :], gram, 0)
    # Factoring the cosines, not the products, keeps a small gradient accurate beside a large one.
    norms = jnp.sqrt(jnp.diag(gram))
    spectrum, axes = jnp.linalg.eigh(safe_divide(gram, jnp.outer(norms, norms)))
    rows = norms[:, None] * axes * jnp.sqrt(jnp.maximum(spectrum, 0))[None, :]
    subproblem = Subproblem(rows, values - jnp.max(values), jnp.zeros_like(values), (values.size,))
    with full_precision():
        weights = as_kernels(lambda: ProjectedGradient()._solve(subproblem, guess).weights)
    finite = jnp.all(jnp.isfinite(norms)) & jnp.all(values < jnp.inf)
    return jnp.where(finite, jnp.where(present, weights, 0), jnp.nan)


def inner_products(leaf: Array, dtype: Any) -> Array:
    """The real inner products of a leaf's gradients, summed in at least `dtype`."""
    if jnp.iscomplexobj(leaf):
        return inner_products(leaf.real, dtype) + inner_products(leaf.imag, dtype)
    axes, wide = tuple(range(1, leaf.ndim)), weight_dtype(leaf)
    products = lax.dot_general(
        leaf, leaf, ((axes, axes), ((), ())), "highest", wide, out_sharding=_undivided(leaf)
    )
    return products.astype(dtype)


def weighted_sum(weights: Array, leaf: Array) -> Array:
    """The weighted sum, rounded only at the end: near a solution its terms cancel."""
    wide = leaf.dtype if leaf.dtype.itemsize >= 4 else jnp.float32
    weights = jnp.expand_dims(weights, range(1, leaf.ndim)).astype(wide)
    return jnp.sum(weights * leaf.astype(wide), axis=0, where=weights != 0).astype(leaf.dtype)


def weight_dtype(tree: Any) -> Any:
    """Float64 if a leaf has double precision and JAX allows it, and otherwise float32."""
    kinds = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(tree)}
    double = kinds & {jnp.dtype(jnp.float64), jnp.dtype(jnp.complex128)}
    return jnp.result_type(float) if double else jnp.float32


def replicated(array: Array) -> Array:
    """`array`, whole on every device."""
    sharding = _undivided(array)
    return array if sharding is None else jax.sharding.reshard(array, sharding)


def _undivided(array: Array) -> NamedSharding | None:
    """The sharding that replicates, if `array` is divided along an Explicit axis."""
    sharding = jax.typeof(array).sharding
    return NamedSharding(sharding.mesh, PartitionSpec()) if any(sharding.spec) else None
