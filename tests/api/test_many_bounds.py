"""Convex problems in which many bounds are active, against SciPy's active-set solvers."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jaxtr


def misfit(w, a, b):
    return a @ w - b


def cost(w, a, b):
    return jnp.sum(misfit(w, a, b) ** 2) / 2


def correlated(seed, rows, columns):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((rows, 8)) @ rng.standard_normal((8, columns))
    a += rng.standard_normal((rows, columns))
    return a / np.linalg.norm(a, axis=0), rng.standard_normal(rows)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_non_negative_least_squares(dtype, rtol):
    for seed in range(4):
        a, b = correlated(seed, 384, 465)
        data = a.astype(dtype), b.astype(dtype)
        fit = jaxtr.least_squares(misfit, np.zeros(465, dtype), data, bounds=(0, np.inf))
        assert fit.success, (seed, fit.message, fit.nfev, fit.nhev)
        np.testing.assert_allclose(fit.fun, optimize.nnls(a, b)[1] ** 2 / 2, rtol=rtol)


def test_newton_cg():
    for seed in range(4):
        a, b = correlated(seed, 384, 465)
        end = jaxtr.minimize(cost, np.zeros(465), (a, b), method="newton-cg", bounds=(0, np.inf))
        assert end.success, (seed, end.message)
        np.testing.assert_allclose(end.fun, optimize.nnls(a, b)[1] ** 2 / 2, rtol=1e-10)


def test_newton_banded():
    second_differences = np.diff(np.eye(300), 2, axis=0)
    a = np.concatenate([np.eye(300), 30 * second_differences])

    def smoother(w, y):
        return (jnp.sum((w - y) ** 2) + jnp.sum((30 * jnp.diff(w, 2)) ** 2)) / 2

    for y in np.sin(np.arange(300) / 15) + np.random.default_rng(0).standard_normal((3, 300)):
        end = jaxtr.minimize(smoother, 0 * y, (y,), method="newton-banded", bounds=(0, np.inf))
        assert end.success, end.message
        np.testing.assert_allclose(end.x, optimize.nnls(a, np.pad(y, (0, 298)))[0], atol=1e-7)


@pytest.mark.parametrize("columns", [190, 210])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**16), width=st.floats(0.05, 3))
def test_on_both_sides_of_the_switch_to_products(columns, seed, width):
    a, b = correlated(seed, 230, columns)
    bounds = np.zeros(columns), np.full(columns, width)
    fit = jaxtr.least_squares(misfit, np.zeros(columns), (a, b), bounds=bounds)
    assert fit.success, fit.message
    np.testing.assert_allclose(fit.fun, optimize.lsq_linear(a, b, bounds, "bvls").cost, rtol=1e-9)
