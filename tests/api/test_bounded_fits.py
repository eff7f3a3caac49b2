import jax
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from tests.api.curves import SPOILT, START, by_scipy, decay, linear


@pytest.mark.parametrize("method", ["gauss-newton", "gauss-newton-cg"])
def test_linear_problems_agree_with_an_active_set_method(method):
    n = 20
    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix = rng.standard_normal((30, n)) + 3 * rng.standard_normal((30, 1))
        b, bounds = 3 * rng.standard_normal(30), (np.zeros(n), rng.choice([0.3, np.inf], n))
        expected = scipy.optimize.lsq_linear(matrix, b, bounds, "bvls", tol=1e-14)
        result = jaxtr.least_squares(linear, np.ones(n), (matrix, b), method=method, bounds=bounds)
        assert result.success
        np.testing.assert_allclose(result.x, expected.x, atol=1e-7)
        np.testing.assert_array_equal(result.x == 0, expected.active_mask == -1)


def test_a_robust_fit_meets_its_bound_and_follows_it():
    def fit(rate):
        bounds = (None, [np.inf, rate, np.inf])
        return jaxtr.least_squares(
            decay, START, (SPOILT,), loss="huber", f_scale=0.01, bounds=bounds
        )

    def expected(rate):
        bounds = (-np.inf, [np.inf, rate, np.inf])
        return by_scipy(SPOILT, loss="huber", f_scale=0.01, bounds=bounds, max_nfev=10_000).x

    result, tangent = jax.jvp(fit, (1.1,), (1.0,))
    assert result.success and result.x[1] == 1.1 and result.nfev < 80
    np.testing.assert_allclose(result.x, expected(1.1), rtol=1e-6)
    differences = (expected(1.1001) - expected(1.0999)) / 2e-4
    np.testing.assert_allclose(tangent.x, differences, rtol=1e-3)


def test_it_leaves_a_saddle_point_in_a_corner():
    result = jaxtr.least_squares(lambda p: p[0] * p[1] - 2, [0.0, 0.0], bounds=(0, 10))
    assert result.success
    np.testing.assert_allclose(result.x.prod(), 2)
