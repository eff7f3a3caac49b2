"""Band matrices and the step that is built on them, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import parts
from jaxtr.algebra import bands
from tests.parts.building import iterate, joined, quadratic_of, split

N, WIDTH, GLOBALS = 23, 3, 2
ORDER = np.random.default_rng(0).permutation(N)
seeds = st.integers(0, 2**32 - 1)


def banded(rng, least, globals=0, width=WIDTH):
    """A random band with a border, whose smallest eigenvalue is `least`."""
    index = np.arange(N)
    inside = (np.abs(index[:, None] - index) <= width) | (
        np.maximum.outer(index, index) >= N - globals
    )
    matrix = rng.normal(size=(N, N)) * inside
    matrix += matrix.T
    return matrix + (least - np.linalg.eigvalsh(matrix)[0]) * np.eye(N)


@jax.jit
def by_band(matrix, v):
    """The solution, the misfit and the inertia, for a matrix whose variables are shuffled."""
    pattern, back = bands.Pattern(WIDTH, GLOBALS, ORDER), np.argsort(ORDER)
    shuffled = matrix[back][:, back]
    band, units, misfit = bands.measure(
        lambda v: split(shuffled @ jnp.concatenate(v)), pattern, split(v)
    )
    factor = bands.factorise(band, jnp.zeros(N))
    return units * bands.solve(factor, units * v), misfit, bands.inertia(factor)


@given(seeds, st.floats(0, 30))
def test_a_definite_system_is_solved_in_any_units(seed, decades):
    rng = np.random.default_rng(seed)
    matrix, v = banded(rng, 1e-3, GLOBALS), rng.normal(size=N)
    units = 10 ** rng.uniform(-decades, decades, N)
    solution, misfit, inertia = by_band(matrix * np.outer(units, units), units * v)
    assert misfit < 1e-14 and inertia == (0, 0)
    assert_allclose(units * solution, np.linalg.solve(matrix, v), rtol=1e-6)


@given(seeds)
def test_the_pivots_tell_an_indefinite_matrix_and_the_misfit_a_wider_one(seed):
    rng = np.random.default_rng(seed)
    v = rng.normal(size=N)
    solution, _, (negative, _) = by_band(banded(rng, -0.01, GLOBALS), v)
    assert negative > 0 and v @ solution > 0
    assert by_band(banded(rng, 1.0, GLOBALS, WIDTH + 1), v)[1] > 1e-3


def test_a_flat_direction_is_counted_and_does_not_spoil_the_solution():
    differences = np.diff(np.eye(N), axis=0)
    matrix = differences.T @ differences
    v = matrix @ np.sin(np.arange(N))
    solution, _, inertia = by_band(matrix, v)
    assert inertia == (0, 1)
    assert_allclose(matrix @ solution, v, atol=1e-12)


@jax.jit
def step_for(matrix, at, radius, escape):
    quadratic = quadratic_of(matrix, at, forcing=jnp.asarray(1e-4))
    return parts.Banded(WIDTH).solve(quadratic, radius, escape)


def best_decrease(matrix, grad, radius):
    values, basis = np.linalg.eigh(matrix)
    along, least = basis.T @ grad, max(-values[0], 0) + 1e-12

    def excess(damping):
        return np.linalg.norm(along / (values + damping)) - radius

    damping = least if excess(least) < 0 else scipy.optimize.brentq(excess, least, 1e9)
    d = -along / (values + damping)
    return -(along @ d + values @ d**2 / 2)


@given(seeds, st.sampled_from([-5, -1e-3, 1e-6, 1]), st.floats(-3, 3), st.sampled_from([WIDTH, N]))
def test_a_step_is_within_the_region_and_gains_what_it_says(seed, least, decades, width):
    rng, radius = np.random.default_rng(seed), 10**decades
    matrix, grad = banded(rng, least, width=width), rng.normal(size=N)
    step = step_for(matrix, iterate(grad), radius, False)
    d = joined(step.vector)
    assert np.linalg.norm(d) == pytest.approx(step.length) and step.length <= radius * (1 + 1e-12)
    assert step.predicted == pytest.approx(-(grad @ d + d @ matrix @ d / 2), rel=1e-6)
    assert step.predicted > (0.6 * best_decrease(matrix, grad, radius) if width == WIDTH else 0)


def test_the_newton_step_takes_the_combs_a_check_and_one_more_product():
    rng = np.random.default_rng(0)
    matrix, grad = banded(rng, 1e-6), rng.normal(size=N)
    step = step_for(matrix, iterate(grad), 1e9, False)
    assert_allclose(joined(step.vector), -np.linalg.solve(matrix, grad), rtol=1e-6)
    assert step.products == 2 * WIDTH + 3
    assert step_for(matrix, iterate(grad), 0.0, False).products == 0


@given(seeds, st.sampled_from([-1, -1e-6, 1e-6, 1]))
def test_a_stationary_point_is_left_only_along_negative_curvature(seed, least):
    matrix = banded(np.random.default_rng(seed), least)
    step = step_for(matrix, iterate(np.zeros(N)), 2.0, True)
    d = joined(step.vector)
    assert np.linalg.norm(d) == pytest.approx(2.0 * (least < 0))
    assert step.predicted == pytest.approx(-d @ matrix @ d / 2, rel=1e-5) and step.predicted >= 0


def test_a_hessian_that_is_not_finite_gives_a_step_down_the_gradient():
    step = step_for(np.full((N, N), np.nan), iterate(np.ones(N)), 2.0, False)
    assert_allclose(joined(step.vector), -2 / np.sqrt(N))


@pytest.mark.parametrize(
    ("bandwidth", "message"),
    [(-1, "integer bandwidth >= 0"), (2.5, "integer bandwidth >= 0"), (10**4, "smaller bandwidth")],
)
def test_a_bad_bandwidth_is_refused(bandwidth, message):
    with pytest.raises(ValueError, match=message):
        method = jaxtr.methods.newton_banded(bandwidth=bandwidth)
        jaxtr.minimize(lambda x: jnp.sum(x**2), np.ones(10**5), method=method)
