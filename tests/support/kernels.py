"""Run a function as one kernel, and compare it with XLA."""

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose, assert_array_equal

from jaxminimax._core.programs import opened
from jaxminimax._kernels.primitive import Kind, as_operation
from jaxminimax._kernels.support import fits


def as_kernel(function):
    """`function` as one kernel, however short it is."""

    def run(*arguments):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        assert fits(closed.jaxpr)
        found = as_operation(
            opened(closed), Kind.SOLVE, *closed.consts, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return run


def assert_same(found, wanted, ulps=0, floor=0):
    """Floats may differ by `ulps` units of rounding of their size plus `floor`."""
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(wanted), strict=True)
    for (path, ours), theirs in pairs:
        ours, theirs, name = np.asarray(ours), np.asarray(theirs), jax.tree_util.keystr(path)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        if ulps and ours.dtype.kind in "fc":
            error = ulps * np.finfo(ours.dtype).eps
            assert_allclose(ours, theirs, rtol=error, atol=error * floor, err_msg=name)
        else:
            assert_array_equal(ours, theirs, err_msg=name)


def assert_matches_xla(function, *arguments, ulps=0, floor=0):
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def traced(*leaves):
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(closed)(*leaves))

    leaves = jax.tree.leaves(arguments)
    assert_same(jax.jit(as_kernel(traced))(*leaves), jax.jit(traced)(*leaves), ulps, floor)
