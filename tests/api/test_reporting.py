"""What a solve tells of itself: the table of `verbose`, and the outputs that a message names."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxminimax as jmm


def saddle(x):
    return [x[0] ** 2 + (x[1] ** 2 - 1) ** 2, x[0] - 5]


def test_a_line_for_each_step(capsys):
    sol = jax.jit(lambda x: jmm.minimax(saddle, x, verbose=True, history=True))(np.zeros(2))
    jax.effects_barrier()
    header, *lines, end = capsys.readouterr().out.splitlines()
    assert header.split() == "step value violation optimality length active kind".split()
    steps, values, _, _, lengths, active, kinds = zip(*map(str.split, lines), strict=True)
    count = int(sol.steps) + 1
    assert list(map(int, steps)) == list(range(count))
    assert np.allclose(np.float64(values), sol.history.value[:count], rtol=1e-7, atol=0)
    assert np.allclose(np.float64(lengths), sol.history.step_size[:count], rtol=1e-2)
    assert (kinds[0], kinds[1], kinds[-1]) == ("start", "escape", "full") and active[-1] == "1"
    assert end.startswith(f"CONVERGED after {sol.steps} steps")


def test_no_callback_is_compiled_in_otherwise():
    assert "callback" not in str(jax.make_jaxpr(lambda x: jmm.minimax(saddle, x))(np.zeros(2)))


@jax.custom_jvp
def with_slope(x, slope):
    return x


with_slope.defjvps(lambda tangent, _, x, slope: tangent * slope, None)


def fn(x, faults):
    return {"cost": x**2, "ripple": with_slope(x, faults[0]) * jnp.ones(4) + faults[1:5]}


def ineq(x, faults):
    return {"cap": x - jnp.array([9.0, 2]), "floor": faults[5] - x}


def solve(place, fault):
    faults = np.where(np.arange(6) == place, fault, [1, 0, 0, 0, 0, 0])
    return jmm.minimax(fn, 1.0, args=(faults,), ineq=ineq)


@pytest.mark.parametrize(
    ("place", "fault", "words"),
    [
        (4, np.nan, 'Not finite: `fn["ripple"][3]`.'),
        (
            0,
            np.inf,
            'the gradient of `fn["ripple"][0]`, `fn["ripple"][1]`, `fn["ripple"][2]` and 1',
        ),
        (5, np.inf, 'Not finite: `ineq["floor"]`.'),
        (5, 4.0, 'The largest violation is 1, of `ineq["'),
    ],
)
def test_a_message_names_the_output(place, fault, words):
    sol = solve(place, fault)
    assert words in sol.message and '["cap"][0]' not in sol.message
    batch = jax.tree.map(lambda *lanes: np.stack(lanes), solve(0, 1.0), sol)
    assert "In lane 1:" in batch.message and words in batch.message
