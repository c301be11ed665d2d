"""Batches of fits. Each function returns a model, a start, and a row of data for each lane."""

import jax
import jax.numpy as jnp
import numpy as np

# A pendulum's stiffness, damping, first angle and first speed.
TRUTH, GUESS = np.array([2.0, 0.3, 1.0, 0.5]), np.array([1.8, 0.35, 0.9, 0.6])
TIME_STEP, SAMPLES, NOISE = 0.01, 20, 0.01


def saturated(n, lanes):
    """A linear map through `tanh`, with five errors for each variable."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(5 * n, n)) / np.sqrt(n)
    return lambda x: jnp.tanh(matrix @ x), np.zeros(n), 0.3 * rng.normal(size=(lanes, 5 * n))


def pendulum(steps, lanes, unrolled=False):
    """Noisy angles of a damped pendulum, by Euler's method in a `scan` or in a Python loop."""
    stride = max(1, steps // SAMPLES)

    def model(x):
        stiffness, damping, *state = x

        def advance(state, _=None):
            angle, speed = state
            torque = stiffness * jnp.sin(angle) + damping * speed
            after = angle + TIME_STEP * speed
            return [after, speed - TIME_STEP * torque], after

        if not unrolled:
            return jax.lax.scan(advance, state, length=steps)[1][::stride]
        angles = []
        for _ in range(steps):
            state, angle = advance(state)
            angles.append(angle)
        return jnp.stack(angles[::stride])

    exact = np.asarray(model(TRUTH))
    return model, GUESS, exact + NOISE * np.random.default_rng(0).normal(size=(lanes, exact.size))
