"""Time eager solves beside those of an earlier commit, in one process and in alternation."""

import argparse
import importlib
import pathlib
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import cases, peers, report, timing

ROUNDS, SECONDS = 15, 0.01  # Short turns, since the machine's speed drifts.


def package_at(commit, folder):
    """The package as it was at `commit`, imported under another name."""

    def git(*arguments):
        root = pathlib.Path(__file__).parents[1]
        return subprocess.check_output(["git", *arguments], cwd=root, text=True)

    for name in git("ls-tree", "-r", "--name-only", commit, "jaxminimax").split():
        path = pathlib.Path(folder, name.replace("jaxminimax", "earlier"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(git("show", f"{commit}:{name}").replace("jaxminimax", "earlier"))
    sys.path.insert(0, folder)
    return importlib.import_module("earlier")


def compare(case, packages):
    """The steps of each package, and the second's warm and first call over the first's."""
    x0, options = jnp.asarray(case.start), peers.options(case)
    calls = [partial(package.minimax, case.fn, x0, **options) for package in packages]
    solutions, firsts = zip(*map(timing.once, calls), strict=True)
    times = np.array([[timing.warm(c, budget=SECONDS)[1] for c in calls] for _ in range(ROUNDS)])
    steps = [int(solution.steps) for solution in solutions]
    return steps, np.median(times[:, 1] / times[:, 0]), firsts[1] / firsts[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    cases.add_flags(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(report.markdown(["Problem", "Steps then", "Steps now", "Warm call", "First call"], []))
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        packages = package_at(flags.commit, folder), jmm
        for case in cases.load(flags.cases, flags.only):
            steps, *times = compare(case, packages)
            ratios.append(times)
            print(report.line([case.name, *steps, *(f"{t:.2f}" for t in times)]), flush=True)
            jax.clear_caches()
    for name, mean in ("Geometric mean", statistics.geometric_mean), ("Median", np.median):
        print(report.line([name, "", "", *(f"{mean(row):.2f}" for row in np.transpose(ratios))]))


if __name__ == "__main__":
    main()
