"""Run a module of tests/ in a process of its own, which may have more devices, or abort."""

import json
import os
import pathlib
import subprocess
import sys

import jax
import numpy as np


def run(module, *arguments, kernels=False):
    """What the module gave to `report`."""
    output = subprocess.check_output(
        [sys.executable, "-m", module, *arguments],
        cwd=pathlib.Path(__file__).parents[2],
        env=os.environ | {"JAXMINIMAX_KERNELS": str(int(kernels))},
        text=True,
        timeout=600,
    )
    return json.loads(output.splitlines()[-1])


def report(results):
    print(json.dumps(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), results)))
