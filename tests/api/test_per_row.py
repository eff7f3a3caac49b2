"""Residuals that are given row by row, and the cheaper way to a dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxtr
from benchmarks.large_fits.networks import poisson
from tests.api.curves import NOISY, START, T, by_scipy, decay

RNG = np.random.default_rng(0)
DESIGN, SEEN = RNG.normal(size=(300, 210)), RNG.normal(size=300)


def misfit(x, row, y):
    return row @ x - y


def test_groups_of_different_sizes_with_aux_give_the_shortest_solution():
    def single(x, row, y, shift):
        return misfit(x, row, y) + shift, row[0]

    def pair(x, data, shift):
        return {"both": data["rows"] @ x - data["y"] + shift}, 0.0

    pairs = {"rows": DESIGN[20:30].reshape(5, 2, -1), "y": SEEN[20:30].reshape(5, 2)}
    groups = {
        "single": jaxtr.per_row(single, DESIGN[:20], list(SEEN[:20])),
        "pairs": jaxtr.per_row(pair, pairs),
        "plain": lambda x, shift: (misfit(x, DESIGN[30], SEEN[30]) + shift, None),
    }
    result = jaxtr.least_squares(groups, np.zeros(210), np.float64(1), has_aux=True)
    assert result.success and result.nhev < 210  # Less than one Jacobian by columns.
    assert_allclose(result.x, np.linalg.lstsq(DESIGN[:31], SEEN[:31] - 1)[0], atol=1e-9)
    assert_allclose(result.aux["single"], DESIGN[:20, 0])


def test_more_rows_than_variables_in_chunks_with_bounds_and_errors(monkeypatch):
    monkeypatch.setattr("jaxtr.core.objective._FREE_ENTRIES", 1)
    rows = jaxtr.per_row(misfit, DESIGN, SEEN)
    result = jaxtr.least_squares(rows, np.zeros(210), bounds=(-0.15, None))
    expected = scipy.optimize.lsq_linear(DESIGN, SEEN, (-0.15, np.inf), "bvls").x
    assert result.success and result.nhev < 100
    assert_allclose(result.x, expected, atol=1e-8)
    found = jaxtr.covariance(rows, result.x, absolute_sigma=True)
    assert_allclose(found, np.linalg.inv(DESIGN.T @ DESIGN), atol=1e-12)


def test_the_solution_is_differentiated_by_the_rows():
    def first(seen):
        rows = jaxtr.per_row(misfit, DESIGN[:9, :5], seen)
        return jaxtr.least_squares(rows, np.zeros(5)).x[0]

    assert_allclose(jax.grad(first)(SEEN[:9]), np.linalg.pinv(DESIGN[:9, :5])[0], atol=1e-9)


@pytest.mark.standard_promotion
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 5e-4), (np.float32, 2e-3)])
def test_a_network_trains_from_random_weights(dtype, error):
    network = poisson(width=16, points=160, dtype=dtype)
    result = jaxtr.least_squares(network.groups, network.start, max_steps=200)
    assert result.nit <= 200 and network.error(result.x) < error


def test_bad_rows_name_their_remedy():
    with pytest.raises(ValueError, match="different sizes"):
        jaxtr.per_row(misfit, DESIGN, SEEN[:3])
    with pytest.raises(TypeError, match="Close over"):
        jaxtr.per_row(misfit, DESIGN, 1.0)
    with pytest.raises(TypeError, match="tuple or dict"):
        jaxtr.least_squares((jaxtr.per_row(misfit, DESIGN, SEEN), 3), np.zeros(210))


def test_optax_fits_a_curve_with_its_batch_as_keywords():
    opt, loss = jaxtr.as_optax("gauss-newton"), jaxtr.sum_of_squares(decay)

    @jax.jit
    def step(p, state, y):
        updates, state = opt.update(p, state, p, value_fn=loss, y=y)
        return optax.apply_updates(p, updates), state

    p, state = START, opt.init(START)
    for _ in range(20):
        p, state = step(p, state, NOISY)
    assert state.status == jaxtr.Status.CONVERGED
    assert_allclose(p, by_scipy(NOISY).x, rtol=1e-7)
    with pytest.raises(TypeError, match="itself"):
        opt.update(p, state, p, value_fn=lambda p: loss(p, NOISY))


def test_optax_takes_new_rows_in_each_update():
    opt, truth = jaxtr.as_optax("gauss-newton"), RNG.normal(size=210)

    @jax.jit
    def step(x, state, rows):
        loss = jaxtr.sum_of_squares(jaxtr.per_row(misfit, rows, rows @ truth))
        updates, state = opt.update(x, state, x, value_fn=loss)
        return optax.apply_updates(x, updates), state

    x = np.ones(210)
    state = opt.init(x)
    for _ in range(80):
        x, state = step(x, state, RNG.normal(size=(150, 210)))
    assert_allclose(x, truth, atol=1e-8)


def test_a_wide_jacobian_takes_a_reverse_pass_for_each_residual():
    result = jaxtr.least_squares(lambda x: DESIGN[:3, :12] @ x - SEEN[:3], np.ones(12))
    assert result.success and result.fun < 1e-25 and result.nhev <= 3 * (result.nit + 1)


def test_many_residuals_without_forward_mode_are_fitted_by_gradients():
    times = np.linspace(0, T[-1], 300)

    def residual(p):
        return odeint(lambda y, t, rate: -rate * y, p[0], times, p[1]) - 2 * np.exp(-times / 2)

    result = jaxtr.least_squares(residual, jnp.ones(2), xtol=1e-6)
    assert_allclose(result.x, [2, 0.5], rtol=1e-5)
    assert result.nfev + result.nhev < 300
