"""Derivatives of the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from tests.helpers import rosenbrock, spd_matrix


def through_args(a):
    return jaxtr.minimize(lambda x, a: (x - a**2) ** 2, 0.0, (a,)).x


def closed_over(a):
    return jaxtr.minimize(lambda x: (x - a**2) ** 2, 0.0).x


@pytest.mark.parametrize("solution", [through_args, closed_over])
def test_forward_reverse_and_second_order(solution):
    assert jax.grad(solution)(3.0) == pytest.approx(6)
    assert jax.jacfwd(solution)(3.0) == pytest.approx(6)
    assert jax.hessian(solution)(3.0) == pytest.approx(2)


def test_x_fun_and_aux_under_jit_and_vmap():
    def fun(x, a):
        return jnp.exp(x) - a * x, {"product": a * x, "count": jnp.int32(1)}

    def solved(a):
        result = jaxtr.minimize(fun, a, (a,), has_aux=True, method="lbfgs")
        return jnp.array([result.x, result.fun, result.aux["product"]])

    def closed_form(a):
        return jnp.array([jnp.log(a), a - a * jnp.log(a), a * jnp.log(a)])

    def derivatives(fun):
        both = jax.vmap(lambda a: (jax.jacrev(fun)(a), jax.jacrev(jax.jacrev(fun))(a)))
        return jax.jit(both)(jnp.array([0.5, 3.0]))

    np.testing.assert_allclose(derivatives(solved), derivatives(closed_form), rtol=1e-9)


def test_a_million_variables_in_linear_memory():
    def total(a):
        return jnp.sum(jaxtr.minimize(lambda x: jnp.sum((x - a) ** 2), jnp.zeros_like(a)).x)

    a = jnp.linspace(-1, 1, 10**6)
    compiled = jax.jit(jax.grad(total)).lower(a).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 60 * a.nbytes
    np.testing.assert_allclose(compiled(a), 1)


def test_matrix_free_against_a_dense_solve():
    rng = np.random.default_rng(0)
    units = np.geomspace(1e-4, 1e4, 300)
    matrix, direction = spd_matrix(rng, 300, 1e3), rng.standard_normal(300)

    def solution(b):
        def fun(x):
            return (x / units) @ matrix @ (x / units) / 2 - b @ (x / units)

        return jaxtr.minimize(fun, np.zeros(300)).x / units

    _, tangent = jax.jvp(solution, (np.ones(300),), (direction,))
    np.testing.assert_allclose(tangent, np.linalg.solve(matrix, direction), atol=1e-8)


def test_gradient_of_a_validation_loss_with_respect_to_a_ridge_penalty():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((60, 5))
    labels = np.sign(features @ rng.standard_normal(5) + rng.standard_normal(60))

    def logistic(p, rows):
        return jnp.mean(jnp.logaddexp(0, -labels[rows] * (features[rows] @ p["w"] + p["b"])))

    def training(p, penalty):
        return logistic(p, slice(40)) + penalty * jnp.sum(p["w"] ** 2)

    def validation(penalty):
        fit = jaxtr.minimize(training, {"w": np.zeros(5), "b": 0.0}, (penalty,))
        return logistic(fit.x, slice(40, None))

    both, h = jax.jit(jax.value_and_grad(validation)), 1e-6
    assert both(0.05)[1] == pytest.approx((both(0.05 + h)[0] - both(0.05 - h)[0]) / (2 * h))


def test_a_failed_solve_has_a_nan_derivative_that_a_mask_keeps_out():
    def solution(a, max_steps, weight):
        result = jaxtr.minimize(lambda x: rosenbrock(x - a), [-1.2, 1], max_steps=max_steps)
        return weight * jnp.sum(result.x)

    slope = jax.jit(jax.grad(solution))
    assert slope(1.0, 100, 1.0) == pytest.approx(2)
    assert np.isnan(slope(1.0, 2, 1.0))
    assert slope(1.0, 2, 0.0) == 0


def test_a_singular_hessian_gives_derivatives_of_what_is_determined():
    def weighted(a, weights):
        return weights @ jaxtr.minimize(lambda x: (x[0] + x[1] - a) ** 2, np.zeros(2)).x

    slope = jax.jit(jax.grad(weighted))
    assert slope(1.0, jnp.array([1.0, 1.0])) == pytest.approx(1)
    assert np.isnan(slope(1.0, jnp.array([1.0, 0.0])))


def test_the_start_and_unperturbed_args_contribute_nothing():
    def solution(start, a):
        def fun(x, a, data):
            return (x - a - jnp.sqrt(data)) ** 2

        return jaxtr.minimize(fun, start, (a, np.float64(0))).x

    assert jax.grad(solution, (0, 1))(5.0, 1.0) == pytest.approx((0, 1))
