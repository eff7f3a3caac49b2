"""Derivatives where a run fails, stops early, or ends where the formulas are singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtr

SMALL = {"method": "lbfgs", "gtol": 1e-11}

# (a, variance, rate) of a run. The last three fail: by NaN data, a Cholesky factor and overflow.
LANES = [(1.0, 1.0, 0.0), (3.0, 2.0, 1.0), (np.nan, 1.0, 0.0), (1.0, -1.0, 0.0), (1.0, 1.0, 1e4)]


def layer(w, lane):
    a, variance, rate = lane

    def fun(x):
        root = jnp.linalg.cholesky(w[1] * variance * jnp.eye(1))[0, 0]
        return w[0] * ((x - a) / root) ** 2 + jnp.exp(rate * w[0]) * x**2, w[0] * a * x

    result = jaxtr.minimize(fun, 0.5, has_aux=True, **SMALL)
    return jnp.array([result.x, result.fun, result.aux]), result.success


@jax.jit
def both_modes(w, lanes, is_masked):
    def total(w):
        outputs, success = jax.vmap(layer, (None, 0))(w, lanes)
        return (jnp.where(success[:, None] | ~is_masked, outputs, 0).sum(axis=0),) * 2

    value, push, _ = jax.linearize(total, w, has_aux=True)
    pull = jax.linear_transpose(push, w)
    return value, jax.vmap(push)(jnp.eye(2)).T, jax.vmap(pull)(jnp.eye(3))[0]


@given(
    lanes=st.lists(st.sampled_from(LANES), min_size=3, max_size=3).map(np.array),
    w=st.tuples(st.floats(0.5, 2), st.floats(0.5, 2)).map(np.array),
)
def test_a_masked_failure_contributes_zero_in_both_modes(lanes, w):
    _, forward, reverse = both_modes(w, lanes, True)
    ends = [[both_modes(w + s * h, lanes, True)[0] for h in np.eye(2)] for s in (1e-4, -1e-4)]
    np.testing.assert_allclose(forward, np.subtract(*np.array(ends)).T / 2e-4, 1e-5, 1e-6)
    np.testing.assert_allclose(reverse, forward, 1e-10, 1e-12, equal_nan=False)


@pytest.mark.parametrize("failure", LANES[2:])
def test_a_failure_that_is_not_masked_gives_nan(failure):
    _, forward, reverse = both_modes(np.ones(2), np.array([*LANES[:2], failure]), False)
    assert np.isnan(forward).all() and np.isnan(reverse).all()


def test_the_best_of_a_study_ignores_a_start_outside_the_domain():
    def best(w):
        starts = np.array([1.0, -1.0, 3.0])
        return jaxtr.multistart(lambda x: x - 2 * w * jnp.sqrt(x), starts, **SMALL).best.x

    assert jax.jit(jax.grad(best))(2.0) == pytest.approx(4)


def test_a_batch_of_objectives_with_a_reverse_rule_only():
    @jax.custom_vjp
    def scaled(w, x):
        return w * x

    scaled.defvjp(lambda w, x: (scaled(w, x), (w, x)), lambda kept, c: (c * kept[1], c * kept[0]))

    def solve(w, a):
        result = jaxtr.minimize(lambda x: (scaled(w, x) - a) ** 2, 0.0, **SMALL)
        return jnp.where(result.success, result.x + result.fun, 0)

    def total(w):
        return jax.vmap(solve, (None, 0))(w, np.array([1, np.nan, 3])).sum()

    traced = jax.jit(total)
    assert jax.jit(jax.grad(traced))(2.0) == pytest.approx(-1)  # Of (1 + 3)/w.
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(traced)), 2.0)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jit(jax.jacfwd(traced)).lower(2.0)


def test_a_variable_held_where_its_slope_or_curvature_is_infinite():
    @jax.jit
    def jacobians(a, power, coupling):
        def solve(a, upper):
            def fun(v):
                return (a + coupling * v[1]) * v[0] ** power + v[0] + (v[1] - a) ** 2

            result = jaxtr.minimize(fun, np.ones(2), bounds=(0, upper), **SMALL)
            return jnp.append(result.x, result.fun)

        push = jax.linearize(solve, a, 5.0)[1]
        return push(1.0, 0.0), jax.vmap(jax.linear_transpose(push, a, 5.0))(jnp.eye(3))

    for power, coupling in [(0.5, 0.0), (0.5, 0.3), (1.5, 0.3)]:
        forward, (by_a, by_upper) = jacobians(2.0, power, coupling)
        np.testing.assert_allclose(
            [forward, by_a, by_upper], [[0, 1, 0]] * 2 + [[0] * 3], atol=1e-9
        )


def test_a_start_exactly_at_a_minimum_without_curvature():
    @jax.jit
    def tangent(a, mixing):
        def solve(a):
            def fun(v):
                return (v[0] + mixing * v[1] - (1 + mixing) * a) ** 4 + (v[1] - mixing * v[0]) ** 2

            return jaxtr.minimize(fun, jnp.array([a, mixing * a]), **SMALL).x

        return jax.jvp(solve, (a,), (1.0,))[1]

    for a in (0.0, 3.0):
        np.testing.assert_allclose(tangent(a, 0.0), [1, 0], atol=1e-9)
    # Along x = y the fourth power is lost beside the square.
    found = tangent(3.0, 1.0)
    assert np.isnan(found).all() or np.allclose(found, 1)


def test_a_run_that_a_limit_ended_is_differentiated_where_it_stands():
    def ends(a):
        options = {"max_steps": 1, "differentiate_unconverged": True, **SMALL}
        fit = jaxtr.least_squares(lambda x: jnp.exp(x) - a, 1.0, **options)
        study = jaxtr.multistart(lambda x: (jnp.exp(x) - a) ** 2 / 2, np.ones(1), **options)
        x, status = jnp.append(study.results.x, fit.x), jnp.append(study.results.status, fit.status)
        return x, (x, status)

    slopes, (x, status) = jax.jit(jax.jacrev(ends, has_aux=True))(2.0)
    assert (status == jaxtr.Status.STEP_LIMIT).all()
    # g = eˣ(eˣ − a), so −(∂g/∂a)/(∂g/∂x) is:
    np.testing.assert_allclose(slopes, 1 / (2 * np.exp(x) - 2))
