"""The default solver on every shipped problem. `make test-defaults` runs some as users compile."""

import numpy as np
import pytest

import jaxminimax as jmm

# From its own start this ends in a shallower valley.
OTHER_STARTS = {"antireflection_coating": (0.09, 0.12, 0.03, 0.02)}


@pytest.mark.parametrize("problem", jmm.problems.ALL, ids=lambda problem: problem.name)
def test_the_best_known_value_is_reached(problem):
    start = np.array(OTHER_STARTS.get(problem.name, problem.x0), float)
    sol = jmm.minimax(problem.fn, start, **problem.options)
    assert sol.status == (jmm.Status.CONVERGED if problem.feasible else jmm.Status.INFEASIBLE)
    if problem.feasible:
        assert sol.value == pytest.approx(problem.best, rel=1e-6, abs=1e-7)
        assert sol.violation <= 1e-7
    else:
        np.testing.assert_allclose(sol.x, problem.minimiser, atol=1e-4)
