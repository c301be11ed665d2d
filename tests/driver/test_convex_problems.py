"""No false verdict on random convex problems. `benchmarks/honesty.py` runs many more."""

import pytest

from tests.support.convex_judge import judge
from tests.support.convex_problems import KINDS, draw, solve

SEEDS = range(25 * len(KINDS))


# The least shares of successes keep a solver that never claims one from passing.
@pytest.mark.parametrize(("dtype", "least_share"), [("float32", 0.85), ("float64", 0.99)])
def test_every_verdict_is_true(dtype, least_share):
    faults, successes, beaten = [], 0, 0
    for seed in SEEDS:
        instance = draw(seed, dtype)
        sol = solve(instance)
        verdict = judge(instance, sol)
        successes += bool(sol.success)
        beaten += verdict.beats_judge
        if verdict.fault:
            faults.append((seed, instance.kind, verdict.fault, verdict.detail))
    assert not faults
    assert successes >= least_share * len(SEEDS)
    assert beaten <= 0.01 * len(SEEDS), "The judge is too weak to find a false success."


HARDEST = {
    "units or swamped values": [924, 2071, 3458, 3702, 3992, 5490, 6656, 7738, 9595, 9775],
    "a value near zero": [6738, 16172, 20427, 24099, 34316],
    "a weak curvature": [8426, 14998, 21104, 38348],
    "a direction that rounding hides from conjugate gradients": [9587, 18218, 24437, 31551],
    "a slope below rounding, far from the answer": [10145, 13816, 14879],
    "a needlessly large x": [3200, 24998],
}


@pytest.mark.parametrize("seed", [seed for seeds in HARDEST.values() for seed in seeds])
def test_the_hardest_draws_get_no_false_verdict(seed):
    instance = draw(seed, "float32")
    assert not judge(instance, solve(instance)).fault
