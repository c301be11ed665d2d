"""A solve on a CPU runs as one kernel, or as several around what none can hold."""

import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxminimax as jmm
from jaxminimax._core.programs import equations
from jaxminimax._kernels import as_kernels, as_one_kernel
from jaxminimax._kernels.codegen import module
from jaxminimax._kernels.codegen.allocation import allocate
from tests.support.kernels import assert_matches_xla

MATRIX = np.random.default_rng(0).normal(size=(40, 12))


def kernels_in(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("custom_call @jaxminimax_")


def middle(ends):
    """The middle of two points has the least greatest distance from them."""
    return jmm.minimax(lambda x: jnp.sum((x[None, :] - ends) ** 2, axis=1), jnp.zeros(2)).x


def test_kernels_are_on_with_this_release_of_jax():
    assert jmm.kernel_status() == "on"


def test_a_solve_is_one_kernel_and_its_gradient_two():
    ends, gradient = MATRIX[:2, :2], jax.jit(jax.grad(lambda ends: middle(ends)[0]))
    assert jmm.kernel_status(middle, ends) == "on"
    assert kernels_in(middle, ends) == 1 and kernels_in(gradient, ends) == 2
    assert_allclose(gradient(ends), [[0.5, 0], [0.5, 0]], atol=1e-8)


def test_a_batch_of_batches_is_one_kernel_and_agrees_with_highs():
    def fit(target):
        return jmm.minimax(lambda x: MATRIX @ x - target, np.zeros(12), absolute=True).x

    targets, fits = (
        np.random.default_rng(1).normal(size=(2, 3, 40)),
        jax.jit(jax.vmap(jax.vmap(fit))),
    )
    assert kernels_in(fits, targets) == 1
    rows = np.c_[np.r_[MATRIX, -MATRIX], -np.ones(80)]
    for x, b in zip(fits(targets).reshape(6, 12), targets.reshape(6, 40), strict=True):
        best = linprog(np.eye(13)[-1], rows, np.r_[b, -b], bounds=(None, None))
        assert_allclose(x, best.x[:-1], atol=1e-9)


def test_what_no_kernel_can_hold_is_named_and_runs_between_kernels():
    @jax.jit
    def impulse(x0):  # Only an impulse has a spectrum of ones.
        return jmm.minimax(lambda x: jnp.fft.rfft(x) - 1, x0, absolute=True).x

    assert jmm.kernel_status(impulse, jnp.zeros(4)) == "on, except for: fft"
    assert_allclose(impulse(jnp.zeros(4)), [1, 0, 0, 0], atol=1e-8)


def test_the_status_gives_the_reason_why_they_are_off(monkeypatch):
    assert jmm.kernel_status(jnp.sin, 1.0).startswith("off: the program")
    monkeypatch.setenv("JAXMINIMAX_KERNELS", "0")
    assert jmm.kernel_status() == "off: JAXMINIMAX_KERNELS is 0"
    assert kernels_in(lambda x: as_one_kernel(lambda: jnp.sin(x)), 1.0) == 0


def test_an_export_holds_no_kernel():
    exported = jax.export.export(jax.jit(lambda x: as_one_kernel(lambda: x * x)))(3.0)
    assert "jaxminimax_" not in exported.mlir_module()
    assert exported.call(3.0) == 9


@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["single", "batched"])
def test_loops_branches_and_callbacks_survive_being_cut(transform, in_turn):
    calls = []

    def long(x):
        for power in range(20):
            x = x + jnp.sin(x) / 2**power
        return x

    def program(x):
        def body(carry):
            turn, x = carry
            if not in_turn:
                jax.debug.callback(calls.append, turn)
            x = lax.cond(x[0] > x[1], lambda: long(jnp.fft.fft(long(x)).real), lambda: -long(x))
            return turn + 1, long(x)

        return lax.while_loop(lambda carry: carry[0] < 3, body, (0, long(x)))[1], x, 2.0

    x = MATRIX[:4] if transform is jax.vmap else MATRIX[0]
    cut = jax.jit(transform(lambda x: as_kernels(lambda: program(x), in_turn)))
    assert kernels_in(cut, x) > 1
    found = jax.block_until_ready(cut(x))
    jax.effects_barrier()
    assert set(map(int, calls)) == (set() if in_turn else {0, 1, 2})
    for part, wanted in zip(found, jax.jit(transform(program))(x), strict=True):
        assert_allclose(part, wanted, rtol=1e-10)


def test_what_lanes_share_stays_shared_after_a_kernel():
    def program(x, shared):
        for _ in range(20):
            x, shared = jnp.sin(x), jnp.cos(shared)
        return jnp.fft.fft(jnp.tile(shared, 50)).real[:2] * x

    batched = jax.vmap(lambda x, s: as_kernels(lambda: program(x, s)), in_axes=(0, None))
    x, shared = MATRIX[:7, :2], MATRIX[7, :2]
    jaxpr = jax.make_jaxpr(batched)(x, shared).jaxpr
    assert kernels_in(batched, x, shared) == 1
    assert max(v.aval.size for step in equations(jaxpr) for v in step.outvars) == 100
    assert_allclose(
        jax.jit(batched)(x, shared), jax.vmap(program, (0, None))(x, shared), atol=1e-12
    )


def test_a_kernel_has_derivatives_of_every_mode_and_order():
    def cube(x):
        return as_one_kernel(lambda: (x**3, jnp.zeros_like(x)))

    def total(x):  # A tangent of zero that was spelled out would make the root's NaN.
        return jnp.sum(cube(x)[0] + jnp.sqrt(cube(x)[1]))

    x = MATRIX[0, :3]
    for first in jax.jacfwd, jax.grad:
        assert_allclose(jax.jit(first(total))(x), 3 * x**2)
        for second in jax.jacfwd, jax.jacrev:
            assert_allclose(jax.jit(second(first(total)))(x), np.diag(6 * x))


def test_a_second_derivative_can_be_transposed_in_either_tangent():
    def bend(first, second):
        def slope(x):
            return jax.jvp(lambda x: as_one_kernel(lambda: jnp.sin(x)), (x,), (first,))[1]

        return jax.jvp(slope, (0.5,), (second,))[1]

    for linear in (lambda t: bend(t, 2.0), lambda t: bend(2.0, t)):
        assert_allclose(jax.linear_transpose(linear, 1.0)(3.0), -6 * np.sin(0.5))


def test_a_derivative_rule_may_name_the_axis_of_a_batch():
    shared = jax.custom_jvp(lambda x: x)
    shared.defjvp(lambda x, tangent: (x[0], lax.pmean(tangent[0], "lanes")))
    lanes = jax.vmap(lambda x: as_one_kernel(lambda: shared(x)), axis_name="lanes")
    assert_allclose(jax.grad(lambda x: lanes(x) @ np.array([1.0, 3.0]))(np.zeros(2)), 2)


def test_a_call_returns_before_its_kernel_ends():
    """Otherwise Ctrl-C would have to wait. XLA runs a program that it finds cheap at once."""
    compiled = jax.jit(lambda x: as_one_kernel(lambda: jnp.sin(x))).lower(1.0).compile()
    assert compiled.cost_analysis()["flops"] >= 1000


def test_a_function_may_turn_on_float64_for_a_few_lines():
    def fn(x):
        with jax.enable_x64(True):
            wide = x.astype(jnp.float64)
            return jnp.stack([jnp.sum((wide - 1) ** 2), jnp.sum((wide + 3) ** 2)]).astype(x.dtype)

    with jax.enable_x64(False):
        assert_allclose(jmm.minimax(fn, [0.3, 2.0]).x, -1, rtol=1e-3)


def in_new_process(first, last=""):
    program = f"""
        import sys, jax, jax.numpy as jnp
        {first}
        import jaxminimax as jmm
        from jaxminimax._kernels.codegen import native
        {last}
        print(jmm.minimax(lambda x: [x - 3, 1 - x], 0.0).x, jmm.kernel_status())
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    return subprocess.check_output(command, text=True, timeout=300).strip()


def test_a_second_process_compiles_nothing(tmp_path):
    cache = f"jax.config.update('jax_compilation_cache_dir', {str(tmp_path)!r}); "
    cache += "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)"
    assert in_new_process(cache) == "2.0 on"
    files = sorted(tmp_path.rglob("*"))
    assert in_new_process(cache, "jmm.kernel_status(); native._compile = None") == "2.0 on"
    assert sorted(tmp_path.rglob("*")) == files  # XLA's own entries were found too.


def test_the_package_works_without_llvmlite():
    assert in_new_process("sys.modules['llvmlite'] = None").startswith("2.0 off: llvmlite")


def test_the_package_works_where_code_cannot_be_loaded():
    broken = "native._linker = __import__('unittest.mock').mock.Mock(side_effect=RuntimeError)"
    assert in_new_process("", broken).startswith("2.0 off: llvmlite")


def test_the_package_can_be_imported_anew():
    again = "jmm.minimax(lambda x: [x - 3, 1 - x], 0.0); "
    again += "[sys.modules.pop(name) for name in list(sys.modules) if 'jaxminimax' in name]; "
    assert in_new_process("", again + "import jaxminimax as jmm") == "2.0 on"


def test_a_workspace_that_asks_for_huge_pages():
    def spread(x):  # The matrix is read twice, so its 40 MB are stored.
        table = x[:, None] * x[None, :] + 1
        return table.max(axis=0) - table.min(axis=1)

    assert_matches_xla(spread, np.arange(2250.0))


def test_a_row_that_is_read_before_an_inner_loop_leaves_the_update_in_place(monkeypatch):
    def sweep(table):
        def outer(i, table):
            row = table[i]
            return lax.fori_loop(0, 3, lambda j, table: table.at[i, j].add(row[j + 1]), table)

        return lax.fori_loop(0, len(table), outer, table)

    sizes, table = [], np.arange(8000.0).reshape(1000, 8)
    monkeypatch.setattr(module, "allocate", lambda x: sizes.append(allocate(x)) or sizes[-1])
    assert_matches_xla(sweep, table)
    assert sizes[0] < table.nbytes  # A copy in each turn would need room beside the output.
