"""Bounds in `init`, `step`, `run` and `as_optax`, and the types of their states."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtr

TARGET = np.array([-1.0, 0.7, 3.0])
OPTIONS = {"method": "lbfgs", "gtol": 1e-9}


def misfit(x):
    """NaN below 0.1, so a point outside the bounds would show."""
    return jnp.sum((x - TARGET.astype(x.dtype)) ** 2) + jnp.where(x.min() < 0.1, jnp.nan, 0)


def test_a_bounded_run_can_be_saved_and_its_bounds_moved():
    options = {**OPTIONS, "bounds": (0.1, 2.0)}
    first = jaxtr.init(misfit, np.array([1.3, -5.0, 0.3]), **options)
    np.testing.assert_array_equal(first.x, [1.3, 0.1, 0.3])
    whole = jaxtr.run(misfit, first, **options)
    paused = pickle.loads(pickle.dumps(jaxtr.step(misfit, first, **options)))
    jax.tree.map(np.testing.assert_array_equal, jaxtr.run(misfit, paused, **options), whole)
    np.testing.assert_allclose(whole.x, [0.1, 0.7, 2.0])
    moved = jaxtr.run(misfit, paused, **OPTIONS, bounds=(1.5, 4.0))
    assert whole.status == moved.status == jaxtr.Status.CONVERGED
    np.testing.assert_allclose(moved.x, [1.5, 1.5, 3.0])


def test_updates_keep_within_the_bounds_and_are_traced_once():
    opt, traces = jaxtr.as_optax(bounds=(0.1, 2.0)), []

    @jax.jit
    def step(x, state):
        traces.append(None)
        updates, state = opt.update(x, state, x, value_fn=misfit)
        return optax.apply_updates(x, updates), state

    for start in np.random.default_rng(0).uniform(-3, 5, (20, 3)).astype(np.float32):
        x = jnp.asarray(start)
        state = opt.init(x)
        for _ in range(12):
            x, state = step(x, state)
            assert np.float32(0.1) <= x.min() and x.max() <= 2
        np.testing.assert_allclose(x, [0.1, 0.7, 2.0], rtol=1e-5)
    assert len(traces) == 1


@pytest.mark.parametrize("method", ["auto", "newton-cg", "nmtrn", "atrn", "ftrb"])
@pytest.mark.parametrize("x64", [False, True])
def test_init_returns_the_types_that_an_update_does(method, x64):
    def loss(p):
        return jnp.sum(p["w"] ** 4) + p["b"] ** 2

    def types(function, *operands):
        return jax.make_jaxpr(function)(*operands).out_avals

    opt, options = jaxtr.as_optax(method), {"method": method, "gtol": 1e-3}
    with jax.enable_x64(x64):
        x = {"w": np.ones(2, np.float32), "b": np.float32(1)}
        first = types(lambda: jaxtr.init(loss, x, **options))
        assert first == types(lambda: jaxtr.step(loss, jaxtr.init(loss, x, **options), **options))
        assert not any(each.weak_type for each in first)
        if method == "auto":
            updated = types(lambda: opt.update(x, opt.init(x), x, value_fn=loss)[1])
            assert types(lambda: opt.init(x)) == updated
