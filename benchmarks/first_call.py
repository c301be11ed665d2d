"""Time the first eager solve of a case in a process of its own, under any interpreter."""

import argparse
import os
import pathlib
import subprocess
import sys

import jax

import jaxminimax as jmm
from benchmarks import cases
from benchmarks.timing import once

ROOT = pathlib.Path(__file__).parents[1]


def seconds(sources, name, python=sys.executable, tree=ROOT, cache=None):
    """With the package that lies in the folder `tree`, and a persistent cache if one is given."""
    command = [python, "-P", "-m", "benchmarks.first_call", "--cases", *sources, "--only", name]
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, [tree, ROOT])),
        "JAX_ENABLE_COMPILATION_CACHE": str(cache is not None),
    }
    if cache is not None:
        settings["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    return float(subprocess.check_output(command, env=os.environ | settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    cases.add_flags(parser)
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for case in cases.load(flags.cases, flags.only):
        x0 = jax.device_put(case.start)  # This starts the backend, which is not timed.
        print(once(lambda case=case, x0=x0: jmm.minimax(case.fn, x0, **case.options))[1])


if __name__ == "__main__":
    main()
