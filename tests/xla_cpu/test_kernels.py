"""Small solves on a CPU run as a few kernels, with the same answers as without."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpy.testing import assert_allclose

import jaxminimax as jmm
from jaxminimax._xla_cpu import as_kernels, equations, fits_one_kernel
from jaxminimax._xla_cpu.partition import CUTTING_PAYS
from jaxminimax._xla_cpu.simplify import simplified
from jaxminimax._xla_cpu.support import kernels_are_on, nested
from jaxminimax._xla_cpu.unroll import unrolled

# On a CPU these fail, and do not skip, with a release of JAX that kernels have not been tried on.
pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or os.environ.get("JAXMINIMAX_KERNELS") == "0",
    reason="kernels are for a CPU, and can be switched off",
)
MATRIX = np.random.default_rng(0).normal(size=(40, 12))


def dispatched(jaxpr):
    """The names of the operations that the runtime dispatches one by one. A kernel is one."""
    names = []
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(nested(equation))
        if equation.params.get("name") == "using_all":
            names.append("kernel")
        elif inner:
            names += [name for program in inner for name in dispatched(program)]
        else:
            names.append(name)
    return names


def dispatched_in_solve(fn, x0):
    return dispatched(jax.make_jaxpr(lambda x: jmm.minimax(fn, x).x)(x0).jaxpr)


def test_this_release_of_jax_is_listed():
    assert kernels_are_on(), "Run these tests with the release added to `_TESTED_RELEASES`."


def test_a_small_solve_is_a_few_kernels_and_a_batch_is_one():
    def fn(x):
        return jnp.tanh(MATRIX @ x)

    names = dispatched_in_solve(fn, np.ones(12))
    assert names.count("kernel") in (range(3, 17) if CUTTING_PAYS else [1])
    assert not {"dot_general", "reduce_max", "tanh"} & set(names)
    batch = jax.make_jaxpr(jax.vmap(lambda x: jmm.minimax(fn, x).x))(np.ones((3, 12)))
    assert dispatched(batch.jaxpr).count("kernel") == 1


def test_what_no_kernel_can_hold_runs_between_kernels():
    names = dispatched_in_solve(jnp.sort, np.ones(12))
    assert "sort" in names and "kernel" in names and "argmax" not in names
    assert "reduce_max" in dispatched_in_solve(lambda x: x[0] * np.arange(5000.0), np.ones(2))


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["single", "batched"])
def test_loops_branches_and_callbacks_survive_being_cut(transform):
    calls = []

    def long(x):
        for power in range(20):
            x = x + jnp.sin(x) / 2**power
        return x

    def program(x):
        def body(carry):
            turn, x = carry
            jax.debug.callback(calls.append, turn)
            x = lax.cond(x[0] > x[1], lambda: long(jnp.sort(long(x))), lambda: -long(x))
            return turn + 1, long(x)

        return lax.while_loop(lambda carry: carry[0] < 3, body, (0, long(x)))[1], x, 2.0

    x = MATRIX[:4] if transform is jax.vmap else MATRIX[0]
    cut = jax.jit(transform(lambda x: as_kernels(lambda: program(x))))
    assert "kernel" in dispatched(cut.trace(x).jaxpr.jaxpr)
    found = jax.block_until_ready(cut(x))
    jax.effects_barrier()
    assert set(map(int, calls)) == {0, 1, 2}
    for part, wanted in zip(found, jax.jit(transform(program))(x), strict=True):
        assert_allclose(part, wanted, rtol=1e-12)


def test_unused_constant_and_repeated_inputs():
    def program(a):
        table = jnp.asarray(MATRIX)
        return as_kernels(lambda: (a + a, table * 0, 2.5 * a)[::2], cut=False)

    assert_allclose(jax.jit(program)(2.0), [4, 5])
    assert_allclose(jax.jit(lambda: program(jnp.float64(2)))(), [4, 5])


def test_every_listed_operation_gives_what_it_gives_outside():
    def program(x):
        z = lax.complex(x, x[::-1])
        square = jnp.outer(x[:7], x[:7])
        unary = """abs acos asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor
        log log1p logistic round rsqrt sign sin sinh sqrt square tan tanh""".split()
        return (
            *(getattr(lax, name)(x) for name in unary),
            *(f(x, 0) for f in (lax.cummax, lax.cummin, lax.cumprod, lax.cumsum)),
            *(f(x) for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.min, jnp.prod, jnp.sum)),
            jnp.abs(jnp.exp(z) / jnp.conj(z) ** 1.5) + jnp.real(jnp.sin(z)) + jnp.imag(jnp.log(z)),
            jnp.arctan2(x, x[::-1]) + x**x + x % 0.3 + lax.acosh(1 + x) + lax.clamp(0.3, x, 0.6),
            jnp.tile(jnp.pad(x, 2), 2)[jnp.argmax(x) + jnp.array([0, 3])],
            square @ square.T,
            lax.dot_general(x[:30], x[:20], (((), ()), ((), ()))),
            lax.scan(lambda total, item: (total + item, total), 0.0, x)[1],
            jnp.resize(x, (63, 65)).sum(axis=0) @ jnp.resize(x, (65, 63)),
        )

    x = np.linspace(0.1, 0.9, 200)
    assert fits_one_kernel(program, x)
    inside = jax.jit(lambda x: as_kernels(lambda: program(x), cut=False))(x)
    for found, wanted in zip(inside, jax.jit(program)(x), strict=True):
        assert_allclose(found, wanted, rtol=1e-12)


def test_batches_agree_with_and_without_kernels(monkeypatch):
    def solve():
        def one(target):
            return jmm.minimax(lambda x: MATRIX @ x - target, np.zeros(12), absolute=True)

        return jax.vmap(jax.vmap(one))(np.random.default_rng(1).normal(size=(2, 3, 40)))

    inside = solve().raise_on_failure()
    monkeypatch.setenv("JAXMINIMAX_KERNELS", "0")
    assert_allclose(inside.x, solve().raise_on_failure().x, atol=1e-10)


def test_what_lanes_share_stays_shared_after_a_kernel():
    def program(x, shared):
        for _ in range(20):
            x, shared = jnp.sin(x), jnp.cos(shared)
        return jnp.outer(jnp.tile(shared, 50), jnp.tile(shared, 50))[:2, :2] @ jnp.sort(x)

    batched = jax.vmap(lambda x, s: as_kernels(lambda: program(x, s)), in_axes=(0, None))
    x, shared = MATRIX[:7, :2], MATRIX[7, :2]
    jaxpr = jax.make_jaxpr(batched)(x, shared).jaxpr
    assert "kernel" in dispatched(jaxpr)
    assert max(v.aval.size for step in equations(jaxpr) for v in step.outvars) == 100**2
    assert_allclose(jax.jit(batched)(x, shared), jax.vmap(program, (0, None))(x, shared))


def test_starts_solved_in_turn_use_kernels_around_what_none_can_hold():
    def search(starts):
        return jmm.multistart(jnp.sort, starts, chunk_size=1).best.x

    assert "kernel" in dispatched(jax.make_jaxpr(search)(np.ones((3, 4))).jaxpr)


def test_simplifying_drops_only_what_is_repeated_or_unused():
    def program(x):
        jnp.cos(x)
        jax.debug.callback(id, x)
        jax.debug.callback(id, x)
        return jnp.sin(x) + jnp.sin(x), 1 / (x * 0.0), 1 / (x * -0.0), jnp.where(x > 1, x, 2 * x)

    closed = jax.make_jaxpr(program)(0.5)
    short = simplified(closed.jaxpr)
    names = [equation.primitive.name for equation in short.eqns]
    assert [names.count(name) for name in ("sin", "cos", "jit", "debug_callback")] == [1, 0, 0, 2]
    found = jaxpr_as_fun(ClosedJaxpr(short, closed.consts))(0.5)
    assert_allclose(found, [2 * np.sin(0.5), np.inf, -np.inf, 1])


@pytest.mark.parametrize("length", [*range(1, 10), 32, 33])
def test_short_reductions_are_spelled_out_and_give_what_numpy_gives(length):
    def program(x, np=jnp):
        floats = (f(x, axis=1) for f in (np.sum, np.max, np.min))
        others = np.all(x > -1, axis=1), np.any(x > 1, axis=1), np.sum(x > 0, axis=1)
        return *floats, *others, np.linalg.norm(x, axis=1), x[0] @ x[1], x[None, 0].max()

    x = MATRIX.T[:, :length].copy()
    x[2, -1], x[3, 0], x[4] = np.nan, np.inf, -np.inf
    closed = jax.make_jaxpr(lambda x: lax.cond(x[0, 0] < 9, program, program, x))(x)
    jaxpr = unrolled(closed.jaxpr)
    names = {equation.primitive.name for equation in equations(jaxpr)}
    assert ("dot_general" in names) == ("reduce_sum" in names) == (length in (1, 33))
    found = jax.jit(jaxpr_as_fun(ClosedJaxpr(jaxpr, closed.consts)))(x)
    for part, wanted in zip(found, program(x, np), strict=True):
        assert part.dtype == wanted.dtype
        assert_allclose(part, wanted, rtol=1e-14, atol=1e-15)


@pytest.mark.skipif(not CUTTING_PAYS, reason="a single solve is not rewritten here")
def test_a_tiny_solve_compiles_to_no_reduction():
    solve = jax.jit(lambda x: jmm.minimax(lambda x: jnp.tanh(MATRIX[:3, :2] @ x) ** 2, x))
    assert " reduce(" not in solve.lower(np.ones(2)).compile().as_text()


def test_a_function_may_turn_on_float64_for_a_few_lines():
    def fn(x):
        with jax.enable_x64(True):
            wide = x.astype(jnp.float64)
            return jnp.stack([jnp.sum((wide - 1) ** 2), jnp.sum((wide + 3) ** 2)]).astype(x.dtype)

    with jax.enable_x64(False):
        assert_allclose(jmm.minimax(fn, [0.3, 2.0]).x, -1, rtol=1e-3)
