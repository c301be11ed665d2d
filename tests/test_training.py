"""The Optax transformations, against closed forms, SLSQP and `Pshenichnyi`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import jaxminimax as jmm

training = jmm.training
CORNERS = np.array([[-1.0, 0.0], [1.0, 0.0], [0.0, 2.0], [0.1, 0.5]])


def distances(params):
    """The largest is least at the circumcentre (0, 3/4), with the weights (5, 5, 6, 0) / 16."""
    across, up = params["across"], params["up"][0][0, 0]
    corners = CORNERS.astype(across.dtype)
    return ((across - corners[:, 0]) ** 2 + (up - corners[:, 1]) ** 2) / 2


def start(dtype):
    return {"across": jnp.array(3.0, dtype), "up": (jnp.full((1, 1), -2.0, dtype),)}


def train(optimiser, gradient, params, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(gradient(*carry), state, params, values=distances(params))
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[0]


def each_gradient(params, _):
    return jax.jacrev(distances)(params)


@jax.jit
def combine(step_size, gradients, values, guess):
    direction = training.minimax_direction(step_size, num_losses=len(guess))
    state = direction.init(gradients)._replace(weights=guess)
    return direction.update(gradients, state, values=values)


@pytest.mark.parametrize("rank", [1, 3, 8])
def test_the_weights_solve_the_dual(rank):
    rng = np.random.default_rng(rank)
    for guess in (np.zeros(6), rng.dirichlet(np.ones(6))):
        gradients = rng.normal(size=(6, rank)) @ rng.normal(size=(rank, 8))
        values = rng.normal(size=6)
        combined, state = combine(0.3, gradients, values, guess)
        reference = minimize(
            lambda w, g, f: 0.15 * np.sum((w @ g) ** 2) - w @ f,
            np.full(6, 1 / 6),
            args=(gradients, values),
            jac=lambda w, g, f: 0.3 * g @ (w @ g) - f,
            bounds=[(0, 1)] * 6,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            options={"ftol": 1e-15},
        )
        assert_allclose(state.weights, reference.x, atol=1e-6)
        assert_allclose(combined, reference.x @ gradients, atol=1e-6)


def test_absent_and_broken_losses_and_a_zero_step():
    gradients, guess = np.eye(6, 8), np.full(6, 1 / 6)
    values = np.array([1.5, 1.0, *[-np.inf] * 4])
    gradients[2] = np.nan
    combined, state = combine(1.0, gradients, values, guess)
    assert_allclose(combined, [0.75, 0.25, *[0] * 6])
    assert_allclose(combine(0.0, gradients, values, guess)[0], np.eye(8)[0])
    assert_array_equal(combine(1.0, gradients, np.full(6, -np.inf), guess)[0], 0)
    for broken in ((gradients, np.zeros(6)), (np.eye(6, 8), np.append(np.nan, values[1:]))):
        combined, state = combine(1.0, *broken, guess)
        assert np.all(np.isnan(combined))
        assert_array_equal(state.weights, guess)


def test_with_sgd_it_is_pshenichnyis_step():
    optimiser = optax.chain(training.minimax_direction(0.4), optax.sgd(0.4))
    params, _ = train(optimiser, each_gradient, start(float), 4)
    sol = jmm.minimax(distances, start(float), solver=jmm.Pshenichnyi(gamma=2.5), max_steps=4)
    assert sol.steps == 4
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), params, sol.x)


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 1e-5), (jnp.bfloat16, 2e-2)])
def test_a_schedule_under_scan_finds_the_circumcentre(dtype, tolerance):
    schedule = optax.linear_schedule(0.0, 0.5, 5)
    optimiser = optax.chain(training.minimax_direction(schedule), optax.sgd(schedule))
    params, (state, _) = train(optimiser, each_gradient, start(dtype), 80)
    assert params["across"].dtype == dtype
    assert state.weights.dtype == np.float32
    assert state.count == 80
    assert_allclose(
        np.hstack([float(params["across"]), params["up"][0].item()]), [0, 0.75], atol=tolerance
    )
    assert_allclose(state.weights, np.pad([5, 5, 6], (0, 253)) / 16, atol=tolerance)


def test_bfloat16_gradients_are_summed_in_float32():
    # The gradients cancel at weights of 1/3 and 2/3, which bfloat16 cannot hold.
    gradients = jnp.tile(jnp.array([[2.0], [-1.0]], jnp.bfloat16), (1, 5001))
    combined, state = combine(1.0, gradients, np.zeros(2), np.zeros(2, np.float32))
    assert combined.dtype == jnp.bfloat16
    assert_allclose(state.weights, [1 / 3, 2 / 3], rtol=1e-5)
    assert_allclose(np.asarray(combined, float), 0, atol=1e-5)


def test_complex_parameters_count_as_pairs_of_real_ones():
    combined, _ = combine(1.0, np.array([1, 1j]), np.array([1.5, 1.0]), np.zeros(2))
    assert_allclose(combined, 0.75 + 0.25j)


def test_the_model_is_never_joined_into_one_array():
    gradients = [jnp.zeros((3, 40, 25))] * 4
    direction = training.minimax_direction(0.1)
    program = jax.make_jaxpr(direction.update)(
        gradients, direction.init(gradients), values=np.ones(3)
    )
    assert max(out.aval.size for eqn in program.eqns for out in eqn.outvars) <= 3000


def test_group_weights_find_the_circumcentre_with_one_gradient():
    def gradient(params, state):
        return jax.grad(lambda params: state[0].weighted_loss(distances(params)))(params)

    rate = optax.linear_schedule(0.05, 0.2, 50)
    optimiser = optax.chain(training.group_weights(rate, 4), optax.sgd(0.5))
    params, (state, _) = train(optimiser, gradient, start(jnp.float32), 400)
    assert_allclose([params["across"], params["up"][0].item()], [0, 0.75], atol=1e-4)
    assert_allclose(state.weights, np.array([5, 5, 6, 0]) / 16, atol=1e-4)


def test_an_absent_group_keeps_its_weight_and_counts_for_nothing():
    groups = training.group_weights(np.log(3), 3)
    labels, losses = np.array([0, 2, 2, -1]), jnp.array([5.0, 5.5, 6.5, np.nan])
    values = training.group_losses(losses, labels, 3)
    assert_array_equal(values, [5, -np.inf, 6])
    _, state = groups.update({}, groups.init(losses), values=values)
    assert_allclose(state.weights, [1 / 6, 1 / 3, 1 / 2])

    def loss(losses, labels):
        return state.weighted_loss(training.group_losses(losses, labels, 3))

    loss = jax.jit(jax.value_and_grad(loss))
    assert_allclose(np.hstack(loss(losses, labels)), [5.75, 1 / 4, 3 / 8, 3 / 8, 0])
    assert_array_equal(np.hstack(loss(losses, np.full(4, -1))), 0)
    for nothing in (-np.inf, np.nan):
        _, after = groups.update({}, state, values=np.full(3, nothing))
        assert_array_equal(after.log_weights, state.log_weights)


def test_the_mean_of_more_losses_than_float32_can_count():
    size = 2**24 + 2**20
    means = training.group_losses(np.full(size, 0.1, np.float32), np.zeros(size, np.int8), 2)
    assert means.dtype == np.float32
    assert_allclose(means, [0.1, -np.inf], rtol=2e-6)


@pytest.mark.parametrize("layout", ["sorted", "in turn", "long period", "skewed", "one large"])
def test_large_groups_are_accurate_among_very_many(layout):
    size, num_groups, rng = 10**6, 10**5, np.random.default_rng(0)
    index = np.arange(size)
    groups = {
        "sorted": index // 300_000,
        "in turn": index % 16,
        "long period": index % 2584,  # A Fibonacci number, which a plain product hashes badly.
        "skewed": rng.zipf(1.2, size) - 2,  # Some are below the range, and some above.
        "one large": np.where(index < num_groups, index, 7),
    }[layout]
    losses = np.where(index < size // 2, 0.1, 0.7).astype(np.float32)
    kept = (groups >= 0) & (groups < num_groups)
    sums, sizes = (np.bincount(groups[kept], terms, num_groups) for terms in (losses[kept], None))
    expected = np.where(sizes > 0, sums / np.maximum(sizes, 1), -np.inf)
    assert_allclose(training.group_losses(losses, groups, num_groups), expected, rtol=2e-6)


def test_memory_grows_with_the_batch_plus_the_groups():
    size = 10**6
    batch = [jax.ShapeDtypeStruct((size,), dtype) for dtype in (np.float32, np.int32)]
    compiled = jax.jit(training.group_losses, static_argnums=2).lower(*batch, size).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * size


def test_the_size_of_the_batch_may_be_symbolic():
    shape = jax.export.symbolic_shape("size")
    batch = [jax.ShapeDtypeStruct(shape, dtype) for dtype in (np.float32, np.int32)]
    exported = jax.export.export(jax.jit(lambda *batch: training.group_losses(*batch, 2)))(*batch)
    means = exported.call(np.full(10**5, 0.1, np.float32), np.zeros(10**5, np.int32))
    assert_allclose(means, [0.1, -np.inf], rtol=2e-6)


def test_more_losses_than_can_be_counted_are_refused():
    batch = [jax.ShapeDtypeStruct((2**16, 2**15), dtype) for dtype in (np.float32, np.int32)]
    with pytest.raises(ValueError, match="can count 2,147,483,647"):
        jax.eval_shape(lambda *batch: training.group_losses(*batch, 2), *batch)


def test_a_loss_that_is_not_finite_stays_in_its_group():
    groups, losses = np.arange(1000) % 5 - 1, np.ones(1000, np.float32)
    losses[:3] = np.nan, np.nan, np.inf
    means, pull_back = jax.vjp(lambda losses: training.group_losses(losses, groups, 5), losses)
    assert_array_equal(means, [np.nan, np.inf, 1, 1, -np.inf])
    assert_allclose(pull_back(jnp.ones_like(means))[0], (groups >= 0) / 200, rtol=1e-6)
    assert_array_equal(training.group_losses(losses[:0], groups[:0], 2), -np.inf)


def test_a_weight_that_underflows_comes_back():
    groups = training.group_weights(1.0, 2)
    state, values = groups.init(jnp.zeros(1, jnp.bfloat16)), jnp.array([1024, 0], jnp.bfloat16)
    _, state = groups.update({}, state, values=values)
    assert_array_equal(state.weights, [1, 0])
    _, state = groups.update({}, state, values=values[::-1])
    assert_allclose(state.weights, 0.5, rtol=1024 * np.finfo(np.float32).eps)


def test_misuse_is_named():
    direction = training.minimax_direction(0.1)
    state = direction.init(np.zeros(5))
    with pytest.raises(TypeError, match="values=losses"):
        direction.update(np.zeros((3, 5)), state)
    with pytest.raises(ValueError, match="leading axis"):
        direction.update(np.zeros(5), state, values=np.zeros(3))
    with pytest.raises(ValueError, match="num_losses=300"):
        direction.update(np.zeros((300, 5)), state, values=np.zeros(300))
    with pytest.raises(ValueError, match="step_size"):
        training.minimax_direction(-1.0)
    groups = training.group_weights(0.1, 4)
    with pytest.raises(ValueError, match="vector of 4"):
        groups.update({}, groups.init({}), values=np.zeros(3))
    with pytest.raises(ValueError, match="one integer for each"):
        training.group_losses(np.zeros(3), np.zeros(3), 2)
