import functools
import multiprocessing
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import jaxtr
from tests.helpers import rosenbrock

X0 = [-1.2, 1.0]
SOLVER = jaxtr.as_scipy()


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
        ({"constraints": {"type": "equal", "fun": np.sum}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": optimize.LinearConstraint([1, 1], 0, 1, True)}, ValueError, "keep_feas"),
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


def test_limits_as_scipy_takes_them():
    assert minimize(options={"maxiter": 100.1}).success
    reference = optimize.minimize(rosen, X0, jac=rosen_der, options={"maxiter": 3.5})
    assert minimize(options={"maxiter": np.float64(3.5)}).nit == reference.nit == 4
    for name in ("maxfun", "maxfev"):
        calls = []
        result = minimize(counted(rosen, calls), jac=rosen_der, options={name: 7.0})
        assert (result.status, result.nfev, len(calls)) == (1, 7, 7)
    late = minimize(options={"max_time": 0})
    assert (late.status, late.nfev) == (1, 1)


def test_ftol_ends_a_run_that_gains_little():
    def slow(x):
        return np.sum(x**8), 8 * x**7

    early, full = (minimize(slow, jac=True, options={"ftol": ftol}) for ftol in (1e-6, 0))
    assert minimize(slow, jac=True, options={"ftol": -1}).nit == full.nit
    assert early.success and early.nit < full.nit
    assert early.fun < 1e-6 * slow(np.array(X0))[0]


def test_return_all_and_disp(capsys):
    seen, options = [], {"return_all": True, "disp": True, "maxiter": 5}
    with pytest.warns(optimize.OptimizeWarning, match="maxiter") as caught:
        result = minimize(callback=seen.append, options=options)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(result.allvecs, [X0, *seen])
    assert len(seen) == 5 and "nit: 5" in capsys.readouterr().out


@pytest.mark.parametrize("hess", ["2-point", optimize.BFGS()])
def test_a_request_to_estimate_the_hessian_is_left_to_the_method(hess):
    np.testing.assert_array_equal(minimize(hess=hess).x, minimize().x)


def test_hess_inv_serves_code_written_for_bfgs_or_lbfgsb():
    for scale in (1e-6, 1e6):
        operator = minimize(
            lambda x, a: a * rosen(x), jac=lambda x, a: a * rosen_der(x), args=scale
        ).hess_inv
        exact = np.linalg.inv(scale * rosen_hess(np.ones(2)))
        np.testing.assert_allclose(operator.todense(), exact, rtol=0.02)
        np.testing.assert_allclose(operator @ [1, 2], operator.todense() @ [1, 2])
        np.testing.assert_array_equal(np.diag(operator), operator.todense().diagonal())
    np.testing.assert_array_equal(minimize(options={"maxiter": 0}).hess_inv.todense(), np.eye(2))


def test_the_solver_and_its_result_can_be_pickled():
    for method in ("auto", jaxtr.methods.auto()):
        solver = pickle.loads(pickle.dumps(jaxtr.as_scipy(method)))
        assert solver.args == (method,)
    result = optimize.minimize(rosen, X0, jac=rosen_der, method=pickle.loads(pickle.dumps(SOLVER)))
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.x, minimize().x)
    np.testing.assert_array_equal(copy.hess_inv @ [1, 2], result.hess_inv @ [1, 2])


def test_a_process_pool():
    solve = functools.partial(optimize.minimize, rosen, jac=rosen_der, method=SOLVER)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(solve, [X0, [2.0, 2.0]]))
    np.testing.assert_allclose([result.x for result in results], 1, rtol=1e-9)


def test_every_function_runs_in_the_callers_context():
    local, seen = threading.local(), {}
    local.mark, smallest = "caller's", np.array([5e-324])

    def watched(name, function):
        def call(*arguments):
            context = (
                getattr(local, "mark", None),
                np.geterr()["divide"],
                (smallest * 2).tobytes(),
            )
            seen.setdefault(name, set()).add(context)
            return function(*arguments)

        return call

    functions = {"fun": rosen, "jac": rosen_der, "callback": len}
    with np.errstate(divide="raise"):
        for more in ({}, {"hess": rosen_hess}, {"hessp": rosen_hess_prod}):
            assert minimize(**{k: watched(k, f) for k, f in (functions | more).items()}).success
        assert minimize(rosenbrock, callback=watched("compiled", len)).success
    expected = {("caller's", "raise", np.array([1e-323]).tobytes())}
    assert seen == dict.fromkeys([*functions, "hess", "hessp", "compiled"], expected)


@pytest.mark.parametrize("culprit", ["fun", "hessp", "callback"])
def test_ctrl_c_interrupts_the_users_function(culprit):
    finished = []

    def interrupted(*_):
        signal.raise_signal(signal.SIGINT)
        finished.append(True)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            if culprit == "callback":
                minimize(rosenbrock, callback=interrupted)
            else:
                minimize(**{culprit: interrupted}, jac=rosen_der)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not finished
    assert minimize(hessp=rosen_hess_prod).success


def test_functions_may_use_jax_and_the_solver_while_a_product_is_awaited():
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(rosenbrock), (x,), (v,))[1])

    def hessp(x, v):
        assert minimize(hess=rosen_hess, options={"maxiter": 1}).nit == 1
        return product(x, v)

    np.testing.assert_allclose(minimize(hessp=hessp).x, 1, rtol=1e-10)
