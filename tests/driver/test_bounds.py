import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxtr
from jaxtr import Status
from tests.helpers import ENGINES, PRESETS, rosenbrock, rosenbrock_start, spd_matrix, status_of


def quadratic(x, matrix, centre):
    return (x - centre) @ matrix @ (x - centre) / 2


@pytest.mark.parametrize("method", ENGINES)
def test_objective_is_never_evaluated_outside(method):
    seen = []

    def fun(v):
        jax.debug.callback(lambda v: seen.append(np.array(v)), v)
        return v[0] ** 1.5 + v[0] + (v[1] - 2) ** 2

    for start in ([0.5, 1.0], [7.0, -3.0]):
        result = jaxtr.minimize(fun, start, method=method, bounds=(0, 1))
        assert result.success
        assert result.x.tolist() == [0, 1]
    jax.effects_barrier()
    assert np.min(seen) >= 0 and np.max(seen) <= 1


@pytest.mark.parametrize(("method", "n"), [*((m, 8) for m in ENGINES), ("auto", 40)])
@given(seed=st.integers(0, 2**31))
def test_boxed_quadratics_match_an_active_set_solver(method, n, seed):
    rng = np.random.default_rng(seed)
    matrix, centre = spd_matrix(rng, n, 1e3), 2 * rng.standard_normal(n)
    lower, upper = -rng.uniform(0, 2, n), rng.uniform(0, 2, n)
    lower[0], upper[1] = -np.inf, np.inf
    root = np.linalg.cholesky(matrix).T
    truth = scipy.optimize.lsq_linear(root, root @ centre, (lower, upper), "bvls", tol=1e-14)

    start = 3 * rng.standard_normal(n)
    result = jaxtr.minimize(
        quadratic, start, (matrix, centre), method=method, bounds=(lower, upper)
    )
    x = np.asarray(result.x)
    assert result.success
    np.testing.assert_allclose(x, truth.x, atol=1e-7)
    np.testing.assert_array_equal(x == lower, truth.active_mask < 0)
    np.testing.assert_array_equal(x == upper, truth.active_mask > 0)


@pytest.mark.parametrize("method", ENGINES)
def test_float32_under_vmap_with_equal_bounds(method):
    def solve(lower, upper):
        start = rosenbrock_start(2, np.float32)
        return jaxtr.minimize(rosenbrock, start, method=method, bounds=(lower, upper))

    lower = np.array([[-2, -2], [0.3, -2], [-2, -2], [1, 1]], np.float32)
    upper = np.array([[0.5, 2], [0.3, 2], [np.inf, np.inf], [0, 0]], np.float32)
    result = jax.jit(jax.vmap(solve))(lower, upper)
    assert result.status.tolist() == [0, 0, 0, Status.NON_FINITE]
    assert result.x[0, 0] == 0.5 and result.x[1, 0] == np.float32(0.3)
    np.testing.assert_allclose(result.x[:3], [[0.5, 0.25], [0.3, 0.09], [1, 1]], atol=1e-4)


def test_pytree_bounds_and_gtol_on_the_projected_gradient():
    def fun(p):
        return jnp.sum((p["w"] - 2) ** 2) + jnp.sqrt(p["b"]) + (p["c"] + 1) ** 2

    start = {"w": np.zeros(2), "b": 1.0, "c": 0.0}
    bounds = ({"w": None, "b": 0, "c": None}, {"w": [1, None], "b": 5, "c": None})
    result = jaxtr.minimize(fun, start, bounds=bounds, gtol=1e-9)
    assert result.success and result.x["b"] == 0 and result.grad["w"][0] == -2
    np.testing.assert_allclose([*result.x["w"], result.x["c"]], [1, 2, -1], atol=1e-9)


def signed_power(x, sign, power):
    return sign * jnp.sum(x**power)


@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_leaves_a_maximum_that_lies_on_a_bound(gtol):
    for bounds, answer in (((0, 1), 1), ((-1, 0), -1)):
        result = jaxtr.minimize(signed_power, np.zeros(2), (-1, 2), bounds=bounds, gtol=gtol)
        assert result.success and result.x.tolist() == [answer] * 2


def test_statuses():
    def solve(start, upper, max_steps=None):
        bounds = (0, upper)
        return jaxtr.minimize(signed_power, start, (-1, 2), bounds=bounds, max_steps=max_steps)

    assert status_of(solve(np.ones(2), np.inf)) == Status.UNBOUNDED
    assert status_of(solve(np.full(2, np.nan), 1)) == Status.NON_FINITE
    assert status_of(solve(np.ones(2), 1e9, max_steps=1)) == Status.STEP_LIMIT


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_derivatives_respect_the_active_set(transform):
    def solve(theta):
        a, cap = theta

        def fun(v):
            return (v[0] - a) ** 2 + (v[1] - a * v[0]) ** 2

        result = jaxtr.minimize(fun, np.zeros(2), bounds=(None, [cap, None]))
        return jnp.array([*result.x, result.fun, result.grad[0]])

    def closed_form(theta):
        x = jnp.minimum(*theta)
        return jnp.array([x, theta[0] * x, (x - theta[0]) ** 2, 2 * (x - theta[0])])

    derivative = jax.jit(transform(solve))
    for theta in (jnp.array([3.0, 1.0]), jnp.array([3.0, 5.0])):
        np.testing.assert_allclose(derivative(theta), transform(closed_form)(theta), atol=1e-9)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "lower bound lies above"),
        ((np.nan, 0), "NaN"),
        ([(0, 1)] * 3, "3 .min, max. pairs for 2 variables"),
        ((np.zeros(3), 1), "do not fit x0"),
        (({"x": 0}, 1), "do not fit x0"),
        (1.0, r"tuple \(lower, upper\)"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        jaxtr.minimize(rosenbrock, np.zeros(2), bounds=bounds)


@pytest.mark.parametrize("method", sorted(set(PRESETS) - {"auto", "newton-banded", *ENGINES}))
def test_the_papers_presets_say_that_they_have_no_bounds(method):
    with pytest.raises(ValueError, match="does not support bounds.*'auto'"):
        jaxtr.minimize(rosenbrock, np.zeros(2), method=method, bounds=(0, 1))
