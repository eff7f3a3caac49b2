"""The default's opening, its memory, and the presets' first radius."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from benchmarks.measuring import peak_bytes
from jaxtr import Status, methods
from tests.helpers import rosenbrock, rosenbrock_start, spd_matrix

OURS = ["auto", "bfgs", "lbfgs", "newton", "newton_cg", "gauss_newton", "gauss_newton_cg"]


def test_the_first_step_is_short_and_down_the_gradient():
    x0 = np.array([3.0, 4.0])
    state = jaxtr.step(rosenbrock, jaxtr.init(rosenbrock, x0))
    grad = scipy.optimize.rosen_der(x0)
    np.testing.assert_allclose(state.x, x0 - 0.5 * grad / np.linalg.norm(grad))


def test_runs_stay_in_the_basins_of_their_starts():
    def egg_box(x):
        return jnp.sum(x**2 / 100 - jnp.cos(2 * x))

    rng = np.random.default_rng(0)
    wells = np.pi * rng.integers(-2, 3, (200, 3))
    study = jaxtr.multistart(egg_box, wells + rng.uniform(-1.1, 1.1, wells.shape))
    assert study.results.success.all()
    assert np.mean(np.abs(study.results.x - wells).max(axis=1) < 0.1) > 0.95


@pytest.mark.parametrize("size", [1e-12, 1e-3, 1e9])
def test_a_start_of_the_wrong_size_costs_few_steps(size):
    result = jaxtr.minimize(lambda x: jnp.sum((x - 5) ** 2), np.full(3, size), gtol=1e-6)
    assert result.success and result.nfev <= 20


@pytest.mark.parametrize("name", OURS)
def test_the_first_radius_can_be_set(name):
    preset, fun = getattr(methods, name), jaxtr.sum_of_squares(lambda x: x - 9)
    state = jaxtr.init(fun, np.ones(2), method=preset(initial_radius=0.01))
    assert state.radius == 0.01
    with pytest.raises(ValueError, match=r"\(0, inf\), got -1"):
        jaxtr.minimize(fun, np.ones(2), method=preset(initial_radius=-1))


def regression(x, features):
    return jnp.sum((features @ x - 1) ** 2) + jnp.sum(x**2)


@pytest.mark.parametrize(
    ("n", "rows", "pairs"),
    [
        (2, 10**5, 10),
        (30, 999, 40),
        (500, 1, 10),
        (500, 999, 40),
        (10**4, 999, 10),
        (10**5, 999, 7),
    ],
)
def test_memory_follows_the_cost_of_the_objective(n, rows, pairs):
    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((n,), (rows, n)))
    state = jax.eval_shape(lambda x, features: jaxtr.init(regression, x, (features,)), *shapes)
    assert state.model[0].s[0].shape == (pairs, n)


def test_a_run_keeps_its_memory_when_the_data_grow():
    features = np.random.default_rng(0).standard_normal((999, 300))
    state = jaxtr.init(regression, np.zeros(300), (features[:1],))
    state = jaxtr.run(regression, state, (features,))
    expected = np.linalg.solve(features.T @ features + np.eye(300), features.sum(axis=0))
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(state.x, expected, atol=1e-10)


def test_bfgs_solves_an_ill_conditioned_problem_that_limited_memory_cannot():
    matrix = spd_matrix(np.random.default_rng(0), 50, 1e8)

    def fun(x):
        return (x - 1) @ matrix @ (x - 1)

    dense, limited = (
        jaxtr.minimize(fun, np.zeros(50), method=name, max_steps=1000) for name in ("bfgs", "lbfgs")
    )
    assert dense.success and dense.nhev == 0 and not limited.success
    np.testing.assert_allclose(dense.x, 1, rtol=1e-7)
    assert jaxtr.minimize(rosenbrock, rosenbrock_start(4), method="bfgs").success


@pytest.mark.parametrize(
    "test",
    [
        {"stop": lambda state: state.grad_norm < 1e-6},
        pytest.param({}, marks=pytest.mark.xfail(strict=True, reason="The verdict holds 27 more.")),
    ],
    ids=["stop", "default"],
)
def test_a_large_solve_holds_at_most_34_vectors(test):
    n = 10**6
    solve = jax.jit(lambda x: jaxtr.minimize(rosenbrock, x, **test))
    compiled = solve.lower(jax.ShapeDtypeStruct((n,), float)).compile()
    assert peak_bytes(compiled) / (8 * n) < 34.5  # The stop test also holds a byte for each entry.


def test_a_small_cheap_problem_gets_a_dense_matrix():
    assert jax.eval_shape(lambda: jaxtr.init(rosenbrock, np.zeros(10))).model[0].matrix.ndim == 2
