"""Fits with sparse Jacobians, against dense linear algebra and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxtr
from benchmarks.large_fits.sparse_problems import PROBLEMS
from tests.driver.calls import compilations

N = 240
RNG = np.random.default_rng(0)
WEIGHTS, SEEN = 10 ** RNG.uniform(-2, 2, N + 39), RNG.normal(size=N + 39)
SPARSE = "gauss-newton-sparse"


def edges(seed):
    """A path through all nodes, and some shortcuts."""
    rng = np.random.default_rng(seed)
    path, start = rng.permutation(N), rng.integers(N, size=40)
    return np.append(path[1:], start), np.append(path[:-1], (start + rng.integers(1, N, 40)) % N)


A, B = edges(0)


def levels(x, a=A, b=B, seen=SEEN):
    """Only differences count, so the gauge is free."""
    return WEIGHTS * (x[a] - x[b] - seen)


def centred(x, *args):
    return levels(x, *args), jnp.sum(x)


def design(a=A, b=B):
    return WEIGHTS[:, None] * (np.eye(N)[a] - np.eye(N)[b])


def solution(a=A, b=B):
    return np.linalg.lstsq(design(a, b), WEIGHTS * SEEN)[0]


def test_other_indices_give_another_pattern_and_no_other_program():
    for seed in (0, 1):
        with compilations() as compiled:
            result = jaxtr.least_squares(centred, np.ones(N), edges(seed))
        assert result.success and result.nhev < 400  # Conjugate gradients take many thousands.
        assert_allclose(result.x, solution(*edges(seed)), atol=1e-8)
    assert not compiled
    cut = jaxtr.least_squares(centred, np.ones(N), (A, B), max_evaluations=20)
    assert cut.nfev + cut.nhev <= 20


def test_a_free_gauge_does_not_drift_and_the_solution_is_differentiated():
    method = jaxtr.methods.gauss_newton_sparse(initial_radius=1e3)

    def height(seen):
        result = jaxtr.least_squares(lambda x: levels(x, seen=seen), np.ones(N), method=method)
        return result.x[0] - result.x[1], result

    gradient, result = jax.jit(jax.grad(height, has_aux=True))(SEEN)
    assert result.success and result.nhev < 400
    assert_allclose(result.x - result.x.mean(), solution(), atol=1e-8)
    # The shortest step, in the norms of J's columns.
    assert abs(np.average(result.x - 1, weights=np.sum(design() ** 2, axis=0))) < 1e-3
    inverse = np.linalg.pinv(design(), 1e-12) * WEIGHTS[None, :]
    assert_allclose(gradient, inverse[0] - inverse[1], atol=1e-7)


def test_only_the_named_method_calls_the_host_under_a_transformation():
    def program(method, a):
        loss = jaxtr.sum_of_squares(levels)
        return str(jax.make_jaxpr(lambda a: jaxtr.init(loss, np.ones(N), a, method=method))(a))

    assert "callback" not in program("auto", ())
    assert "callback" in program(SPARSE, ())
    with pytest.warns(UserWarning, match="must be concrete"):
        assert "callback" not in program(SPARSE, (A, B))


def test_a_misread_pattern_costs_only_time():
    @jax.custom_jvp
    def mixed(x):  # Its program hides the dependence that its rule shows.
        return x + jax.lax.stop_gradient(0.9 * x[::-1])

    mixed.defjvp(lambda x, dx: (mixed(*x), dx[0] + 0.9 * dx[0][::-1]))
    result = jaxtr.least_squares(lambda x: mixed(x) - SEEN[:N], np.zeros(N))
    assert result.success
    assert_allclose(result.x, np.linalg.solve(np.eye(N) + 0.9 * np.eye(N)[::-1], SEEN[:N]), 1e-7)


def test_a_robust_loss_bounds_and_held_variables_agree_with_scipy():
    fit = PROBLEMS["global fit"][0](80)
    outliers = 2.0 * (np.arange(fit.pattern.shape[0]) % 37 == 0)
    start, upper = np.append([2.9, 0.4], fit.start[2:]), np.append([9, 9], np.tile([2.5, 9, 9], 80))
    varies, options = np.arange(start.size) != 1, {"loss": "soft_l1", "f_scale": 0.1}

    def residual(x):
        return fit.residual(x) - outliers

    result = jaxtr.least_squares(residual, start, wrt=varies, bounds=(None, upper), **options)
    assert result.success and result.nhev < 1500 and result.x[1] == 0.4
    reduced = jax.jit(lambda x: residual(jnp.insert(x, 1, 0.4)))
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    peer = scipy.optimize.least_squares(
        lambda x: np.array(reduced(x)),
        np.array(result.x)[varies] * 0.999,
        jax.jit(jax.jacfwd(reduced)),
        (-np.inf, upper[varies]),
        max_nfev=40,
        **tight,
        **options,
    )
    assert result.fun <= peer.cost * (1 + 1e-12) and np.any(result.x == upper)
    assert_allclose(result.x[varies], peer.x, atol=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_benchmarks_problems_end_at_stationary_points(name):
    make, usual = PROBLEMS[name]
    fit = make(usual // 7)
    result = jaxtr.least_squares(fit.residual, fit.start)
    assert result.success and result.nhev < 600
    jacobian, r = np.array(jax.jacfwd(fit.residual)(result.x)), np.array(fit.residual(result.x))
    assert not np.any(jacobian[fit.pattern.toarray() == 0])
    assert np.abs(r @ jacobian / np.linalg.norm(jacobian, axis=0)).max() < 1e-8 * np.linalg.norm(r)


def test_an_anchor_at_zero_does_not_keep_the_run_from_resting():
    fit = PROBLEMS["pose graph"][0](1750)
    result = jaxtr.least_squares(fit.residual, fit.start)
    assert result.success and result.nhev <= 100  # Ten trials.


def test_float32_and_a_run_that_goes_on_under_jit():
    loss = jaxtr.sum_of_squares(lambda x: (x[A] - x[B] - np.float32(SEEN), x[0]))
    state = jaxtr.run(loss, jaxtr.init(loss, np.ones(N, np.float32)), max_steps=3)
    expected = np.linalg.lstsq(design() / WEIGHTS[:, None], SEEN)[0]
    for run in (
        jaxtr.run,
        lambda loss, state: jax.jit(lambda state: jaxtr.run(loss, state))(state),
    ):
        assert_allclose(run(loss, state).x, expected - expected[0], atol=2e-3)


def test_errors_come_from_the_sparse_factors(monkeypatch):
    monkeypatch.setattr("jaxtr.sensitivity.covariance.MAX_ENTRIES", N * N)  # Too few for J.
    x, inverse = solution(), np.linalg.pinv(design(), 1e-12) @ np.linalg.pinv(design(), 1e-12).T
    variance = np.sum(levels(x) ** 2) / (len(SEEN) - (N - 1))
    expected = variance * (inverse + 1 / N**2)
    assert_allclose(jaxtr.covariance(centred, x), expected, atol=1e-6 * expected.max())
    assert_allclose(jaxtr.standard_errors(centred, x), np.sqrt(np.diag(expected)), rtol=1e-6)

    errors = jaxtr.standard_errors(levels, x, of=lambda x: [x[0], x[0] - x[1]])
    assert_allclose(
        errors, [np.inf, np.sqrt(expected[0, 0] - 2 * expected[0, 1] + expected[1, 1])], 1e-6
    )


def test_errors_that_the_normal_equations_cannot_resolve_come_from_the_svd():
    def barely_fixed(x):
        return x[A] - x[B] - SEEN, 1e-7 * x[0]

    errors = jaxtr.standard_errors(barely_fixed, np.zeros(N), absolute_sigma=True)
    assert_allclose(errors, 1e7, rtol=1e-4)
