"""The factorisations and the step, against NumPy. 20 columns take the LAPACK path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from jaxtr import parts
from jaxtr.parts.subproblems import qr
from jaxtr.parts.subproblems.levenberg_marquardt import FactoredQuadratic

EPS = np.finfo(float).eps


@jax.jit
def step_for(matrix, b, units, radius):
    factor, _ = qr.compress(jnp.concatenate([matrix.T, b[None, :]]), EPS)
    at = parts.Iterate((units,), b @ b / 2, (b @ matrix,), jnp.linalg.norm(b @ matrix))
    quadratic = FactoredQuadratic(at, units=(units,), factor=lambda: factor)
    return parts.LevenbergMarquardt(tolerance=1e-12).solve(quadratic, radius)


def problem(n, singular_values):
    rng = np.random.default_rng(n)
    left, right = (np.linalg.qr(rng.standard_normal((rows, n)))[0] for rows in (30, n))
    return left * singular_values @ right.T, rng.standard_normal(30), rng.uniform(0.5, 2, n)


@pytest.mark.parametrize("n", [5, 20])
class TestStep:
    @pytest.mark.parametrize("radius", [1e-30, 1e-3, 1.0, 50.0])
    def test_on_the_boundary_it_solves_the_secular_equation(self, n, radius):
        matrix, b, units = problem(n, np.geomspace(1, 1e-5, n))
        left, singular, right = np.linalg.svd(matrix * units, full_matrices=False)

        def damped(log_damping):
            return -(singular * (b @ left) / (singular**2 + np.exp(log_damping))) @ right

        root = scipy.optimize.brentq(lambda t: np.linalg.norm(damped(t)) / radius - 1, -60, 90)
        step = step_for(matrix, b, units, radius)
        np.testing.assert_allclose(step.vector[0], units * damped(root), rtol=1e-7)
        image = matrix @ step.vector[0]
        np.testing.assert_allclose(step.length, radius)
        np.testing.assert_allclose(step.slope, b @ image)
        np.testing.assert_allclose(step.predicted, -b @ image - image @ image / 2)

    def test_it_survives_a_condition_number_whose_square_would_not(self, n):
        matrix, _, units = problem(n, np.geomspace(1, 1e-9, n))
        step = step_for(matrix, -matrix @ units, units, 1e3)
        np.testing.assert_allclose(step.vector[0], units, rtol=1e-5)

    def test_without_full_rank_it_is_the_shortest(self, n):
        matrix, b, units = problem(n, np.geomspace(1, 0.1, n))
        matrix[:, 0], matrix[:, 3] = 0, matrix[:, 1] - 3 * matrix[:, 2]
        shortest = -units * (np.linalg.pinv(matrix * units, rcond=1e-12) @ b)
        np.testing.assert_allclose(step_for(matrix, b, units, 1e9).vector[0], shortest, atol=1e-4)

    def test_a_zero_jacobian_gives_no_step(self, n):
        step = step_for(np.zeros((30, n)), np.ones(30), np.ones(n), 1.0)
        assert not np.any(step.vector[0]) and step.length == step.predicted == 0


def test_a_method_assembled_by_hand_counts_its_jacobians():
    method = jaxtr.TrustRegion(
        parts.GaussNewton(), parts.LevenbergMarquardt(), parts.Monotone(), parts.ScaleFree()
    )
    fit = jaxtr.least_squares(lambda x: x**2 - 2, [1.0, 3.0, 2.0], method=method, gtol=1e-9)
    assert fit.success and fit.nhev == 3 * (fit.nit + 1)
