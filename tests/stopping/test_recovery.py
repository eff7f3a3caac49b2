"""Runs that would stall, and what gets them going again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from tests.helpers import ENGINES


def bowl_and_kink(x):
    return jnp.sum(jnp.where(x < 5, (x - 1) ** 2, 10 + jnp.abs(x - 8.3)))


@pytest.mark.parametrize("test", [{}, {"stop": lambda state: state.grad_norm <= 1e-9}])
def test_a_run_that_stalls_above_its_best_point_goes_back(test):
    options = {"method": "lbfgs", **test}
    low, high = (jaxtr.init(bowl_and_kink, [x0], **options) for x0 in (2.0, 8.0))
    # As if a nonmonotone step had climbed from 2 to 8. Short steps then keep it near the kink.
    detour = high._replace(
        best=low.best,
        radius=high.radius / 400,
        progress=high.progress._replace(at_best=jnp.array(False)),
        check=high.check._replace(first_value=2 * high.value),
    )
    state = jaxtr.run(bowl_and_kink, detour, **options)
    assert state.check.review.went_back and state.status == jaxtr.Status.CONVERGED
    np.testing.assert_allclose(state.x, 1)


def misfit(x, matrix, data):
    return jnp.sum((matrix @ x - data) ** 2)


@pytest.mark.parametrize("method", ENGINES)
def test_a_gtol_within_the_gradients_rounding_error_is_usually_met(method):
    rng = np.random.default_rng(0)
    matrices, data = rng.standard_normal((200, 20, 3)) * [1, 1, 1e4], rng.standard_normal((200, 20))
    results = jax.vmap(
        lambda *args: jaxtr.minimize(misfit, np.ones(3), args, gtol=3e-12, method=method)
    )(matrices, data)
    # The first point at which the steps come to rest passes in at most three cases of four.
    assert results.success.mean() > 0.8
    assert np.abs(results.grad[results.success]).max() <= 3e-12
    exact = (np.linalg.pinv(matrices) @ data[:, :, None])[:, :, 0]
    np.testing.assert_allclose(results.x, exact, rtol=1e-8)


def test_shaking_leaves_a_held_variable_on_its_bound():
    def fun(x):
        jax.debug.callback(seen.append, x)
        return (x[0] - 3) ** 2 + (x[1] ** 2 - 2) ** 2

    seen = []
    result = jaxtr.minimize(fun, [1.3, 1.0], bounds=(0, [1.3, 9.0]), gtol=0.0)
    jax.effects_barrier()
    held, free = np.transpose(seen)
    assert result.status == jaxtr.Status.PRECISION_LIMIT
    assert np.all(held == 1.3) and len(set(free[abs(free - 2**0.5) < 1e-15])) > 2
    np.testing.assert_allclose(result.x[1], 2**0.5, rtol=1e-14)


def test_a_radius_that_cycles_at_rounding_level_ends_the_run():
    def fun(x):
        return jnp.sum(jnp.logspace(0, 12, x.size) * x**2)

    result = jaxtr.minimize(fun, np.ones(100), method="lbfgs", gtol=0.0, max_steps=5000)
    assert result.status != jaxtr.Status.STEP_LIMIT and np.abs(result.x).max() < 1e-100
