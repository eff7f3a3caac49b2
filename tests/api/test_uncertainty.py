import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from tests.api.curves import NOISY, START, T, by_scipy, decay, linear
from tests.helpers import rosenbrock


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_covariance_agrees_with_curve_fit(absolute_sigma):
    x, expected = scipy.optimize.curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c, T, NOISY, START, absolute_sigma=absolute_sigma
    )
    found = jaxtr.covariance(decay, x, (NOISY,), absolute_sigma=absolute_sigma)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_standard_errors_follow_the_pytree_and_the_units_in_float32():
    def residual(p, y):
        return decay(jnp.stack([1e-20 * p["size"], p["rest"][0], p["rest"][1]]), y)

    fit = by_scipy(NOISY)
    x = {"size": np.float32(1e20 * fit.x[0]), "rest": np.float32(fit.x[1:]), "name": "kept"}
    errors = jaxtr.standard_errors(residual, x, np.float32(NOISY))
    expected = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (T.size - 3))
    assert errors["name"] == "kept" and errors["size"].dtype == np.float32
    np.testing.assert_allclose([1e-20 * errors["size"], *errors["rest"]], expected, rtol=1e-4)


def test_only_undetermined_parameters_have_infinite_errors():
    design = np.stack([T, T**2], axis=1)
    (slope, bend), (misfit,), *_ = np.linalg.lstsq(design, NOISY)
    redundant = np.stack([T, 3 * T, T**2, 0 * T], axis=1)
    errors = jaxtr.standard_errors(linear, np.array([slope, 0, bend, 0]), (redundant, NOISY))
    known = np.sqrt(np.linalg.inv(design.T @ design)[1, 1] * misfit / (T.size - 2))
    np.testing.assert_allclose(errors, [np.inf, np.inf, known, np.inf])


def test_a_fit_with_no_residual_to_spare_has_no_error_estimate():
    assert np.isposinf(jaxtr.covariance(linear, np.ones(2), (np.eye(2), np.ones(2)))).all()


def test_robust_errors_match_the_scatter_of_repeated_fits():
    design = np.stack([np.ones_like(T), T], axis=1)
    keywords = {"loss": "huber", "f_scale": 1.5}

    def fit(y):
        x = jaxtr.least_squares(linear, np.zeros(2), (design, y), **keywords).x
        return x, jaxtr.standard_errors(linear, x, (design, y), **keywords)

    noise = np.random.default_rng(0).standard_t(2, (2000, T.size))
    x, errors = jax.jit(lambda noise: jax.lax.map(fit, noise))(noise)
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, 0)), np.std(x, 0), rtol=0.06)


def test_hessian_of_a_pytree_objective():
    def fun(p, weight):
        return weight * rosenbrock(jnp.append(p["a"], p["b"])), "aux"

    found = jaxtr.hessian(fun, {"b": 0.5, "a": [1.0, 2.0]}, (3.0,), has_aux=True)
    np.testing.assert_allclose(found, 3 * scipy.optimize.rosen_hess([1.0, 2.0, 0.5]))


def test_misuse_names_its_remedy():
    with pytest.raises(TypeError, match=r"result\.x"):
        jaxtr.covariance(decay, jaxtr.least_squares(decay, START, (NOISY,)), (NOISY,))
    with pytest.raises(ValueError, match="absolute_sigma"):
        jaxtr.covariance(decay, START, (NOISY,), loss="huber", absolute_sigma=True)
    with pytest.raises(ValueError, match="parameters of interest"):
        jaxtr.hessian(rosenbrock, np.zeros(20_000))


def test_a_parameter_on_a_bound_counts_as_known():
    design = np.stack([T, T**2], axis=1)
    (slope,), (misfit,), *_ = np.linalg.lstsq(design[:, :1], NOISY)
    with pytest.warns(UserWarning, match="on a bound"):
        errors = jaxtr.standard_errors(linear, [slope, 0.0], (design, NOISY), bounds=(0, None))
    np.testing.assert_allclose(errors, [np.sqrt(misfit / (T.size - 1) / (T @ T)), 0])


def test_a_function_of_undetermined_parameters_can_have_a_finite_error():
    design = np.stack([T, T**2], axis=1)
    (slope, bend), (misfit,), *_ = np.linalg.lstsq(design, NOISY)
    expected = np.linalg.inv(design.T @ design) * misfit / (T.size - 2)
    x = {"a": 2.0, "b": slope / 2, "bend": bend}

    def residual(p):
        return p["a"] * p["b"] * T + p["bend"] * T**2 - NOISY

    found = jaxtr.covariance(residual, x, of=lambda p: (p["a"] * p["b"], p["bend"], p["a"]))
    np.testing.assert_allclose(found[:2, :2], expected)
    assert np.isposinf(found[2]).all()
    with pytest.raises(TypeError, match="of must return"):
        jaxtr.covariance(residual, x, of=lambda p: p["a"] > 0)
