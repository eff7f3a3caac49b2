"""Limits on work and time, Ctrl-C, and the slices that serve them."""

import signal
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxtr
from jaxtr import Status
from jaxtr.driver.compiling import compiled
from jaxtr.driver.reading import inputs
from jaxtr.driver.running import slices
from tests.core.test_stages import slanted
from tests.driver.calls import QUICK, compilations, distance
from tests.helpers import rosenbrock, rosenbrock_start

START = rosenbrock_start()


def work(result):
    return result.nfev + result.nhev


def after_each_program(monkeypatch, notice):
    prepared = compiled.prepared

    def watched(driver, *operands):
        program = prepared(driver, *operands)

        def run(*further, **options):
            output = program(*further, **options)
            notice(driver.__name__, output)
            return output

        return run

    monkeypatch.setattr(compiled, "prepared", watched)


@pytest.fixture
def calls(monkeypatch):
    """The name of each program that is run. Each takes a hundredth of a second by the clock."""
    names = []
    after_each_program(monkeypatch, lambda name, output: names.append(name))
    monkeypatch.setattr(
        slices, "time", types.SimpleNamespace(perf_counter=lambda: len(names) / 100)
    )
    return names


def test_slicing_changes_no_bit_and_compiles_nothing(calls, monkeypatch):
    def solve():
        calls.clear()  # The start leads to a saddle point, and so through both stages.
        return jaxtr.minimize(slanted, np.ones(2), history=200)

    whole = solve()
    assert whole.success and whole.nhev > 0
    monkeypatch.setattr(slices, "SLICE_SECONDS", 0)
    with compilations() as compiled_now:
        solve()
        sliced = solve()
    assert not compiled_now and calls.count("_slice") == whole.nfev
    jax.tree.map(np.testing.assert_array_equal, sliced, whole)


def test_data_committed_to_a_device_need_no_second_program(monkeypatch):
    monkeypatch.setattr(slices, "SLICE_SECONDS", 0)
    data = jax.device_put(np.arange(3.0), jax.devices()[0])
    with compilations() as compiled_now:
        result = jaxtr.minimize(distance, np.ones(3), data, **QUICK)
    assert result.nfev > 1 and len(compiled_now) == 2  # The first state, and the slice.


def test_a_quick_solve_is_one_slice(calls):
    for _ in range(2):
        calls.clear()
        jaxtr.minimize(rosenbrock, START, max_steps=50, **QUICK)
    assert calls.count("_slice") == 1


@pytest.mark.parametrize(("method", "slack"), [("newton-cg", 30), ("newton", 40)])
def test_max_evaluations_bounds_products_too(method, slack):
    def solve(**limits):
        scales = np.geomspace(1, 1e8, 40)
        return jaxtr.minimize(
            lambda x: jnp.sum(scales * jnp.cumsum(x - 1) ** 2),
            np.zeros(40),
            method=method,
            **limits,
        )

    whole = solve()
    assert whole.success
    for limit in range(41, work(whole) - slack, 23):
        result = solve(max_evaluations=limit)
        assert result.status == Status.STEP_LIMIT and limit - slack <= work(result) <= limit
    np.testing.assert_array_equal(solve(max_evaluations=work(whole) + slack).x, whole.x)


def test_max_evaluations_in_the_other_drivers():
    state = jaxtr.init(rosenbrock, START, **QUICK)
    for total in (8, 15):
        state = jaxtr.run(rosenbrock, state, max_evaluations=7, **QUICK)
        assert (state.status, state.nfev) == (Status.STEP_LIMIT, total)
    traced = jax.jit(lambda n: jaxtr.minimize(rosenbrock, START, max_evaluations=n, **QUICK))
    assert traced(15).nfev == 15
    np.testing.assert_array_equal(
        jaxtr.minimize(rosenbrock, START, max_evaluations=1, **QUICK).x, START
    )
    study = jaxtr.multistart(rosenbrock, np.stack([START, -START]), max_evaluations=5, **QUICK)
    assert study.results.nfev.tolist() == [5, 5]
    options = {"maxfun": 6, "gtol": 1e-9}
    fit = optimize.minimize(rosenbrock, START, method=jaxtr.as_scipy("fatra"), options=options)
    assert (fit.success, fit.nfev) == (False, 6)


def test_work_is_bounded_by_default_unless_steps_are():
    assert inputs.limits(None).work == 1_000_000 < inputs.limits(10).work


def test_max_time(calls):
    whole = jaxtr.minimize(rosenbrock, START, **QUICK)
    ample = jaxtr.minimize(rosenbrock, START, max_time=1e3, **QUICK)
    jax.tree.map(np.testing.assert_array_equal, ample, whole)
    short, none = (jaxtr.minimize(rosenbrock, START, max_time=t, **QUICK) for t in (0.035, 0))
    assert short.status == none.status == Status.STEP_LIMIT
    assert 1 == none.nfev < short.nfev < whole.nfev and none.fun == pytest.approx(24.2)
    state = jaxtr.run(rosenbrock, jaxtr.init(rosenbrock, START, **QUICK), max_time=0.035, **QUICK)
    assert state.status == Status.STEP_LIMIT and 1 < state.nfev < whole.nfev
    with pytest.raises(ValueError, match="max_evaluations"):
        jax.jit(lambda x: jaxtr.minimize(rosenbrock, x, max_time=1))(START)


def test_ctrl_c_is_heard_long_before_the_run_would_end(monkeypatch, request):
    # A job that a shell starts in the background ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    reports = []

    def interrupt(name, output):
        if name == "_slice":
            reports.append(slices.Position(*output[0].tolist()))
            signal.raise_signal(signal.SIGINT)

    after_each_program(monkeypatch, interrupt)
    monkeypatch.setattr(compiled, "notes", lambda *_: {})  # As for a problem that is new.
    with pytest.raises(KeyboardInterrupt):
        jaxtr.minimize(rosenbrock, START, **QUICK)
    assert reports == [(0, 1, 0)]


def test_progress_without_tqdm_is_plain_lines(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    result = jaxtr.minimize(rosenbrock, START, max_steps=20, progress=True, **QUICK)
    assert (
        capsys.readouterr()
        .err.splitlines()[-1]
        .startswith(f"jaxtr: {result.nfev - 1} steps, value=")
    )
    study = jaxtr.multistart(rosenbrock, np.stack([START, -START]), progress=True, **QUICK)
    last = capsys.readouterr().err.splitlines()[-1]
    assert last == f"jaxtr: 2/2 starts, best={study.best.fun:.8g}"


@pytest.mark.parametrize(
    ("solve", "x0"), [(jaxtr.minimize, START), (jaxtr.multistart, START[None])]
)
def test_an_exception_in_a_callback_arrives_as_itself(solve, x0):
    error, seen = LookupError("mine"), []

    def fail(state):
        seen.append(state.nit)
        raise error

    with pytest.raises(LookupError) as raised:
        solve(rosenbrock, x0, callback=fail, **QUICK)
    assert raised.value is error and seen == [1]
    with compilations() as compiled_now:
        solve(rosenbrock, x0, callback=lambda state: seen.append(state.nit) or True, **QUICK)
    assert seen == [1, 1] and not compiled_now
