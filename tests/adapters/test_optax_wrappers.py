"""Training part of the parameters, and `as_optax` inside optax's wrappers and JAX's derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtr
from tests.adapters.loops import assert_identical, fitted, regression, squared_error, stepper

pytestmark = pytest.mark.filterwarnings("error:as_optax")

OPT = jaxtr.as_optax()
BATCH = regression(16)
START = {"head": jnp.ones(4), "tail": jnp.ones(2)}


def loss(params, inputs, targets):
    return squared_error(jnp.concatenate([params["head"], params["tail"]]), inputs, targets)


def best_with_ones_elsewhere(free):
    inputs = BATCH["inputs"]
    rest = np.delete(inputs, free, axis=1).sum(1)
    return fitted({"inputs": inputs[:, free], "targets": BATCH["targets"] - rest})


def test_wrt_holds_leaves_and_entries_and_notices_an_edit_of_them():
    opt = jaxtr.as_optax(wrt={"count": True, "head": np.arange(4) != 1, "tail": False})
    params = {**START, "count": jnp.int32(7), "tail": jnp.zeros(2)}
    state = opt.init(params)

    @jax.jit
    def update(params, state):
        updates, state = opt.update(params, state, params, value_fn=loss, **BATCH)
        return optax.apply_updates(params, updates), state

    for tail in (jnp.zeros(2), jnp.ones(2)):
        params = {**params, "tail": tail}
        for _ in range(40):
            params, state = update(params, state)
        assert state.status == jaxtr.Status.CONVERGED
        assert_identical((params["tail"], params["head"][1]), (tail, jnp.float64(1)))
    free = [0, 2, 3]
    np.testing.assert_allclose(params["head"][np.array(free)], best_with_ones_elsewhere(free), 1e-9)
    assert params["count"] == 7
    assert not state.grad["tail"].any() and state.grad["head"][1] == 0
    assert max(leaf.shape[-1] for leaf in jax.tree.leaves(state.solver["model"].s)) == 3


def test_with_wrt_the_state_still_supplies_the_gradient():
    opt = jaxtr.as_optax(wrt={"head": True, "tail": False})
    step = stepper(opt, loss, from_state=True)
    after, _ = jax.eval_shape(step, (START, jax.eval_shape(opt.init, START)), BATCH)
    assert after["tail"].shape == (2,)


def test_a_wrong_wrt_names_the_parameters():
    with pytest.raises(ValueError, match="wrt does not fit params.*Name every key"):
        jaxtr.as_optax(wrt={"head": True}).init(START)
    with pytest.raises(ValueError, match="holds every variable of params"):
        jaxtr.as_optax(wrt=False).init(START)
    other = jaxtr.as_optax(wrt={"head": True, "tail": False})
    with pytest.raises(ValueError, match="another method or wrt"):
        other.update(START, OPT.init(START), START, value_fn=loss, **BATCH)


HELD = {"head": False, "tail": True}
LABELS = {"head": "fit", "tail": "other"}
WRAPPED = {
    "masked": optax.chain(optax.masked(OPT, {"head": True, "tail": False}), optax.freeze(HELD)),
    "selective": optax.selective_transform(OPT, freeze_mask=HELD),
    "partition": optax.partition({"fit": OPT, "other": optax.sgd(1.0)}, LABELS),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_inside_a_mask_a_loss_that_fills_in_the_rest_is_minimised(name):
    opt, params = WRAPPED[name], START
    state, gradient = opt.init(params), jax.jit(jax.grad(loss))
    for _ in range(500 if name == "partition" else 40):
        grad = gradient(params, **BATCH)

        def value_fn(own, tail=params["tail"]):
            return loss({**own, "tail": tail}, **BATCH)

        updates, state = opt.update(grad, state, params, grad=grad, value_fn=value_fn)
        params = optax.apply_updates(params, updates)
    if name == "partition":
        np.testing.assert_allclose([*params["head"], *params["tail"]], fitted(BATCH), rtol=1e-3)
    else:
        assert_identical(params["tail"], START["tail"])
        np.testing.assert_allclose(params["head"], best_with_ones_elsewhere([0, 1, 2, 3]), 1e-9)


@pytest.mark.parametrize("name", WRAPPED)
def test_inside_a_mask_a_loss_that_needs_the_rest_names_the_remedy(name):
    with pytest.raises(TypeError) as caught:
        stepper(WRAPPED[name], loss)((START, WRAPPED[name].init(START)), BATCH)
    assert any("as_optax(wrt=...)" in note for note in caught.value.__notes__)


@pytest.mark.standard_promotion  # MultiSteps multiplies by a boolean.
@pytest.mark.parametrize(
    "opt",
    [
        optax.MultiSteps(OPT, 2, accumulator_dtype=float),
        optax.chain(optax.freeze(HELD), OPT),
        optax.chain(optax.add_decayed_weights(0.1), OPT),
    ],
    ids=["MultiSteps", "freeze", "decay"],
)
def test_work_on_the_gradient_that_would_be_lost_is_warned_of(opt):
    with pytest.raises(UserWarning, match="MultiSteps.*wrt="):
        jax.eval_shape(stepper(opt, loss), (START, opt.init(START)), BATCH)


def test_without_jit_the_values_of_the_gradient_decide_on_the_warning():
    w = jnp.ones(6)
    state, call = OPT.init(w), {"value_fn": squared_error, **BATCH}
    with pytest.raises(UserWarning, match="updates other than grad"):
        OPT.update(0 * w, state, w, grad=w, **call)
    after = jax.eval_shape(lambda copy=w + 0: OPT.update(copy, state, w, grad=w, **call))
    assert after[0].shape == w.shape


def trained(w, targets):
    batch = {**BATCH, "targets": targets}
    return stepper(OPT, squared_error)((w, OPT.init(w)), batch)[0].sum()


@pytest.mark.parametrize("argnums", [0, 1], ids=["parameters", "data"])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_derivative_through_an_update_raises(wrap, derivative, argnums):
    with pytest.raises(TypeError, match="cannot be differentiated.*jaxtr.minimize"):
        derivative(wrap(trained), argnums)(jnp.ones(6), BATCH["targets"])


def test_an_update_can_be_held_constant_under_a_derivative():
    @jax.jit
    def moved(w):
        fixed = jax.lax.stop_gradient(w)
        updates, _ = OPT.update(fixed, OPT.init(w), fixed, value_fn=squared_error, **BATCH)
        return jnp.sum((w + updates) ** 2) / 2, w + updates

    grad, after = jax.grad(moved, has_aux=True)(jnp.ones(6))
    assert squared_error(after, **BATCH) < squared_error(jnp.ones(6), **BATCH)
    np.testing.assert_allclose(grad, after)
