"""Objectives that JAX cannot differentiate in reverse."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from tests.driver.calls import compilations


def root(a):
    """√a by Heron's rule, for as long as it takes."""
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - a).max() > 1e-13, lambda r: (r + a / r) / 2, 1 + a
    )


def test_a_while_loop_is_solved_and_its_solution_differentiated_in_reverse():
    def solve(target, upper):
        def misfit(x):
            return jnp.sum((root(x) - target) ** 2), root(x)

        result = jaxtr.minimize(
            misfit, [2.0, 2.0], has_aux=True, method="newton", bounds=(1, upper)
        )
        return result.x.sum() + result.aux[0], result

    slopes, result = jax.grad(solve, (0, 1), has_aux=True)(np.array([2.0, 4.0]), 9.0)
    assert result.success
    np.testing.assert_allclose(result.x, [4, 9])
    np.testing.assert_allclose(np.append(*slopes), [2 * 2 + 1, 0, 1], atol=1e-9)


def test_more_variables_than_one_batch_of_directions_by_gauss_newton_products():
    target = np.linspace(1, 2, 130)
    options = {"method": "gauss-newton-cg", "gtol": 1e-10}
    result = jaxtr.least_squares(lambda x: root(x) - target, np.ones(130), **options)
    assert result.success
    np.testing.assert_allclose(result.x, target**2)


@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode])
def test_diffrax(adjoint):
    def misfit(rate, end):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        solution = diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, 1, 0.125, 1.0, rate, adjoint=adjoint(), max_steps=8
        )
        return (solution.ys[-1] - end) ** 2

    for rate in (2.0, 0.5):
        with compilations() as compiled:
            result = jaxtr.minimize(misfit, 1.0, (1 - rate / 8) ** 8)
        assert result.success and result.x == pytest.approx(rate)
    assert not compiled
