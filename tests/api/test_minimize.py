import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtr
from jaxtr import Status, methods, parts
from jaxtr.xla.programs.jaxprs import equations
from tests.driver.calls import compilations
from tests.helpers import ENGINES, OURS, PAPERS, rosenbrock, rosenbrock_start, status_of


@pytest.mark.parametrize("method", OURS + PAPERS)
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-7), (np.float32, 2e-3)])
def test_rosenbrock_under_jit_and_vmap(method, dtype, accuracy):
    starts = np.array([[-1.2, 1], [0, 0], [2, -1], [-3, 3]], dtype)
    result = jax.jit(jax.vmap(lambda x: jaxtr.minimize(rosenbrock, x, method=method)))(starts)
    assert result.success.all() and result.x.dtype == result.fun.dtype == dtype
    np.testing.assert_allclose(result.x, 1, atol=accuracy)
    assert result.message == "4 of 4: Converged."


def distance(x, a):
    return jnp.sum((x - a) ** 2)


def test_one_bad_lane_harms_no_other():
    result = jax.vmap(lambda a: jaxtr.minimize(distance, 0.0, (a,)))(jnp.array([1, np.nan, 3]))
    assert result.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    np.testing.assert_allclose(result.x, [1, 0, 3])


def test_under_scan():
    def body(x, a):
        x = jaxtr.minimize(distance, x, (a,)).x
        return x, x

    np.testing.assert_allclose(jax.lax.scan(body, 9.0, jnp.arange(3.0))[1], [0, 1, 2], atol=1e-12)


def test_aux_belongs_to_the_returned_point():
    def fun(x):
        return rosenbrock(x), {"twice": 2 * x, "label": "fit"}

    for max_steps in (4, 100):
        result = jaxtr.minimize(fun, [-1.2, 1], has_aux=True, max_steps=max_steps)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
        np.testing.assert_allclose(result.grad, jax.grad(rosenbrock)(result.x), atol=1e-11)
        assert result.aux["label"] == "fit"


def test_gtol_and_stop_end_the_run_as_soon_as_they_hold():
    start = rosenbrock_start(10)
    loose = jaxtr.minimize(rosenbrock, start, method="lbfgs", gtol=1e-2)
    short = jaxtr.minimize(rosenbrock, start, method="lbfgs", gtol=1e-2, max_steps=loose.nfev - 2)
    assert loose.success and np.abs(loose.grad).max() <= 1e-2 < np.abs(short.grad).max()
    result = jaxtr.minimize(rosenbrock, start, stop=lambda state: state.nit == 3)
    assert result.success and result.nit == 3


@pytest.mark.parametrize("method", ["lbfgs", "ftrb"])
def test_counts_are_true_and_an_unfinished_run_returns_its_best(method):
    values = []

    def fun(x):
        value = rosenbrock(x)
        jax.debug.callback(lambda value: values.append(float(value)), value)
        return value

    for max_steps in range(25):
        values.clear()
        result = jaxtr.minimize(fun, [-1.2, 1], method=method, max_steps=max_steps)
        jax.effects_barrier()
        assert status_of(result) == Status.STEP_LIMIT
        assert result.nfev == result.njev == len(values) == max_steps + 1
        # XLA may compute one value twice, and round it differently.
        assert result.fun == pytest.approx(min(values), rel=1e-14)
        assert result.fun == pytest.approx(rosenbrock(np.asarray(result.x)))


def test_new_arrays_tolerances_and_hyperparameters_are_traced_once_and_not_compiled():
    traces = []

    def fun(x, scale, name):
        traces.append(name)
        return scale * rosenbrock(x)

    for number in (1, 2, 3):
        method = methods.lbfgs(eta=0 if number == 1 else 1 / number)
        args = (np.float64(number), "static")
        options = {"method": method, "gtol": 10.0**-number, "max_steps": 100 * number}
        with compilations() as compiled:
            result = jaxtr.minimize(fun, np.full(2, -1.0 * number), args, **options)
        assert result.success and len(traces) == number and bool(compiled) == (number == 1)


def test_parts_with_like_fields_are_told_apart():
    assert jax.tree.structure(methods.nmtrn()) != jax.tree.structure(methods.nmtra())


def test_a_hyperparameter_can_be_swept():
    def solve(eta):
        return jaxtr.minimize(rosenbrock, [-1.2, 1], method=methods.lbfgs(eta=eta), gtol=1e-6).nfev

    swept = jax.vmap(solve)(jnp.array([0.0, 0.9]))
    assert swept.tolist() == [solve(0.0), solve(0.9)] and swept[0] != swept[1]


def sum_of_erfs(x):
    return jnp.sum(jax.scipy.special.erf(x))


def program(fun, n, **options):
    traced = jax.make_jaxpr(lambda x: jaxtr.minimize(fun, x, **options))(np.zeros(n))
    return list(equations(traced))


@pytest.mark.parametrize("method", [*OURS, "nmtrn", "atrn", "ftrb"])
def test_one_call_site_no_callback_and_no_square_array(method):
    n = 321
    found = program(sum_of_erfs, n, method=method)
    names = [equation.primitive.name for equation in found]
    # One for each stage, and one for products with the Hessian. The verdict shares the loop's.
    text = (
        jax.jit(lambda x: jaxtr.minimize(sum_of_erfs, x, method=method))
        .lower(np.zeros(n))
        .as_text()
    )
    assert 0 < text.count("chlo.erf ") <= {"auto": 3, "newton": 2, "newton-cg": 2}.get(method, 1)
    assert not any("callback" in name for name in names)
    largest = max(variable.aval.size for equation in found for variable in equation.outvars)
    assert (largest >= n * n) == (method == "newton")


def test_a_preconditioner_saves_products():
    n = 200
    matrix = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)

    def fun(p, matrix):
        return p["u"] @ matrix @ p["u"] / 2 - jnp.sum(p["u"])

    exact = methods.newton_cg(preconditioner=lambda x, v, a: {"u": jnp.linalg.solve(a, v["u"])})
    plain, helped = (
        jaxtr.minimize(fun, {"u": np.ones(n)}, (matrix,), method=method, gtol=1e-8)
        for method in ("newton-cg", exact)
    )
    np.testing.assert_allclose(helped.x["u"], np.linalg.solve(matrix, np.ones(n)))
    assert helped.success and plain.success and 5 * helped.nhev < plain.nhev


def test_a_result_prints_briefly():
    text = repr(jaxtr.minimize(distance, np.zeros(100), (np.ones(100),), method="lbfgs"))
    assert "Converged" in text and "nfev" in text and len(text) < 300


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values);"
        "import jaxtr, jaxtr.problems, jaxtr.report, sys;"
        "assert before == jax.config.values and not jax.live_arrays();"
        "assert not {'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


class TestByHand:
    start = rosenbrock_start(4)

    @pytest.mark.parametrize("method", ["lbfgs", "newton"])
    def test_init_and_run_match_minimize_however_they_are_split(self, method):
        whole = jaxtr.minimize(rosenbrock, self.start, method=method)
        state = jaxtr.init(rosenbrock, self.start, method=method)
        assert state.value == pytest.approx(rosenbrock(self.start)) and state.nfev == 1
        state = jaxtr.run(rosenbrock, state, method=method, max_steps=3)
        assert status_of(state) == Status.STEP_LIMIT and state.steps == 3
        state = jaxtr.run(rosenbrock, state, method=method, max_steps=1000)
        assert status_of(state) == Status.CONVERGED
        assert (state.nit, state.nfev) == (whole.nit, whole.nfev)
        np.testing.assert_allclose(state.x, whole.x, rtol=1e-13)

    def test_step_is_one_trial_and_a_fixed_point_at_the_end(self):
        def body(state, _):
            state = jaxtr.step(rosenbrock, state, method="nmtrn")
            return state, state.steps

        first = jaxtr.init(rosenbrock, self.start, method="nmtrn")
        last, steps = jax.lax.scan(body, first, length=1000)
        assert status_of(last) == Status.CONVERGED and last.steps < 1000
        np.testing.assert_array_equal(steps, np.minimum(np.arange(1, 1001), last.steps))
        assert optax.tree.get(last, "value") == last.value
        assert optax.tree.get(last, "grad") is last.grad

    @pytest.mark.parametrize("max_steps", [1, 100])
    def test_run_notices_new_args(self, max_steps):
        def fun(x, a):
            return rosenbrock(x - a)

        state = jaxtr.init(fun, np.zeros(2), (np.zeros(2),), method="lbfgs")
        state = jaxtr.run(fun, state, (np.zeros(2),), method="lbfgs", max_steps=max_steps)
        state = jaxtr.run(fun, state, (np.full(2, 3.0),), method="lbfgs", max_steps=500)
        assert status_of(state) == Status.CONVERGED
        np.testing.assert_allclose(state.x, 4)

    def test_an_objective_that_turns_nan_everywhere_ends_the_run(self):
        state = jaxtr.init(rosenbrock, self.start, method="lbfgs")
        state = jaxtr.run(lambda x: jnp.nan * rosenbrock(x), state, method="lbfgs")
        assert status_of(state) == Status.NON_FINITE and state.nfev < 300

    def test_a_state_of_another_method_is_refused(self):
        state = jaxtr.init(rosenbrock, self.start, method="lbfgs")
        with pytest.raises(ValueError, match="same method"):
            jaxtr.step(rosenbrock, state, method="newton")


@pytest.mark.parametrize("method", ENGINES)
def test_our_methods_are_nonmonotone_and_their_reference_can_be_replaced(method):
    ours = getattr(methods, method.replace("-", "_"))(eta=0.85)
    monotone = dataclasses.replace(ours, reference=parts.Monotone())
    rises = []
    for candidate in (ours, monotone):
        result = jaxtr.minimize(rosenbrock, [-3.0, -4.0], method=candidate, history=200, gtol=1e-6)
        rises.append(np.sum(np.diff(result.history.value) > 0))
    assert rises[0] > 0 == rises[1]
