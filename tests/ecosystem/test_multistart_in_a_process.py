"""What needs a process of its own: Ctrl-C, a second device, and a cap on memory."""

import sys

import pytest
from numpy.testing import assert_allclose

from tests.support import scenes

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture(scope="module")
def found():
    return scenes.run("tests.ecosystem.multistart_in_a_process")


def test_the_callers_context_managers_hold_for_all_threads(found):
    assert_allclose(found["contexts"]["x"], -1, rtol=1e-4)
    assert found["contexts"]["devices"] == [1]
    assert "nan" in found["debug_nans"]


def test_ctrl_c_ends_the_call_and_its_threads(found):
    assert found["interrupted"]["threads"] == 3
    assert found["interrupted"]["seconds"] < 2


@pytest.mark.parametrize("option", ["cells", "history", "chunk_size", "count"])
def test_a_call_that_would_run_out_of_memory_is_refused(found, option):
    message = found["refusals"][option]
    assert f"`{option}" in message and "the limit is" in message
