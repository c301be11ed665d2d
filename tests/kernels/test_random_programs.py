"""Random programs try fusion, padding and the sharing of memory in ways that nobody thought of."""

import pytest

from tests.support.kernels import assert_matches_xla
from tests.support.random_programs import random_program, random_vector_program


@pytest.mark.parametrize("seed", range(20))
def test_a_kernel_gives_exactly_what_xla_gives(seed):
    function, arguments = random_program(seed)
    assert_matches_xla(function, *arguments)


@pytest.mark.parametrize("seed", range(12))
def test_fused_loops_give_exactly_what_xla_gives(seed):
    function, arguments = random_vector_program(seed)
    assert_matches_xla(function, *arguments)
