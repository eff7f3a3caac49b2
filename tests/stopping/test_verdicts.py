"""The verdict and the message on models that people fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import xlogy

import jaxtr
from jaxtr import Status
from tests.stopping import fits, generated
from tests.stopping.fits import DESIGN, RESPONSE, like, work


@pytest.mark.filterwarnings("ignore:The objective is flat")
@pytest.mark.parametrize(("n", "dtype"), [(10, np.float64), (10, np.float32), (300, np.float32)])
def test_each_fit_gets_its_verdict(n, dtype):
    """One test for each size keeps its compiled solve in one process."""
    results = {name: fits.solve(name, n, dtype) for name in fits.FITS}
    flat = {name: np.flatnonzero(result.flat).tolist() for name, result in results.items()}

    for name, most, words in [
        ("scale runs to zero", 3000, "No minimum"),
        ("eight schools", 6000, "No minimum"),
        ("separable", 3000, " away"),
        ("one group separable", 3000, "x[1] runs away"),
        ("baseline separable", 3000, "x[0], x[1] and x[2] run away"),
    ]:
        result = results.pop(name)
        assert not result.success and work(result) <= most and words in result.message, name
    line = results.pop("unix times")
    assert line.fun < 2 if line.success else "Centre" in line.message and "float64" in line.message
    assert line.success or dtype is np.float32

    assert [name for name, result in results.items() if not result.success] == []
    assert (
        flat["distant peak"] == [0, 1, 2]
        and "x[0], x[1] and x[2]" in results["distant peak"].message
    )
    assert flat["step"] == [0] and results["step"].x[0] == 5
    assert flat["ignored direction"] == [0] and abs(results["ignored direction"].x[0]) < 1e-2
    assert flat["NaN Hessian"] == flat["separable, with a weak prior"] == []
    np.testing.assert_allclose(results["NaN Hessian"].x[:3], [100, 2, 1.3], rtol=1e-4)
    assert results["margins"].fun < 1e-9
    loss = jax.jit(jax.value_and_grad(fits.FITS["separable, with a weak prior"][0]))
    peer = scipy.optimize.minimize(loss, np.zeros(4), jac=True, tol=1e-10)
    np.testing.assert_allclose(results["separable, with a weak prior"].x[:4], peer.x, atol=0.02)


def test_a_plain_call_warns_of_flat_variables_by_their_paths():
    def fun(p):
        return fits.squares(fits.step)(jnp.stack([p["edge"], p["heights"][1]]))

    names = r"flat in x\['edge'\] and x\['heights'\]\[0\]"
    with pytest.warns(RuntimeWarning, match=names) as caught:
        result = jaxtr.minimize(fun, {"edge": 5.0, "heights": [0.0, 1.0]})
    assert caught[0].filename == __file__
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(result.flat)) == {
        "edge": True,
        "heights": [True, False],
    }
    assert "status: CONVERGED" in repr(result) and "x['edge']" in repr(result)


def test_a_study_tells_its_kinds_of_end_apart():
    def fun(x, shift):
        return jnp.logaddexp(0, -x[0]) + jnp.where(shift > 0, (x[0] - shift) ** 2, 0) + x[1] ** 2

    study = jaxtr.multistart(fun, np.ones((3, 2)), (np.array([1.0, -1.0, 2.0]),), args_axes=0)
    assert study.results.success.tolist() == [True, False, True]
    assert "2 of 3: Converged." in study.results.message
    assert "1 of 3: No minimum was found: x[0] runs away" in study.results.message


def test_a_line_that_float32_cannot_resolve_is_no_fit():
    result = jaxtr.least_squares(fits.unix_times, np.ones(2, np.float32))
    assert result.fun < 2 if result.success else "Centre" in result.message


@pytest.mark.parametrize("size", [1e-24, 1e24])
def test_residuals_whose_squares_leave_the_range_are_fitted(size):
    def misfit(p, size):
        t = like(p, np.linspace(0, 5, 30))
        return p[0] * jnp.exp(-p[1] * t) - 3 * size * jnp.exp(-0.7 * t)

    result = jaxtr.least_squares(misfit, np.float32([size, 1]), (np.float32(size),))
    assert result.success
    np.testing.assert_allclose(result.x, [3 * size, 0.7], rtol=1e-5)
    # The true cost, and not the magnified one: float32 takes it to zero, or leaves it huge.
    with np.errstate(over="ignore"):
        cost = np.sum(np.square(misfit(result.x, np.float32(size)))) / 2
    assert (result.fun > 1e20) == (cost > 1e20) and (result.fun == 0) == (cost == 0)


def test_a_nan_gradient_ends_the_run_soon_and_is_named():
    result = jaxtr.least_squares(fits.dose_response(0.8), [90, 1, 1.5])
    assert result.status == Status.NON_FINITE and work(result) <= 1000
    assert "The gradient for x[1] is non-finite" in result.message


def test_a_nan_gradient_on_a_bound_is_taken_from_inside():
    def deviance(m, counts, entropy):
        return jnp.sum(m - xlogy(counts, m) + entropy * xlogy(m, m))

    counts = np.array([3.0, 0, 7])
    result = jaxtr.minimize(deviance, np.ones(3), (counts, np.float64(0)), bounds=(0, None))
    assert result.success and result.x[1] == 0
    np.testing.assert_allclose(result.x, counts, rtol=1e-10)
    # Here the gradient just inside points away from the bound on which the run starts.
    result = jaxtr.minimize(deviance, np.zeros(3), (0 * counts, np.float64(1)), bounds=(0, None))
    np.testing.assert_allclose(result.x, np.exp(-2), rtol=1e-10)


def test_a_noisy_likelihood_ends_soon_without_blaming_the_gradient():
    t = np.linspace(0, 5, 60)
    y = np.sin(t) + 0.01 * RESPONSE[:60] / RESPONSE.std()

    def evidence(p):
        signal = jnp.exp(2 * p[0] - like(p, (t[:, None] - t) ** 2 / 2) * jnp.exp(-2 * p[1]))
        root = jnp.linalg.cholesky(signal + jnp.exp(2 * p[2]) * like(p, np.eye(60)))
        white = jax.scipy.linalg.solve_triangular(root, like(p, y), lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    result = jaxtr.minimize(evidence, np.float32([0, 0, -1]))
    assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT) and work(result) < 1000
    assert abs(np.exp(result.x[2]) - 0.01) < 0.003


def ten_bits(array):
    return jax.lax.reduce_precision(array, exponent_bits=8, mantissa_bits=10)


@jax.custom_vjp
def accelerator_product(matrix, vector):
    return ten_bits(matrix) @ ten_bits(vector)


accelerator_product.defvjp(
    lambda matrix, vector: (accelerator_product(matrix, vector), matrix),
    lambda matrix, cotangent: (jnp.zeros_like(matrix), accelerator_product(matrix.T, cotangent)),
)


def rough_fit(w, index):
    design, response, labels = like(w, DESIGN), like(w, RESPONSE), like(w, RESPONSE > 0)
    misfit, rounded = design @ w - response, accelerator_product(design, w)
    losses = [
        lambda: jnp.sum(jnp.abs(misfit)),
        lambda: jnp.sum(misfit**2) / 2 + 20 * jnp.sum(jnp.abs(w)),
        lambda: jnp.sum((rounded - response) ** 2),
        lambda: jnp.sum(jnp.logaddexp(0, rounded) - labels * rounded) + jnp.sum(w**2),
        lambda: jnp.sum(jnp.cosh((rounded - response) / 4)),
    ]
    return jax.lax.switch(index, losses)


def test_kinks_and_rounded_products_end_soon_with_their_remedies():
    results = [
        jaxtr.minimize(rough_fit, np.zeros(40, np.float32), (np.int32(index),))
        for index in range(5)
    ]
    assert max(map(work, results)) <= 3000
    for result in results[:2]:
        assert result.status == Status.STALLED and "Smooth the kink" in result.message
    for result in results[2:]:
        assert result.status == Status.PRECISION_LIMIT
        assert "jax.default_matmul_precision" in result.message
    exact = np.linalg.lstsq(DESIGN, RESPONSE, rcond=None)[0]
    np.testing.assert_allclose(results[2].x, exact, atol=3e-3)


@pytest.mark.parametrize("index", [2, 3, 4])
def test_rounded_products_end_soon_even_where_newtons_method_is_tried(index):
    starts = np.random.default_rng(0).normal(0, 0.1, (40, 40)).astype(np.float32)
    results = [jaxtr.minimize(rough_fit, start, (np.int32(index),)) for start in starts]
    assert max(map(work, results)) <= 3000
    # The losses are convex, so every start leads to the level that a solve from zero reaches.
    lowest = jaxtr.minimize(rough_fit, np.zeros(40, np.float32), (np.int32(index),)).fun
    np.testing.assert_allclose([result.fun for result in results], lowest, rtol=1e-3)


@given(seed=st.integers(0, 999))
def test_a_disguised_minimiser_is_found(seed):
    assert generated.verdict(seed, generated.WITH_MINIMISER, 3, np.float64)[1] == "right"


@pytest.mark.filterwarnings("ignore:The objective is flat")
@pytest.mark.parametrize(("n", "count"), [(3, 150), (40, 40)])
def test_a_disguised_slope_is_no_success(n, count):
    kinds = generated.WITHOUT_MINIMISER
    runs = [generated.verdict(seed, kinds, n, np.float64) for seed in range(count)]
    assert [(seed, name) for seed, (name, word, _) in enumerate(runs) if word != "right"] == []
