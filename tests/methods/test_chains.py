"""Stiff chains through each entry point, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxtr
from benchmarks.measuring import peak_bytes
from jaxtr import methods
from tests.helpers import rosenbrock

T, STIFFNESS = 400, 1e7
RNG = np.random.default_rng(0)
DATA = np.sin(np.linspace(0, 9, T)) + 0.3 * RNG.normal(size=T)
FEATURE = RNG.normal(size=T)
CURVATURE = np.diff(np.eye(T), 2, axis=0)


def smoothed(data, stiffness=STIFFNESS):
    return np.linalg.solve(np.eye(T) + stiffness * CURVATURE.T @ CURVATURE, data)


def misfits(x, data, stiffness=STIFFNESS):
    return x - data, stiffness**0.5 * jnp.diff(x, 2)


def smoother(x, data, stiffness=STIFFNESS):
    return sum(jnp.sum(each**2) for each in misfits(x, data, stiffness)) / 2


def work(result):
    return result.nfev + result.nhev


def test_the_default_solves_two_series_with_a_global_parameter():
    def loss(x, stiffness):
        first = smoother(x["level"], DATA - x["slope"] * FEATURE, stiffness)
        return first + smoother(x["echo"], x["level"], stiffness)

    def dense_solution(stiffness):
        one, rough, none = np.eye(T), stiffness**0.5 * CURVATURE, np.zeros((T - 2, T))
        design = np.block([[0 * one, one], [none, rough], [one, -one], [rough, none]])
        feature, data = (np.pad(column, (0, len(design) - T)) for column in (FEATURE, DATA))
        return np.linalg.lstsq(np.column_stack([design, feature]), data)[0]

    x0 = {"echo": np.zeros(T), "level": np.zeros(T), "slope": 0.0}
    # At the lower stiffness, quasi-Newton would go on steadily for thousands of steps.
    for stiffness in (STIFFNESS, 1e4):
        result = jaxtr.minimize(loss, x0, np.float64(stiffness))
        assert result.success and work(result) < 2000
        assert_allclose(np.hstack(jax.tree.leaves(result.x)), dense_solution(stiffness), atol=1e-7)


def test_least_squares_and_its_derivative_use_the_band():
    def total(data):
        result = jaxtr.least_squares(misfits, np.zeros(T), data)
        return FEATURE @ result.x, result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(DATA)
    assert result.success and work(result) < 500
    assert_allclose(result.x, smoothed(DATA), atol=1e-7)
    assert_allclose(gradient, smoothed(FEATURE), atol=1e-7)


def test_the_derivative_is_right_where_conjugate_gradients_alone_give_up():
    """A beam clamped at one end. Under a load at the other, its deflection is a double sum."""
    n = 3000

    def energy(x, load):
        return jnp.sum(jnp.diff(jnp.pad(x, (2, 0)), 2) ** 2) / 2 - load * x[-1]

    def shape(load):
        return jaxtr.minimize(energy, np.zeros(n), load, method="lbfgs", gtol=1.0).x

    expected = np.cumsum(np.cumsum(np.arange(n, 0, -1.0)))
    assert_allclose(jax.jit(jax.jacfwd(shape))(0.0), expected, rtol=1e-4)


def test_a_wrong_bandwidth_costs_only_time_and_bounds_hold_under_vmap():
    def solve(floor):
        method = methods.newton_banded(bandwidth=1)
        return jaxtr.minimize(
            smoother, np.ones(T), (DATA, 100.0), method=method, bounds=(floor, None)
        )

    results = jax.vmap(solve)(np.array([-9.0, -0.5]))
    free, floored = np.asarray(results.x)
    assert results.success.all()
    assert_allclose(free, smoothed(DATA, 100.0), atol=1e-7)
    # The problem is convex, so the optimality conditions single out its solution.
    grad = floored - DATA + 100 * CURVATURE.T @ (CURVATURE @ floored)
    assert floored.min() == -0.5
    assert_allclose(np.minimum(floored + 0.5, grad), 0, atol=1e-9)


def test_a_chain_leaves_its_saddle_point_in_float32_and_exports():
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2) + 1e4 * jnp.sum(jnp.diff(x) ** 2)

    def solve(x):
        result = jaxtr.minimize(wells, x, method="newton-banded")
        return result.x, result.success, work(result)

    x0 = np.zeros(T, np.float32)
    x, success, spent = jax.export.export(jax.jit(solve))(x0).call(x0)
    assert success and spent < 500 and x.dtype == np.float32
    assert_allclose(np.abs(x), 1, rtol=1e-4)


def test_without_a_band_the_program_is_that_of_newton_cg():
    def lines(method):
        solve = jax.jit(
            lambda x: jaxtr.minimize(lambda x: rosenbrock(jnp.cumsum(x)), x, method=method)
        )
        return solve.lower(DATA).as_text().count("\n")

    assert lines("newton-banded") == lines("newton-cg")


def test_memory_is_a_few_vectors_for_each_diagonal():
    n, method = 10**6, methods.newton_banded(bandwidth=10)
    solve = jax.jit(lambda x: jaxtr.minimize(rosenbrock, x, method=method, gtol=1e-6))
    compiled = solve.lower(jax.ShapeDtypeStruct((n,), float)).compile()
    assert peak_bytes(compiled) / (8 * n) < 30 + 5 * 10


def test_held_entries_leave_a_band_and_its_products_keep_to_the_limit():
    def solve(limit):
        options = {"method": "newton-banded", "wrt": inner, "max_evaluations": limit}
        return jaxtr.minimize(smoother, np.zeros(T), DATA, **options)

    inner = np.arange(T) % (T - 1) > 0
    result, hessian = solve(500), np.eye(T) + STIFFNESS * CURVATURE.T @ CURVATURE
    assert result.success
    assert_allclose(result.x[1:-1], np.linalg.solve(hessian[1:-1, 1:-1], DATA[1:-1]), atol=1e-7)
    for limit in range(2, 20):
        assert work(solve(limit)) <= limit
