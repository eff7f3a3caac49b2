"""The standard optax recipe, and small problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax


def stepper(opt, loss, from_state=False):
    """One update, written as optax's documentation of `lbfgs` writes it."""

    def step(carry, batch):
        params, state = carry
        if from_state:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **batch)
        else:
            value, grad = jax.value_and_grad(loss)(params, **batch)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **batch
        )
        return optax.apply_updates(params, updates), state

    return step


def squared_error(w, inputs, targets):
    return jnp.mean((inputs @ w - targets) ** 2)


def regression(rows, seed=0, noise=0.5):
    """Data for `squared_error`, with 6 weights."""
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal((rows, 6)) * np.geomspace(1, 0.2, 6)
    targets = inputs @ np.arange(1.0, 7.0) + noise * rng.standard_normal(rows)
    return {"inputs": inputs, "targets": targets}


def fitted(batch):
    return np.linalg.lstsq(batch["inputs"], batch["targets"])[0]


def assert_identical(a, b):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)
