import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtr
from jaxtr import Status
from tests.adapters.loops import assert_identical, fitted, regression, squared_error, stepper
from tests.helpers import PRESETS, rosenbrock, rosenbrock_start

OPT = jaxtr.as_optax()
STEP = jax.jit(stepper(OPT, squared_error, from_state=True))
BATCH = regression(16)


def start():
    return jnp.zeros(6), OPT.init(jnp.zeros(6))


def repeat(carry, batch, times):
    for _ in range(times):
        carry = STEP(carry, batch)
    return carry


def outline(tree):
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


def test_the_loop_from_the_optax_documentation_runs_unchanged():
    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (optax.tree.norm(grad) >= 1e-9))

    step, x = stepper(OPT, rosenbrock, from_state=True), rosenbrock_start()
    x, state = jax.lax.while_loop(goes_on, lambda carry: step(carry, {}), (x, OPT.init(x)))
    np.testing.assert_allclose(x, 1, atol=1e-8)
    assert state.count < 100


def test_value_starts_at_inf_and_then_describes_the_new_parameters():
    carry = start()
    assert optax.tree.get(carry[1], "value") == np.inf
    for count in range(1, 5):
        w, state = carry = STEP(carry, BATCH)
        value, grad = jax.value_and_grad(squared_error)(w, **BATCH)
        np.testing.assert_allclose(state.value, value, rtol=1e-12)
        np.testing.assert_allclose(state.grad, grad, rtol=1e-10)
        assert (state.count, state.nit) == (count, count)
        assert optax.tree.get(state, "status") == Status.RUNNING


def test_a_full_batch_run_is_that_of_minimize_and_then_rests():
    result = jaxtr.minimize(squared_error, np.zeros(6), tuple(BATCH.values()), method="lbfgs")
    w, state = repeat(start(), BATCH, 80)
    np.testing.assert_allclose(w, fitted(BATCH), rtol=1e-9)
    assert state.status == Status.CONVERGED
    assert abs(state.nfev - result.nfev) <= 5  # Rounding differs near the end.
    later, rested = STEP((w, state), BATCH)
    assert_identical((later, rested.nfev), (w, state.nfev))


@pytest.mark.parametrize("updates", [3, 80])
def test_edited_parameters_are_noticed(updates):
    w, state = repeat(start(), BATCH, updates)
    w, state = STEP((w + 5, state), BATCH)
    np.testing.assert_allclose(state.value, squared_error(w, **BATCH), rtol=1e-12)
    np.testing.assert_allclose(repeat((w, state), BATCH, 60)[0], fitted(BATCH), rtol=1e-8)


def test_a_new_batch_reopens_a_finished_run():
    other = regression(16, seed=1)
    w, _ = repeat(repeat(start(), BATCH, 80), other, 60)
    np.testing.assert_allclose(w, fitted(other), rtol=1e-8)


def test_each_step_lowers_its_own_batch_even_when_the_caller_passes_stale_values():
    carry = start()
    for seed in range(30):
        batch = regression(16, seed, noise=10.0 ** (seed % 3 - 1))
        before = squared_error(carry[0], **batch)
        w, state = carry = STEP(carry, batch)
        assert state.value < before
        np.testing.assert_allclose(state.value, squared_error(w, **batch), rtol=1e-12)


def test_noisy_batches_settle_near_the_truth_and_can_still_follow_a_change():
    def stream(carry, seeds, shift):
        for seed in seeds:
            batch = regression(16, seed)
            batch["targets"] += shift * batch["inputs"].sum(1)
            carry = STEP(carry, batch)
        return carry

    truth = np.arange(1.0, 7.0)
    errors = [np.linalg.norm(fitted(regression(16, seed)) - truth) for seed in range(50)]
    carry = stream(start(), range(1500), 0)
    assert np.linalg.norm(carry[0] - truth) < np.median(errors) / 2
    carry = stream(carry, range(1500, 1800), 10)
    assert np.linalg.norm(carry[0] - truth - 10) < np.median(errors)


@pytest.mark.parametrize("earlier", [0, 3])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_bad_batch_is_skipped_with_the_state_intact(earlier, poison):
    w, state = repeat(start(), BATCH, earlier)
    after, skipped = STEP((w, state), {**BATCH, "targets": BATCH["targets"] * poison})
    assert (skipped.status, skipped.count) == (Status.NON_FINITE, earlier + 1)
    assert_identical((after, skipped._replace(status=state.status, count=state.count)), (w, state))
    assert_identical(STEP((after, skipped), BATCH)[0], STEP((w, state), BATCH)[0])


def test_an_update_that_runs_out_of_trials_returns_zeros_and_the_next_goes_on():
    def narrow(x):
        return jnp.sum((x - 1000.001) ** 2)

    opt, x = jaxtr.as_optax(max_trials=1), jnp.array([1000.0])
    step = jax.jit(stepper(opt, narrow))
    carry = step((x, opt.init(x)), {})
    assert (carry[0], carry[1].status, carry[1].nfev) == (x, Status.STEP_LIMIT, 2)
    for _ in range(15):
        carry = step(carry, {})
    np.testing.assert_allclose(carry[0], 1000.001, rtol=1e-12)


def test_without_jit_a_new_closure_is_read_afresh_and_compiled_once(caplog):
    w, state = start()
    holder = {}
    for seed in range(4):
        holder.update(regression(16, seed))
        with jax.log_compiles(seed > 0):
            updates, state = OPT.update(w, state, w, value_fn=lambda w: squared_error(w, **holder))
        w = optax.apply_updates(w, updates)
        np.testing.assert_allclose(state.value, squared_error(w, **holder), rtol=1e-12)
    assert "Compiling jit(update)" not in caplog.text


def test_named_keywords_arrive_and_a_changed_python_number_is_a_new_objective():
    def loss(x, *, centre, norm):
        return jnp.sum((x - centre) ** {"two": 2}[norm])

    x = jnp.zeros(2)
    state = OPT.init(x)
    for centre in (1.0, 2.0):
        for _ in range(8):
            extra = {"centre": centre, "norm": "two", "unrelated": object()}
            updates, state = OPT.update(x, state, x, value_fn=loss, **extra)
            x = optax.apply_updates(x, updates)
        np.testing.assert_allclose(x, centre)


@pytest.mark.filterwarnings("ignore:as_optax was given updates")  # zero_nans has no effect.
def test_chain_scan_and_vmap_with_one_bad_lane():
    opt = optax.chain(optax.zero_nans(), OPT, optax.scale(0.5))
    step = stepper(opt, squared_error, from_state=True)

    def train(batch):
        carry = jnp.zeros(6), opt.init(jnp.zeros(6))
        return jax.lax.scan(lambda carry, _: (step(carry, batch), None), carry, length=100)[0]

    batches = [BATCH, {**BATCH, "targets": BATCH["targets"] * np.nan}, regression(16, 1)]
    w, state = jax.jit(jax.vmap(train))(jax.tree.map(lambda *a: np.stack(a), *batches))
    np.testing.assert_allclose(w, [fitted(BATCH), np.zeros(6), fitted(batches[2])], rtol=1e-6)
    assert optax.tree.get(state, "status")[1] == Status.NON_FINITE


@pytest.mark.standard_promotion
def test_mixed_leaves_keep_their_dtypes_and_the_state_can_be_donated():
    def loss(p):
        real = jnp.sum((p["w"] - np.float64(2)) ** 2) + (p["half"].astype(float) - 1) ** 2
        return real + jnp.abs(p["z"] - (1 + 2j) * p["n"]) ** 2

    def step(params, state):
        updates, state = OPT.update(params, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params = {
        "w": jnp.zeros(2, jnp.float32),
        "half": jnp.bfloat16(0),
        "z": jnp.complex64(0),
        "n": jnp.int32(1),
        "absent": None,
    }
    carry, step = (params, OPT.init(params)), jax.jit(step, donate_argnums=1)
    expected = outline(carry)
    for _ in range(15):
        carry = step(*carry)
    assert outline(carry) == expected
    np.testing.assert_allclose([*carry[0]["w"], carry[0]["z"]], [2, 2, 1 + 2j], atol=1e-2)


@pytest.mark.standard_promotion  # float32 weights meet float64 data.
@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_keeps_the_types_of_its_state(name):
    opt, w = jaxtr.as_optax(name), jnp.zeros(6, jnp.float32)
    carry = w, jax.eval_shape(opt.init, w)
    assert outline(jax.eval_shape(stepper(opt, squared_error), carry, BATCH)) == outline(carry)
    for field in ("value", "grad", "status", "count"):
        assert optax.tree.get(carry[1], field) is not None


SELF_SCALED = dataclasses.replace(jaxtr.methods.lbfgs(), model=jaxtr.parts.SelfScaledBFGS())


@pytest.mark.parametrize("method", ["auto", "ftrb", SELF_SCALED], ids=["auto", "ftrb", "dense"])
def test_other_kinds_of_method_solve_after_a_change_of_batch(method):
    opt = jaxtr.as_optax(method)
    step, carry = jax.jit(stepper(opt, squared_error)), (jnp.zeros(6), opt.init(jnp.zeros(6)))
    for batch in [regression(16, 1)] * 3 + [BATCH] * 300:
        carry = step(carry, batch)
    np.testing.assert_allclose(carry[0], fitted(BATCH), rtol=1e-6)


def test_misuse_names_the_remedy():
    w, state = start()
    with pytest.raises(TypeError, match=r"opt\.update\(grad, state, params, .*value_fn=loss"):
        OPT.update(w, state, w)
    with pytest.raises(ValueError, match="needs the parameters"):
        OPT.update(w, state, value_fn=jnp.sum)
    with pytest.raises(TypeError, match="the loss alone"):
        OPT.update(w, state, w, value_fn=lambda w: (w.sum(), w))
    with pytest.raises(TypeError, match=r"opt\.init"):
        OPT.update(w, state._asdict(), w, value_fn=jnp.sum)
    with pytest.raises(ValueError, match="other shapes"):
        OPT.update(w[:2], state, w[:2], value_fn=jnp.sum)
    with pytest.raises(ValueError, match="no floating-point number"):
        OPT.init(jnp.arange(3))
    with pytest.raises(ValueError, match="max_trials"):
        jaxtr.as_optax(max_trials=0)
    with pytest.raises(ValueError, match="Did you mean 'lbfgs'"):
        jaxtr.as_optax("l-bfgs-b")
