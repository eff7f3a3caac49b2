import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxtr
from jaxtr import Status, parts
from tests.api.curves import CLEAN, NOISY, SPOILT, START, by_scipy, decay, linear
from tests.driver.calls import compilations
from tests.helpers import status_of


@pytest.mark.parametrize("method", ["auto", "gauss-newton-cg", "lbfgs"])
@pytest.mark.parametrize("y", [CLEAN, NOISY], ids=["clean", "noisy"])
def test_a_fit_agrees_with_scipy(method, y):
    result, expected = jaxtr.least_squares(decay, START, (y,), method=method), by_scipy(y)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-7)
    np.testing.assert_allclose(result.fun, expected.cost, rtol=1e-10, atol=1e-20)


def test_a_fit_takes_few_evaluations_and_one_jacobian_for_each_iterate():
    cut = jaxtr.least_squares(decay, START, (NOISY,), max_steps=3)
    assert status_of(cut) == Status.STEP_LIMIT
    assert (cut.nfev, cut.nhev) == (4, 3 * (cut.nit + 1))
    assert jaxtr.least_squares(decay, START, (NOISY,)).nfev <= 20


def test_a_start_at_the_solution_succeeds():
    x = jaxtr.least_squares(decay, START, (NOISY,)).x
    again = jaxtr.least_squares(decay, x, (NOISY,))
    assert again.success
    np.testing.assert_allclose(again.x, x, rtol=1e-10)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("f_scale", [0.1, 0.01])
def test_robust_losses_agree_with_scipy(loss, f_scale):
    result = jaxtr.least_squares(decay, START, (SPOILT,), loss=loss, f_scale=f_scale)
    # At the smaller scale Cauchy's loss has several minima, so SciPy must start in the same basin.
    expected = by_scipy(SPOILT, 1.001 * result.x, loss=loss, f_scale=f_scale, max_nfev=10_000)
    assert result.success and result.nfev < 80
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
    np.testing.assert_allclose(result.fun, expected.cost, rtol=1e-10)


def rescaled(p, y, units, size):
    return size * decay(p / units, y)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e6, 1e-6, 1), (1e-8, 1e-8, 1e-8)])
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_units_do_not_matter(dtype, rtol, units, size):
    x0, *args = (np.asarray(a, dtype) for a in (START * units, NOISY, units, size))
    result = jaxtr.least_squares(rescaled, x0, tuple(args))
    assert result.success and result.nfev <= 30
    assert result.x.dtype == result.fun.dtype == dtype
    np.testing.assert_allclose(np.asarray(result.x) / units, by_scipy(NOISY).x, rtol=rtol)


@pytest.mark.standard_promotion
def test_pytrees_complex_numbers_and_aux():
    def residual(p, label):
        misfit = {"z": p["z"] ** 2 - (3 + 4j), "rest": [p["w"] - p["z"].real, None, jnp.zeros(0)]}
        return misfit, {"label": label, "total": p["w"].sum()}

    x0 = {"z": 1 + 1j, "w": np.zeros((2, 2), np.float32), "name": "kept"}
    result = jaxtr.least_squares(residual, x0, ("fit",), has_aux=True, history=3)
    assert result.success and result.history.value.shape == (3,)
    assert (result.x["name"], result.aux["label"], result.x["w"].dtype) == ("kept", "fit", "f4")
    np.testing.assert_allclose([result.x["z"], result.aux["total"]], [2 + 1j, 8], rtol=1e-6)


@pytest.mark.parametrize("shape", [(12, 4), (10, 20)], ids=str)
def test_without_full_rank_x_does_not_wander(shape):
    rng = np.random.default_rng(1)
    matrix, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    matrix[:, 0], matrix[:, 3] = 0, matrix[:, 1] + matrix[:, 2]
    result = jaxtr.least_squares(linear, np.ones(shape[1]), (matrix, b))
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    nearest = 1 + np.linalg.pinv(matrix / norms, rcond=1e-12) @ (b - matrix.sum(1)) / norms
    assert result.success and result.x[0] == 1
    np.testing.assert_allclose(result.x[1:], nearest[1:], atol=1e-4)


def test_it_leaves_a_saddle_point_where_the_jacobian_is_zero():
    result = jaxtr.least_squares(lambda p: p[0] * p[1] - 2, [0.0, 0.0])
    assert result.success
    np.testing.assert_allclose(result.x.prod(), 2)


def test_large_residuals_do_not_slow_it_to_a_crawl():
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = jaxtr.least_squares(brown_dennis, [25.0, 5.0, -5.0, -1.0])
    assert result.success and result.nfev < 100
    np.testing.assert_allclose(2 * result.fun, 85822.2, rtol=1e-6)


def test_a_large_problem_is_solved_without_its_jacobian():
    def broyden(x):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    result = jaxtr.least_squares(broyden, -np.ones(20_000))
    assert result.success and 0 < result.nhev < 1000
    assert np.abs(broyden(result.x)).max() < 1e-10


def test_a_residual_with_reverse_mode_only():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    def residual(x):
        return square(x) - jnp.array([3.0, 5.0])

    np.testing.assert_allclose(jaxtr.least_squares(residual, 1.0).x, 2)
    with pytest.raises(ValueError, match="forward-mode"):
        jaxtr.least_squares(residual, 1.0, method="gauss-newton-cg")


def test_statuses():
    failed = jaxtr.least_squares(decay, START, (NOISY * np.nan,))
    assert status_of(failed) == Status.NON_FINITE
    np.testing.assert_array_equal(failed.x, START)

    def halt(state):
        return state.nit >= halt.after

    def attempt(after):
        halt.after = after
        return jaxtr.least_squares(decay, START, (NOISY,), gtol=0.0, callback=halt)

    assert (status_of(attempt(2)), attempt(2).nit) == (Status.CALLBACK, 2)
    assert status_of(attempt(10**6)) == Status.PRECISION_LIMIT


def test_a_wrong_derivative_stalls():
    @jax.custom_jvp
    def backwards(x):
        return x

    backwards.defjvp(lambda primals, tangents: (primals[0], -tangents[0]))
    result = jaxtr.least_squares(backwards, 1.0)
    assert status_of(result) == Status.STALLED and result.fun <= 0.5


def test_vmap_keeps_a_bad_lane_to_itself():
    fit = jax.jit(jax.vmap(lambda y: jaxtr.least_squares(decay, START, (y,))))
    results = fit(np.stack([NOISY, NOISY * np.nan, SPOILT]))
    assert results.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    np.testing.assert_allclose(results.x[::2], [by_scipy(NOISY).x, by_scipy(SPOILT).x], rtol=1e-6)


def test_derivatives_by_the_data_and_the_scale_match_differences():
    def solution(theta):
        y = SPOILT + theta[0] * CLEAN**2
        return jaxtr.least_squares(decay, START, (y,), loss="soft_l1", f_scale=theta[1]).x

    theta, h = np.array([0.0, 0.2]), 1e-5
    differences = [(solution(theta + e) - solution(theta - e)) / (2 * h) for e in h * np.eye(2)]
    found = jax.jit(jax.jacrev(solution))(theta)
    np.testing.assert_allclose(found.T, differences, rtol=1e-5)


def test_new_data_and_scales_do_not_compile_again():
    def residual(x, y):
        return x - y

    for y, scale in ((NOISY, 1.0), (CLEAN, 2)):
        with compilations() as compiled:
            result = jaxtr.least_squares(residual, 0.0, (y,), loss="huber", f_scale=scale)
        root = scipy.optimize.brentq(lambda x, y, c: np.clip(x - y, -c, c).sum(), 0, 3, (y, scale))
        np.testing.assert_allclose(result.x, root)
    assert not compiled


def test_sum_of_squares_gives_other_drivers_the_gauss_newton_method():
    keywords = {"loss": "huber", "f_scale": 0.1}
    cost = jaxtr.sum_of_squares(decay, **keywords)
    study = jaxtr.multistart(cost, START[None], (np.stack([NOISY, SPOILT]),), args_axes=(0,))
    found = jax.tree.map(lambda rows: rows[1], study.results)
    expected = jaxtr.least_squares(decay, START, (SPOILT,), **keywords)
    assert (found.nfev, found.nhev) == (expected.nfev, expected.nhev)
    np.testing.assert_allclose(cost(found.x, SPOILT), by_scipy(SPOILT, **keywords).cost)
    with pytest.raises(ValueError, match="Did you mean 'gauss-newton'"):
        jaxtr.least_squares(decay, START, (SPOILT,), method="gaussnewton")


def method_with(model, subproblem):
    return jaxtr.TrustRegion(model, subproblem, parts.Monotone(), parts.ScaleFree())


def test_the_model_combines_with_another_subproblem():
    method = method_with(parts.GaussNewton(), parts.Steihaug())
    result = jaxtr.least_squares(decay, START, (NOISY,), method=method)
    np.testing.assert_allclose(result.x, by_scipy(NOISY).x, rtol=1e-7)
    with pytest.raises(TypeError, match="needs residuals"):
        jaxtr.minimize(jnp.sum, START, method=method)


@pytest.mark.parametrize(
    ("residual", "keywords", "message"),
    [
        (jnp.sin, {"loss": "hubert"}, "The losses: 'linear', 'huber'"),
        (jnp.sin, {"f_scale": 0}, "f_scale"),
        (jnp.sin, {"f_scale": np.ones(2)}, "f_scale"),
        (jnp.sin, {"has_aux": True}, "pair"),
        (jnp.sin, {"method": method_with(parts.LBFGS(), parts.LevenbergMarquardt())}, "factorised"),
        (jnp.sin, {"method": method_with(parts.GaussNewton(max_entries=8), parts.Exact())}, "-cg"),
        (lambda x: None, {}, "no residuals"),
        (lambda x: (x, "note"), {}, "has_aux=True"),
        (lambda x: np.sin(x), {}, "jax.numpy"),
    ],
)
def test_misuse_names_its_remedy(residual, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxtr.least_squares(residual, START, **keywords)
