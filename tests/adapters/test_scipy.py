import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import jaxtr
from tests.helpers import rosenbrock

X0 = [-1.2, 1.0]


@pytest.fixture(autouse=True)
def without_x64():
    previous = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", previous)


def minimize(fun=rosen, x0=X0, method="auto", **keywords):
    keywords.setdefault("jac", rosen_der if fun is rosen else None)
    return optimize.minimize(fun, x0, method=jaxtr.as_scipy(method), **keywords)


def counted(function, calls):
    return lambda *arguments: (calls.append(arguments), function(*arguments))[1]


def test_numpy_functions_give_a_float64_result_with_true_counts():
    values, grads = [], []
    result = minimize(counted(rosen, values), jac=counted(rosen_der, grads))
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success is True and result.status == 0
    assert (result.nfev, result.njev, result.nhev) == (len(values), len(grads), 0)
    assert type(result.x) is type(values[0][0]) is np.ndarray
    np.testing.assert_allclose(result.x, np.ones(2), rtol=1e-10, strict=True)
    np.testing.assert_array_equal(
        [result.fun, *result.jac], [rosen(result.x), *rosen_der(result.x)]
    )


def test_a_jax_objective_is_differentiated_and_read_afresh_at_each_call():
    data = {}

    def shifted(x, scale):
        return scale * rosenbrock(x - data["shift"])[None]

    for shift in (np.pi, np.e):
        data["shift"] = np.full(2, shift)
        np.testing.assert_allclose(minimize(shifted, args=(2.0,)).x, 1 + shift, rtol=1e-11)


def test_a_corrected_custom_gradient_is_not_mistaken_for_the_old_one():
    def solve(sign):
        square = jax.custom_jvp(lambda x: jnp.sum(x**2))
        square.defjvps(lambda t, _, x: sign * jnp.sum(2 * x * t))
        return minimize(square, method="lbfgs")

    assert [solve(sign).success for sign in (-1, 1)] == [False, True]


def test_jax_functions_with_jac_run_in_float64_too():
    both = jax.jit(jax.value_and_grad(lambda x, a: rosenbrock(x - a)))
    np.testing.assert_allclose(minimize(both, args=0.1, jac=True).x, 1.1, rtol=1e-10)


def test_a_large_problem_keeps_float64_on_every_thread():
    centre, seen = np.linspace(1, 2, 20_000), []
    result = minimize(
        lambda x: np.sum(centre * (x - centre) ** 2),
        np.zeros_like(centre),
        jac=lambda x: 2 * centre * (x - centre),
        callback=seen.append,
        tol=1e-10,
    )
    np.testing.assert_allclose([result.x, seen[-1]], [centre, centre], rtol=1e-10)


@pytest.mark.parametrize(
    "name, function",
    [
        ("hess", rosen_hess),
        ("hess", lambda x: sparse.csr_array(rosen_hess(x))),
        ("hessp", rosen_hess_prod),
    ],
)
def test_second_derivatives_are_used(name, function):
    calls = []
    result = minimize(**{name: counted(function, calls)})
    np.testing.assert_allclose(result.x, 1, rtol=1e-10)
    assert result.nhev == len(calls) > 0
    assert result.nit < minimize().nit


def test_a_newton_method_without_hess_differences_the_gradient():
    result = minimize(method="newton-cg")
    np.testing.assert_allclose(result.x, 1, rtol=1e-9)
    assert result.njev > result.nfev


def test_tol_and_maxiter():
    loose, tight = minimize(tol=1e-2), minimize(tol=1e-2, options={"gtol": 1e-9})
    assert np.abs(tight.jac).max() <= 1e-9 < np.abs(loose.jac).max() <= 1e-2
    for maxiter in (0, 3):
        result = minimize(options={"maxiter": maxiter})
        assert (result.success, result.status, result.nit) == (False, 1, maxiter)
        assert "maxiter" in result.message


def test_both_forms_of_callback():
    points, results = [], []

    def until_third(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    assert minimize(callback=points.append).nit == len(points)
    stopped = minimize(callback=until_third)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 3)
    np.testing.assert_array_equal([result.x for result in results], points[:3])
    assert results[-1].fun == rosen(points[2])


@pytest.mark.parametrize("culprit", ["fun", "callback"])
def test_an_exception_reaches_the_caller_and_ends_the_calls(culprit):
    calls = []

    def fails_later(x):
        calls.append(x)
        return rosen(x) if len(calls) < 4 else {}["missing"]

    with pytest.raises(KeyError, match="missing"):
        minimize(**{culprit: fails_later}, jac=rosen_der)
    assert len(calls) == 4
    assert minimize().success


@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0, None)], optimize.Bounds([-np.inf, 0], [0.5, np.inf])]
)
def test_bounds(bounds):
    calls = []
    result = minimize(counted(rosen, calls), jac=rosen_der, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], rtol=1e-8)
    assert all(x[0] <= 0.5 and x[1] >= 0 for (x,) in calls)


def test_basinhopping_finds_the_global_minimum():
    def wells(x):
        return np.sum(x**2 - 3 * np.cos(3 * x)), 2 * x + 9 * np.sin(3 * x)

    local = {"method": jaxtr.as_scipy(), "jac": True}
    result = optimize.basinhopping(
        wells, [4.0, -4.0], 60, stepsize=2, minimizer_kwargs=local, rng=0
    )
    np.testing.assert_allclose(result.x, 0, atol=1e-8)
    assert result.minimization_failures == 0


@pytest.mark.parametrize(
    "keywords, error, words",
    [
        ({"constraints": {"type": "eq", "fun": np.sum}}, ValueError, "SLSQP"),
        ({"constraints": optimize.LinearConstraint([1, 1], 0, 1)}, ValueError, "SLSQP"),
        ({"options": {"eps": 0.0}}, ValueError, "eps must be a nonzero number"),
        ({"fun": lambda x: (jnp.sum(x), x)}, ValueError, "jac=True"),
        ({"fun": lambda x: x, "jac": rosen_der}, ValueError, "fun must return one real number"),
        ({"jac": lambda x: np.ones(3)}, ValueError, "jac must return 2 real numbers"),
        ({"hess": lambda x: np.eye(3)}, ValueError, r"hess must return shape \(2, 2\)"),
        ({"hess": np.eye(2)}, TypeError, "hess must be a function"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "pair for each of the 2"),
        ({"bounds": [(1, 0)] * 2}, ValueError, "lower"),
        ({"bounds": [(0, 1)] * 2, "method": "newton"}, ValueError, "needs hess or hessp"),
        ({"options": {"maxiter": -1}}, ValueError, "maxiter"),
    ],
)
def test_misuse_names_the_remedy(keywords, error, words):
    with pytest.raises(error, match=words):
        minimize(**keywords)


def test_an_unknown_option_warns_as_in_scipy():
    with pytest.warns(optimize.OptimizeWarning, match="maxcor"):
        assert minimize(options={"maxcor": 5}).success
