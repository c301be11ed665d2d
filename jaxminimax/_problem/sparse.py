"""Find out whether a problem is sparse, and then evaluate its derivatives by colouring."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxminimax._core.numerics import DENSE_LIMIT
from jaxminimax._problem.autodiff import gradient, linearized
from jaxminimax._problem.flat_problem import FlatProblem
from jaxminimax._problem.iterate import CompactIterate
from jaxminimax._problem.rows import rows_of
from jaxminimax._sparse.colouring import Colouring
from jaxminimax._sparse.detection.dependence import NotSparse
from jaxminimax._sparse.detection.interpreter import find_pattern
from jaxminimax._sparse.kkt import Structure
from jaxminimax._sparse.matrix import SparseMatrix, SparseRows
from jaxminimax._sparse.sparsity import Sparsity

# A pattern counts as sparse while the dense matrix, or the limit on one, is this many times larger.
# An entry takes several times the memory of a dense one while it is analysed.
_SPARSER = 4
_DENSE_COST = 0.05  # Of a term in a dense factorisation, in the units of the analysis.


def analysed(problem: FlatProblem) -> FlatProblem:
    """The same problem with its `sparsity`, or else with the reason that it has none."""
    try:
        return problem._replace(sparsity=_sparsity(problem))
    except NotSparse as error:
        return problem._replace(why_dense=f"{error}.")


def compressed(
    problem: FlatProblem, x: Float[Array, " n"]
) -> tuple[Float[Array, " outputs"], Float[Array, "outputs colours"]]:
    """The outputs, and the sum of their Jacobian's columns of each colour."""
    assert problem.sparsity is not None
    push = linearized(problem.functions, problem.modes, x)
    return problem.functions(x), problem.sparsity.jacobian.pushed(push, x).T


def sparse_point(
    problem: FlatProblem,
    x: Float[Array, " n"],
    outputs: Float[Array, " outputs"],
    derivatives: Float[Array, "outputs colours"],
) -> CompactIterate:
    """From `compressed` derivatives. A row that is not needed has no gradient."""
    assert problem.sparsity is not None
    pushed = jax.vmap(jax.linearize(partial(_distinct, problem), outputs)[1], 1)(derivatives)
    distinct = problem.sparsity.jacobian.recovered(pushed, partial(_gradient, problem, x))
    rows = problem.compact_rows(outputs)
    gradients = SparseRows(distinct, rows.signs, jnp.ones_like(x), rows.spans, False)
    return CompactIterate(x, rows.values, gradients, problem.p, counts=rows.counts)


def sparse_hessian(
    problem: FlatProblem, point: CompactIterate, multipliers: Float[Array, " r"]
) -> SparseMatrix:
    """The Hessian of `multipliers @ rows`."""
    assert problem.sparsity is not None
    weights = point.jacobian.collect(point.jacobian.factors * multipliers)
    product, colouring = _hessian_product(problem, point.x, weights), problem.sparsity.hessian
    return colouring.recovered(colouring.pushed(product, point.x), product)


def _sparsity(problem: FlatProblem) -> Sparsity:
    if problem.functions.program.has_black_box:
        raise NotSparse("a black box shows no pattern")
    n, room = problem.n, min(problem.n * max(problem.n, problem.functions.size), DENSE_LIMIT)
    like, most = problem.lower, room // _SPARSER

    def rows(x: Array) -> Array:
        return _distinct(problem, problem.functions(x))

    def slopes(x: Array, v: Array) -> Array:
        return linearized(rows, problem.modes, x)(v)

    def bends(x: Array, v: Array) -> Array:  # With weights that are not known.
        return _hessian_product(problem, x, x[0] * rows(x))(v)

    with _about("the Jacobian"):
        first = find_pattern(slopes, like, most)
        jacobian = _coloured(first, room)
    if not problem.has_hessian:
        raise NotSparse("the functions have no second derivatives")
    with _about("the Hessian"):
        second = find_pattern(bends, like, most) if problem.degree > 1 else csr_array((n, n))
        hessian = _coloured(second + second.T, room)
    with _about("the factorisation"):
        structure = Structure.of(first, hessian.pattern, problem.equalities, room)
        if structure.analysis.cost > _DENSE_COST * n * n * (n + first.shape[0]):
            raise NotSparse("would be slower than a dense one")
    return Sparsity(jacobian, hessian, structure)


@contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except NotSparse as error:
        raise NotSparse(f"{subject} {error}") from None
    except Exception as error:  # The user's rules may raise anything, and the dense way may work.
        raise NotSparse(f"{subject} could not be analysed ({error!r})") from None


def _coloured(pattern: csr_array, room: int) -> Colouring:
    colouring = Colouring.of(pattern)
    if (passes := colouring.column_colours + colouring.row_colours) * max(pattern.shape) > room:
        raise NotSparse(f"would need {passes:,} passes")
    return colouring


def _distinct(problem: FlatProblem, outputs: Array) -> Array:
    """With zero for an objective that is not needed, since which row it repeats is traced."""
    return rows_of(problem.functions, outputs, problem.absolute, problem.goals, fill=False).distinct


def _gradient(problem: FlatProblem, x: Array, weights: Array) -> Array:
    def weighted(x: Array) -> Array:
        return jnp.sum(weights * _distinct(problem, problem.functions(x)))

    return gradient(weighted, x, problem.modes)


def _hessian_product(problem: FlatProblem, x: Array, weights: Array) -> Callable[[Array], Array]:
    return linearized(lambda x: _gradient(problem, x, weights), problem.modes, x)
