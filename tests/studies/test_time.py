"""`max_time`, Ctrl-C and the slices that serve them, on a clock that counts work."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status
from jaxtr.studies.batch import pace, threads
from tests.core.test_stages import slanted
from tests.driver.calls import QUICK, compilations, distance
from tests.studies.shared import assert_same, himmelblau, scattered, timed_by_work

STARTS = scattered(300)


def assert_time_bought_finished_runs(study, whole, under_way=1):
    status = np.asarray(study.results.status)
    begun = np.sum(status != Status.NOT_STARTED)
    assert (status[begun:] == Status.NOT_STARTED).all() and begun < len(study)
    is_cut = status[:begun] != whole.results.status[:begun]
    assert is_cut.sum() <= under_way and (status[:begun][is_cut] == Status.STEP_LIMIT).all()
    assert_same(study.results, whole.results, np.flatnonzero(~is_cut))
    np.testing.assert_array_equal(study.results.x[begun:], study.starts[begun:])
    assert (
        np.isfinite(study.results.fun[:begun]).all() and np.isnan(study.results.fun[begun:]).all()
    )
    return begun - is_cut.sum()


@pytest.mark.parametrize("seconds_each, max_time", [(1e-3, 3), (0.04, 3), (0.3, 12), (2, 70)])
def test_time_buys_finished_runs_in_order(seconds_each, max_time):
    whole = jaxtr.multistart(himmelblau, STARTS)
    with timed_by_work(seconds_each) as clock:
        study = jaxtr.multistart(himmelblau, STARTS, max_time=max_time)
    assert 0 <= clock.now - 1 - max_time <= max(0.5, seconds_each)
    affordable = np.sum(np.asarray(whole.results.nfev).cumsum() * seconds_each < max_time)
    assert assert_time_bought_finished_runs(study, whole) >= affordable > 0
    assert study.best.success and "not started" in repr(study)


def test_the_time_may_be_up_at_any_evaluation_of_a_run_or_its_verdict():
    whole, values = jaxtr.multistart(himmelblau, STARTS[:3]), []
    for max_time in np.arange(0.5, int(whole[0].nfev) + 2):
        with timed_by_work(1) as clock:
            study = jaxtr.multistart(himmelblau, STARTS[:3], max_time=max_time)
        assert clock.now - 1 - max_time <= 1
        assert_time_bought_finished_runs(study, whole)
        values.append(float(study[0].fun))
    assert values == sorted(values, reverse=True) and study[0].success


def test_no_time_starts_nothing_and_ample_time_changes_nothing():
    none, ample, whole = (jaxtr.multistart(himmelblau, STARTS, max_time=t) for t in (0, 1e3, None))
    assert (none.results.status == Status.NOT_STARTED).all() and none.minima() == []
    assert "max_time" in none.best.message and "300 not started" in repr(none)
    assert_same(ample, whole)


def test_rows_with_their_own_data_are_solved_in_order_and_a_callback_sees_each_step_once():
    def solve(**options):
        return jaxtr.multistart(distance, np.ones((1, 2)), STARTS, args_axes=0, **QUICK, **options)

    whole, seen = solve(callback=lambda state: None), []
    with timed_by_work(0.04):
        study = solve(max_time=2, callback=seen.append)
    assert assert_time_bought_finished_runs(study, whole) > 3
    assert len(seen) == study.results.nit.sum()


def test_an_inner_solve_is_cut_short_only_in_a_run_that_does_not_count():
    def solve(**options):
        scales = np.geomspace(1, 1e6, 40)
        return jaxtr.multistart(
            lambda x: jnp.sum(scales * jnp.cumsum(x - 1) ** 2),
            np.linspace(-1, 0, 120).reshape(3, 40),
            method="newton-cg",
            gtol=1e-5,
            **options,
        )

    whole = solve()
    for max_time in np.linspace(0.1, 1.2, 12) * 0.1 * int(whole[0].nhev):
        with timed_by_work(0.1) as clock:
            study = solve(max_time=max_time)
        assert clock.now - 1 - max_time <= 0.5
        assert_time_bought_finished_runs(study, whole)
    assert study[0].success


def assert_slices_and_threads_change_nothing(solve, monkeypatch):
    whole = solve()
    monkeypatch.setattr(pace, "SLICE_SECONDS", 0)
    for cores in (1, 3):
        with compilations() as compiled_now, timed_by_work(1e-3, cores) as clock:
            assert_same(solve(), whole)
        assert not compiled_now and clock.slices > 3 * len(whole)
    return whole


def test_slices_and_threads_change_no_bit(monkeypatch):
    assert_slices_and_threads_change_nothing(
        lambda: jaxtr.multistart(himmelblau, STARTS[:20]), monkeypatch
    )


def test_lanes_pause_too(monkeypatch):
    def solve(**options):
        return jaxtr.multistart(distance, STARTS[:30] ** 3, np.ones(2), **QUICK, **options)

    whole = solve(batch_size=3)
    with timed_by_work(0.1):
        study = solve(batch_size=3, max_time=2)
    assert assert_time_bought_finished_runs(study, whole, under_way=3) >= 3
    assert_same(solve(batch_size=3, max_time=1e3), whole)


@pytest.mark.parametrize("one_in", [1, 8])
def test_second_stages_pause_and_resume_too(one_in, monkeypatch, tmp_path):
    def solve(**options):
        return jaxtr.multistart(slanted, starts, history=50, **options)

    starts = scattered(24) / 3
    starts[::one_in] = 1  # This one leads to a saddle point.
    whole = assert_slices_and_threads_change_nothing(solve, monkeypatch)
    assert whole.results.success.all() and (whole.results.nhev[::one_in] > 0).all()
    with timed_by_work(0.01):
        for _ in range(3):
            assert not solve(max_time=0.7, checkpoint=tmp_path / "study")[-1].success
    assert_same(solve(checkpoint=tmp_path / "study"), whole)


def test_inputs_committed_to_a_device_need_no_second_program():
    starts = jax.device_put(STARTS[:4], jax.devices()[0])
    with compilations() as compiled_now, timed_by_work(1):
        study = jaxtr.multistart(lambda x: jnp.sum(x**4 + x**2), starts, max_time=1e6, **QUICK)
    assert len(compiled_now) <= 1 and study.results.x.committed and study.results.success.all()


@pytest.fixture
def ctrl_c(monkeypatch, request):
    """For a worker: press it, and wait until the study has been called off."""
    # A job that a shell starts in the background ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    ledgers, opened = [], threads.Ledger.open
    monkeypatch.setattr(threads.Ledger, "open", lambda self: ledgers.append(self) or opened(self))

    def press():
        signal.raise_signal(signal.SIGINT)
        assert ledgers[-1].closed.wait(60)

    return press


def join_workers():
    for thread in threading.enumerate():
        if thread.name.startswith("jaxtr"):
            thread.join(60)
            assert not thread.is_alive()


def test_ctrl_c_ends_every_thread_at_its_slice_and_keeps_the_study(ctrl_c, tmp_path):
    whole, first = jaxtr.multistart(himmelblau, STARTS), threading.Lock()
    pressed = []

    def press_once(clock):
        if clock.slices >= 60 and first.acquire(blocking=False):
            ctrl_c()
            pressed.append(clock.slices)

    options = {"checkpoint": tmp_path / "study", "max_time": 1e6}
    with timed_by_work(0.01, 2, press_once) as clock, pytest.raises(KeyboardInterrupt) as raised:
        try:
            jaxtr.multistart(himmelblau, STARTS, **options)
        finally:
            join_workers()
    study = raised.value.study
    finished = np.flatnonzero(study.results.success)
    assert clock.slices <= pressed[0] + 1 and 0 < len(finished) < len(study)
    assert_same(study.results, whole.results, finished)
    saved = jaxtr.multistart(himmelblau, STARTS, **options | {"max_time": 0})
    np.testing.assert_array_equal(saved.results.success, study.results.success)


def test_ctrl_c_is_heard_within_a_verdict(ctrl_c):
    calls, press_at = [], [0]

    def count(_):
        calls.append(None)
        if len(calls) == press_at[0]:
            ctrl_c()
        return np.False_

    def fun(x):
        flag = jax.ShapeDtypeStruct((), bool)
        never = jax.pure_callback(count, flag, jax.lax.stop_gradient(x))
        return jnp.where(never, 0, himmelblau(x))

    # The run starts at a minimiser, so all evaluations but the first are the verdict's.
    options = {"starts": np.array([[3.0, 2.0]]), "method": "fatra"}
    assert jaxtr.multistart(fun, **options)[0].nfev == len(calls) > 3
    calls.clear()
    press_at[0] = 2
    with pytest.raises(KeyboardInterrupt):
        jaxtr.multistart(fun, **options)
    join_workers()
    assert len(calls) == 2


def test_runs_that_an_exception_in_a_callback_ends_are_not_kept(tmp_path):
    def solve(callback):
        options = {"args_axes": 0, "callback": callback, "checkpoint": tmp_path / "study"}
        return jaxtr.multistart(distance, np.ones((1, 2)), STARTS, **QUICK, **options)

    def interrupt(state):
        if next(steps) == 200:
            raise KeyboardInterrupt

    steps = iter(range(201))
    with pytest.raises(KeyboardInterrupt) as raised:
        solve(interrupt)
    assert Status.CALLBACK not in np.asarray(raised.value.study.results.status)
    assert solve(lambda state: None).results.success.all()
