"""Several devices, several processes, and platforms that are not here."""

import json
import pathlib
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxminimax as jmm
from jaxminimax._kernels import kernels_are_on
from tests.multistart.on_devices import CENTRES
from tests.multistart.test_multistart import LEFT, STARTS, wells


def run_together(*argument_lists):
    root = pathlib.Path(__file__).parents[2]
    command = [sys.executable, "-m", "tests.multistart.on_devices"]
    processes = [
        subprocess.Popen([*command, *arguments], cwd=root, stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def assert_like_one_device(found):
    alone = jmm.multistart(wells, STARTS, chunk_size=None).solutions
    assert_array_equal(found["status"], alone.status)
    assert_allclose(found["x"], alone.x, atol=1e-7)
    assert_allclose(found["slope"], LEFT)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_three_devices(kind):
    (found,) = run_together(["mesh_set", kind])
    assert found["devices"] == 3
    assert_like_one_device(found)


def test_only_a_program_that_is_divided_goes_without_kernels():
    (found,) = run_together(["divided_or_not"])
    assert found["whole has kernels"] == kernels_are_on() and not found["divided has kernels"]
    for name in ("whole", "divided", "exported"):
        assert_allclose(found[f"{name} all"], (CENTRES.min() + CENTRES.max()) / 2)
        assert_allclose(found[f"{name} rows"], (CENTRES.min(axis=1) + CENTRES.max(axis=1)) / 2)


def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    for found in run_together(*(["one_of_two_hosts", port, rank] for rank in "01")):
        assert found["devices"] == 4
        assert_like_one_device(found)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_with_no_host_callback(platform, monkeypatch):
    monkeypatch.setenv("JAXMINIMAX_KERNELS", "0")  # As it is where the backend is no CPU.

    def fn(x, a):
        return jnp.stack([x @ x, jnp.sum((x - a) ** 2)])

    def program(starts, a):
        options = {"bounds": (-5, 5), "ineq": lambda x, a: x[0] - a, "eq": lambda x, _: x[1] - x[2]}
        slope = jax.grad(lambda a: jmm.minimax(fn, starts[0], args=(a,), **options).x[0])(a)
        return slope, jmm.multistart(fn, starts, args=(a,), **options).best.x

    shapes = jax.ShapeDtypeStruct((100, 3), jnp.float32), jax.ShapeDtypeStruct((), jnp.float32)
    text = jax.export.export(jax.jit(program), platforms=[platform])(*shapes).mlir_module()
    assert "stablehlo.while" in text
    assert not any(
        word in text for word in ("python_cpu_callback", "python_gpu_callback", "stablehlo.send")
    )
