"""Time eager solves beside those of an earlier commit, in alternation. A ratio is now over then.

Both run in this process. With `--python`, only first calls are timed, each in a fresh process, and
the earlier commit runs under that interpreter, which may have another JAX. It runs on one core.
"""

import argparse
import importlib
import os
import pathlib
import subprocess
import sys
import tempfile
from functools import partial

if hasattr(os, "sched_setaffinity"):  # Before XLA and BLAS count the cores.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np

import jaxminimax as jmm
from benchmarks import cases, first_call, tables, timing
from benchmarks.tables import Ratio

ROUNDS, SECONDS = 15, 0.01  # Short turns, since the machine's speed drifts.


def write_package(commit, folder, package="jaxminimax"):
    """Put the package as it was at `commit` in the folder, under the name `package`."""

    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=first_call.ROOT, text=True)

    for name in git("ls-tree", "-r", "--name-only", commit, "jaxminimax").split():
        path = pathlib.Path(folder, name.replace("jaxminimax", package))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(git("show", f"{commit}:{name}").replace("jaxminimax", package))


def in_one_process(flags, folder):
    yield "Problem", "Steps then", "Steps now", Ratio("Warm call"), Ratio("First call")
    write_package(flags.commit, folder, "earlier")
    sys.path.insert(0, folder)
    packages = importlib.import_module("earlier"), jmm
    for case in cases.load(flags.cases, flags.only):
        x0 = jnp.asarray(case.start)
        calls = [partial(package.minimax, case.fn, x0, **case.options) for package in packages]
        solutions, firsts = zip(*map(timing.once, calls), strict=True)
        turns = [[timing.warm(call, budget=SECONDS)[1] for call in calls] for _ in range(ROUNDS)]
        steps = [int(solution.steps) for solution in solutions]
        yield (
            case.name,
            *steps,
            np.median([now / then for then, now in turns]),
            firsts[1] / firsts[0],
        )


def across_interpreters(flags, folder):
    yield "First call", "Seconds then", "Seconds now", Ratio()
    write_package(flags.commit, folder)
    for case in cases.load(flags.cases, flags.only):
        then = first_call.seconds(flags.cases, case.name, flags.python, tree=folder)
        now = first_call.seconds(flags.cases, case.name)
        yield case.name, then, now, now / then


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--python", metavar="PATH", help="the interpreter for the earlier commit")
    cases.add_flags(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        tables.show((across_interpreters if flags.python else in_one_process)(flags, folder))


if __name__ == "__main__":
    main()
