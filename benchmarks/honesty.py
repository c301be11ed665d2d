"""Count the false verdicts on random convex problems, judged by HiGHS and SLSQP."""

import argparse
import collections

import numpy as np

import jaxminimax as jmm
from benchmarks import report
from tests.support.convex_judge import judge
from tests.support.convex_problems import draw, solve

FAULTS = ("false success", "false INFEASIBLE")
HEADER = ["Precision", "Kind", "Problems", "Successes", "False successes", "False `INFEASIBLE`"]
HEADER += ["Other statuses", "Median steps", "Better than the judge"]


def summary(outcomes):
    """The cells of one row, from each problem's status, steps and verdict."""
    statuses, steps, verdicts = zip(*outcomes, strict=True)
    counts = collections.Counter(statuses)
    successes = counts.pop(jmm.Status.CONVERGED, 0)
    del counts[jmm.Status.INFEASIBLE]
    return [
        len(outcomes),
        f"{successes} ({successes / len(outcomes):.1%})",
        *(sum(verdict.fault == fault for verdict in verdicts) for fault in FAULTS),
        ", ".join(f"{count} `{status.name}`" for status, count in counts.most_common()),
        f"{np.median(steps):.0f}",
        sum(verdict.beats_judge for verdict in verdicts),
    ]


def run(dtype, seeds, only, verbose, solver):
    """The outcomes, by kind."""
    outcomes = collections.defaultdict(list)
    for seed in seeds:
        instance = draw(seed, dtype)
        if only and instance.kind not in only:
            continue
        sol = solve(instance, solver=solver)
        verdict = judge(instance, sol)
        outcomes[instance.kind].append((jmm.Status(int(sol.status)), sol.steps, verdict))
        if verbose and verdict.fault:
            print(
                f"{dtype} seed {seed} ({instance.kind}; condition {instance.condition:.0e}): "
                f"{verdict.fault} after {sol.steps} steps, {verdict.detail}",
                flush=True,
            )
    return outcomes


def main():
    precisions = ["float32", "float64"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="problems in each precision")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--precision", nargs="+", choices=precisions, default=precisions)
    parser.add_argument("--only", nargs="+", metavar="KIND", help="run just these kinds")
    parser.add_argument("--verbose", action="store_true", help="list each false verdict")
    parser.add_argument("--solver", help="such as InteriorPoint; by default, the default")
    flags = parser.parse_args()
    solver = flags.solver and getattr(jmm, flags.solver)()

    rows, seeds = [], range(flags.first, flags.first + flags.count)
    for dtype in flags.precision:
        outcomes = run(dtype, seeds, flags.only, flags.verbose, solver)
        rows += [[dtype, kind, *summary(outcomes[kind])] for kind in sorted(outcomes)]
        rows.append([dtype, "all", *summary([o for kind in outcomes.values() for o in kind])])
    print("\n" + report.markdown(HEADER, rows))


if __name__ == "__main__":
    main()
