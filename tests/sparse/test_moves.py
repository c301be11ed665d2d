"""The operations that detection runs in NumPy, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxminimax._sparse.detection.eager import run_now

X = np.arange(24, dtype=np.float32).reshape(2, 3, 4) - 5.5
ZERO, FAR = np.float32(0), np.int32(9)


@pytest.mark.parametrize(
    ("function", "operands"),
    [
        (lambda x: lax.broadcast_in_dim(x, (2, 5, 3, 4), (0, 2, 3)), [X]),
        (lambda x: lax.broadcast_in_dim(x, (2, 6), (0, 1)), [X[:, :1, 0]]),
        (lambda x, y: lax.concatenate([x, y], 1), [X, X[:, :2]]),
        (lambda x: lax.convert_element_type(x, np.float64), [X]),
        (lambda x: lax.convert_element_type(x, np.uint8), [X]),
        (
            lambda x, i, j: lax.dynamic_slice(x, (i, j), (2, 2), allow_negative_indices=False),
            [X[0], FAR, -FAR],
        ),
        (lambda x, y: lax.pad(x, y, [(0, 1, 0), (2, 0, 0), (1, 1, 0)]), [X, ZERO + 7]),
        (lambda x, y: lax.pad(x, y, [(0, 1, 0), (-1, 0, 0), (1, 1, 2)]), [X, ZERO]),
        (lambda x: lax.reshape(x, (4, 6), (2, 0, 1)), [X]),
        (lambda x: lax.rev(x, (0, 2)), [X]),
        (lambda x: lax.slice(x, (0, 1, 0), (2, 3, 4), (1, 1, 3)), [X]),
        (lambda x: lax.split(x, (1, 0, 3), 2), [X]),
        (lambda x: lax.squeeze(x, (1,)), [X[:, :1]]),
        (lambda x: lax.transpose(x, (2, 0, 1)), [X]),
    ],
)
def test_an_operation_gives_what_jax_gives(function, operands):
    (equation,) = jax.make_jaxpr(function)(*operands).eqns
    wanted = jax.tree.leaves(function(*map(jnp.asarray, operands)))
    for ours, theirs in zip(run_now(equation, operands), wanted, strict=True):
        np.testing.assert_array_equal(ours, np.asarray(theirs), strict=True)
