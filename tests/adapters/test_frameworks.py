"""A student network must learn a teacher's outputs, through each library's own interface."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxtr

INPUTS = np.linspace(-1, 1, 32, dtype=np.float32)[:, None]
TARGETS = np.tanh(3 * INPUTS) - 0.5 * np.tanh(INPUTS + 0.5)


def test_flax_nnx_optimizer():
    def loss(model):
        return jnp.mean((model(INPUTS) - TARGETS) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p, rest))
        )

    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 6, rngs=rngs), jnp.tanh, nnx.Linear(6, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, jaxtr.as_optax(), wrt=nnx.Param)
    for _ in range(150):
        step(model, optimizer)
    assert loss(model) < 1e-5
    np.testing.assert_allclose(optimizer.opt_state.value[...], loss(model), rtol=1e-2)
    assert optimizer.opt_state.nfev[...] < 150 * 3 // 2  # No update was taken for a new batch.


@pytest.mark.standard_promotion
@pytest.mark.filterwarnings("error:as_optax")
def test_flax_nnx_with_dropout_and_batch_norm():
    def loss(model):
        return jnp.mean((model(INPUTS) - TARGETS) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _, rest = nnx.split(nnx.clone(model), nnx.Param, ...)

        def value_fn(params):
            return loss(nnx.merge(graph, params, rest, copy=True))

        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=value_fn)
        return value

    rngs = nnx.Rngs(0)
    norm, dropout = nnx.BatchNorm(16, momentum=0.9, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    layers = nnx.Linear(1, 16, rngs=rngs), norm, jnp.tanh, dropout, nnx.Linear(16, 1, rngs=rngs)
    model = nnx.Sequential(*layers)
    optimizer = nnx.Optimizer(model, jaxtr.as_optax(), wrt=nnx.Param)

    # An update leaves the statistics and the key as one forward pass does, and keeps to its mask.
    passed, retried = nnx.clone(model), nnx.clone(model)
    first = step(model, optimizer)
    np.testing.assert_allclose(loss(passed), first, rtol=1e-5)
    np.testing.assert_allclose(norm.var[...], passed.layers[1].var[...], rtol=1e-5)
    assert dropout.rngs.count[...] == passed.layers[3].rngs.count[...] == 1
    nnx.update(retried, nnx.state(model, nnx.Param))
    np.testing.assert_allclose(optimizer.opt_state.value[...], loss(retried), rtol=1e-4)

    for _ in range(150):
        step(model, optimizer)
    model.eval()
    # Dropout keeps the fit from being close, but it must have found the bend.
    line = np.polyval(np.polyfit(INPUTS[:, 0], TARGETS[:, 0], 1), INPUTS)
    assert loss(model) < np.mean((line - TARGETS) ** 2) / 2


@pytest.mark.standard_promotion
def test_equinox_module():
    def loss(model, inputs):
        return jnp.mean((jax.vmap(model)(inputs) - TARGETS) ** 2)

    @eqx.filter_jit
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(loss)(model, INPUTS)
        updates, state = opt.update(
            grad, state, model, value=value, grad=grad, value_fn=loss, inputs=INPUTS
        )
        return eqx.apply_updates(model, updates), state

    opt, model = jaxtr.as_optax(), eqx.nn.MLP(1, 1, 6, 1, jnp.tanh, key=jax.random.key(0))
    state = opt.init(eqx.filter(model, eqx.is_array))
    for _ in range(150):
        model, state = step(model, state)
    assert loss(model, INPUTS) < 1e-5
    np.testing.assert_allclose(optax.tree.get(state, "value"), loss(model, INPUTS), rtol=1e-6)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))
