"""Invariants over random smooth problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import example, given
from hypothesis import strategies as st

import jaxtr
from tests.helpers import ENGINES

N = 6
seeds = st.integers(0, 2**31)
every_engine = pytest.mark.parametrize("method", ENGINES)


def random_problem(seed, ripple=0.0):
    """Strictly convex without the ripple, so that there is one answer."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((2 * N, N)) * rng.uniform(0.1, 3, (2 * N, 1))
    return 3 * rng.standard_normal(N), (matrix, rng.standard_normal(2 * N), np.float64(ripple))


def smooth(x, data):
    matrix, offset, ripple = data
    r = matrix @ x - offset
    return jnp.sum(jnp.logaddexp(0, r) + 0.01 * r**4 + 0.05 * r**2 + ripple * jnp.cos(2 * r))


def numpy_derivatives(x, data):
    matrix, offset, ripple = data
    r = matrix @ x - offset
    p = scipy.special.expit(r)
    first = p + 0.04 * r**3 + 0.1 * r - 2 * ripple * np.sin(2 * r)
    second = p * (1 - p) + 0.12 * r**2 + 0.1 - 4 * ripple * np.cos(2 * r)
    return matrix.T @ first, matrix.T * second @ matrix


def disguised(x, data, factor, constant, units):
    return factor * (smooth(x / units, data) + constant)


def solve(method, start, data, factor=1.0, constant=0.0, units=1.0, dtype=np.float64):
    units = np.broadcast_to(units, N)
    start, *args = jax.tree.map(dtype, (start * units, data, factor, constant, units))
    result = jaxtr.minimize(disguised, start, tuple(args), method=method)
    return bool(result.success), np.asarray(result.x, float) / units


@every_engine
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@given(
    seed=seeds,
    factor=st.floats(-12, 12),
    constant=st.floats(-1e9, 1e9),
    units=st.lists(st.floats(-6, 6), min_size=N, max_size=N),
)
@example(  # A constant that hides all of f, and a variable that lags behind the others.
    seed=77584,
    factor=0.0,
    constant=65110699.0,
    units=[0.5, 2.416015625, 2.5, 5.330078125, 0.0, -4.59375],
)
def test_units_and_constants_leave_the_answer(
    method, dtype, accuracy, seed, factor, constant, units
):
    start, data = random_problem(seed)
    plain = solve(method, start, data)
    changed = solve(method, start, data, 10**factor, constant, 10 ** np.array(units), dtype)
    assert plain[0] and changed[0]
    np.testing.assert_allclose(changed[1], plain[1], atol=accuracy)


def regrouped(tree, data):
    return smooth(jnp.concatenate([tree["a"][None], tree["b"][0].ravel(), tree["b"][1]]), data)


@every_engine
@given(seed=seeds)
def test_regrouping_leaves_the_answer(method, seed):
    start, data = random_problem(seed)
    tree = {"a": start[0], "b": (start[1:5].reshape(2, 2), start[5:])}
    result = jaxtr.minimize(regrouped, tree, (data,), method=method)
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
    np.testing.assert_allclose(flat, solve(method, start, data)[1], atol=1e-9)


@every_engine
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@given(seed=seeds, ripple=st.floats(0, 3))
def test_success_means_a_local_minimiser(method, dtype, accuracy, seed, ripple):
    start, data = random_problem(seed, ripple)
    success, x = solve(method, start, data, dtype=dtype)
    grad, hessian = numpy_derivatives(x, data)
    assert success and np.linalg.eigvalsh(hessian)[0] > 0
    assert np.abs(np.linalg.solve(hessian, grad)).max() < accuracy


@functools.cache
def batched(method):
    return jax.jit(jax.vmap(lambda x, data: jaxtr.minimize(smooth, x, (data,), method=method)))


@every_engine
@given(seed=seeds)
def test_a_lane_agrees_with_its_solo_solve(method, seed):
    problems = [random_problem(seed + lane) for lane in range(3)]
    result = batched(method)(*jax.tree.map(lambda *leaves: np.stack(leaves), *problems))
    assert result.success.all()
    np.testing.assert_allclose(result.x, [solve(method, *p)[1] for p in problems], atol=1e-9)
