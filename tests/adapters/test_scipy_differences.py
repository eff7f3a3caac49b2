"""`as_scipy` on NumPy objectives without `jac`. All have two variables, and so share programs."""

import zlib

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.optimize import rosen, rosen_der

import jaxtr

X0 = np.array([-1.2, 1.0])
SAMPLE = np.random.default_rng(0).normal(50, 3, 1000)


def minimize(fun, x0=X0, **keywords):
    """The result, and the points at which `fun` was evaluated."""
    points = []

    def opaque(x):
        points.append(np.array(x))
        return fun(points[-1])

    result = optimize.minimize(opaque, x0, method=jaxtr.as_scipy(), **keywords)
    assert result.nfev == len(points) + 1  # JAX's attempt to trace it counts too.
    return result, np.array(points)


def noise(x):
    return zlib.crc32(x.tobytes()) / 2**32 - 0.5


def normal_deviance(x):
    return -stats.norm.logpdf(SAMPLE, *x).sum()


SMOOTH = {
    "rosenbrock": (rosen, X0, [1, 1]),
    "started at the minimum": (rosen, [1, 1], [1, 1]),
    "offset": (lambda x: rosen(x) + 1e3, X0, [1, 1]),
    "tiny f": (lambda x: 1e-30 * rosen(x), X0, [1, 1]),
    "tiny x": (lambda x: rosen(1e8 * x), 1e-8 * X0, [1e-8, 1e-8]),
    "huge x from zero": (lambda x: rosen(x / 1e8), [0, 0], [1e8, 1e8]),
    "tiny start": (lambda x: np.sum((x - 1) ** 2), [1e-12, 1e-20], [1, 1]),
    "singular": (lambda x: np.sum((x - 1) ** 4), [3, 2], [1, 1]),
    "started at a maximum": (lambda x: np.cos(x).sum(), [0, 0], [np.pi, np.pi]),
    "likelihood": (normal_deviance, [40, 1], [SAMPLE.mean(), SAMPLE.std()]),
    "near the edge of the domain": (lambda x: np.sum(x - np.log(x)), [30, 1e-3], [1, 1]),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_problems_converge_to_six_digits_in_any_units(name):
    fun, x0, expected = SMOOTH[name]
    with np.errstate(invalid="ignore", divide="ignore"):
        result, _ = minimize(fun, x0)
    assert result.success, result.message
    found = result.x % (2 * np.pi) if name == "started at a maximum" else np.abs(result.x)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_features_far_finer_than_the_first_step_are_found():
    result, _ = minimize(lambda x: rosen(1e8 * x), [0, 0])
    np.testing.assert_allclose(result.x, 1e-8, rtol=1e-3)


BOUNDED = {
    "active": (rosen, [(-2, 0.5), (0, 2)], [0.5, 0.25]),
    "narrower than a step": (rosen, [(0.5, 0.5 + 1e-9), (0, 1)], [0.5, 0.25]),
    "fixed": (rosen, [(0.5, 0.5), (0, 1)], [0.5, 0.25]),
    "infinite slope at the start": (lambda x: special.xlogy(x, x).sum(), [(0, 1)] * 2, 1 / np.e),
    "infinite slope at the end": (lambda x: np.sqrt(x).sum(), [(0, 1)] * 2, 0),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_no_point_lies_outside_the_bounds(name):
    fun, bounds, expected = BOUNDED[name]
    result, points = minimize(fun, bounds=bounds)
    lower, upper = np.transpose(bounds)
    assert result.success and np.all((lower <= points) & (points <= upper))
    np.testing.assert_allclose(result.x, expected, rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(result.jac), lower == upper)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: rosen(x) + 1e20,
        lambda x: rosen(x) + 1e-2 * noise(x),
        lambda x: 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
    ],
    ids=["swamped", "noisy", "ridge"],
)
def test_slopes_that_cannot_be_trusted_give_no_success(fun):
    result, _ = minimize(fun)
    assert result.status in (jaxtr.Status.PRECISION_LIMIT, jaxtr.Status.STALLED)
    assert result.fun <= fun(X0)


@pytest.mark.parametrize(
    "fun", [lambda x: rosen(x) + 1e-10 * noise(x), lambda x: rosen(x.astype("f"))]
)
def test_the_step_suits_the_precision_of_the_values(fun):
    assert np.abs(optimize.minimize(fun, X0).x - 1).max() > 1e-3
    np.testing.assert_allclose(minimize(fun)[0].x, 1, rtol=1e-4)


def test_a_run_away_is_reported():
    assert minimize(np.sum)[0].status == jaxtr.Status.UNBOUNDED


def test_the_users_step_and_limit():
    for options, step in [({"eps": 1e-4}, 1e-4), ({"finite_diff_rel_step": 1e-4}, 1.2e-4)]:
        result, points = minimize(rosen, options=options | {"maxiter": 0})
        np.testing.assert_allclose(points[1] - X0, [step, 0])
        np.testing.assert_allclose(result.jac, rosen_der(X0), rtol=1e-6)
    result, _ = minimize(rosen, options={"maxfun": 50})
    assert result.status == 1 and 50 <= result.nfev <= 50 + 2 * X0.size
