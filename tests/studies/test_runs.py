import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr.driver.compiling import compiled
from jaxtr.studies.batch import threads
from tests.studies.shared import HIMMELBLAU_MINIMA, assert_matches_solo, himmelblau, scattered

SETTINGS = {"method": "lbfgs", "gtol": 1e-6, "history": 3}


def with_failures(count):
    starts = scattered(count)
    starts[1], starts[-1] = np.nan, 1e200
    return starts


@pytest.mark.parametrize("batch_size", [None, 4])
@pytest.mark.parametrize("max_steps", [0, 9, 500])
def test_each_run_is_its_solo_solve_whatever_the_others_do(batch_size, max_steps):
    starts = with_failures(23)
    options = {**SETTINGS, "max_steps": max_steps, "bounds": ([-3.5, -2.5], None)}
    results = jaxtr.multistart(himmelblau, starts, batch_size=batch_size, **options).results
    assert_matches_solo(results, himmelblau, starts, **options)
    assert results.status[1] == results.status[-1] == jaxtr.Status.NON_FINITE
    assert results.x[2:].min(axis=0).tolist() == [-3.5, -2.5]
    solo = jaxtr.minimize(himmelblau, starts[20], **options)
    np.testing.assert_allclose(results.history.value[20], solo.history.value)


@pytest.mark.parametrize("count", [1, 2, 2500])
def test_any_number_of_starts_reaches_the_true_minima(count):
    study = jaxtr.multistart(himmelblau, scattered(count))
    distances = np.abs(np.asarray(study.results.x)[:, None] - HIMMELBLAU_MINIMA[None]).max(axis=2)
    assert study.results.success.all() and distances.min(axis=1).max() < 1e-9
    expected = [np.flatnonzero(distances.argmin(axis=1) == k).tolist() for k in range(4)]
    found = [sorted(minimum.indices.tolist()) for minimum in study.minima()]
    assert sorted(found) == sorted(filter(None, expected))


def test_unseen_matches_a_landscape_whose_basins_are_known():
    # Each well of the sine holds an equal share of the box, whichever a given start falls into.
    wells, errors = 400, []
    for seed in range(10):
        starts = np.random.default_rng(seed).uniform(0, wells, 300)
        study = jaxtr.multistart(
            lambda x: jnp.cos(2 * np.pi * x), starts, method="fatra", gtol=1e-6
        )
        found = [minimum.x for minimum in study.minima()]
        np.testing.assert_allclose(np.mod(found, 1), 0.5, atol=1e-6)
        errors.append(study.unseen() - (1 - len(found) / wells))
    assert abs(np.mean(errors)) < 0.03 and np.abs(errors).max() < 0.1


def test_threads_share_one_trace_for_each_call_and_the_callers_settings():
    traces = []

    def fun(x):
        traces.append(threading.current_thread())
        return jnp.sum((x - 1) ** 2)

    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        for count in (3, 700):
            results = jaxtr.multistart(fun, scattered(count), **SETTINGS).results
            assert results.x.dtype == np.float32 and np.allclose(results.x, 1)
    assert traces == [threading.current_thread()] * 2


def test_pieces_are_solved_on_several_threads_at_once(monkeypatch):
    prepared, meeting, met = compiled.prepared, threading.Barrier(3, timeout=60), set()

    def meeting_first(*operands):
        program = prepared(*operands)

        def run(*piece, **cursor):
            # An empty piece only compiles.
            if piece[1].any() and len(met) < 3 and threading.current_thread() not in met:
                met.add(threading.current_thread())
                meeting.wait()
            return program(*piece, **cursor)

        return run

    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(compiled, "prepared", meeting_first)
    # At a pace learnt in an earlier test two threads can take the whole pilot, and the third waits.
    monkeypatch.setattr(threads.Pace, "rows_per_slice", lambda _: 1)
    assert jaxtr.multistart(himmelblau, scattered(30)).results.success.all()
    assert len(met) == 3


def test_a_queue_does_not_pay_for_finished_lanes_and_hides_idle_ones(monkeypatch):
    passes, accepted = [], []
    monkeypatch.setattr(threads, "cores", lambda: pytest.fail("Callbacks need a single thread."))

    def count_pass(_):
        passes.append(None)
        return np.zeros((4,), bool)

    def stop(state):
        flag = jax.ShapeDtypeStruct((), bool)
        never = jax.pure_callback(count_pass, flag, state.value, vmap_method="broadcast_all")
        return never | (state.grad_norm < 1e-6)

    starts = scattered(40)
    starts[np.arange(40) % 4 > 0] = 3, 2  # One slow run in every four.
    options = {"method": "lbfgs", "stop": stop, "callback": accepted.append}
    results = jaxtr.multistart(himmelblau, starts, batch_size=4, **options).results
    assert results.success.all() and len(accepted) == results.nit.sum()
    nfev = np.asarray(results.nfev)
    assert len(passes) <= nfev.sum() / 4 + nfev.max() < nfev[::4].sum() / 2


def line_misfit(x, times, data, name):
    assert name == "line"
    residual = x["slope"] * times + x["offset"] - data["y"]
    noise = jax.random.uniform(data["key"])
    return jnp.sum(residual**2), {"noise": noise, "name": name}


@pytest.mark.standard_promotion
def test_one_start_fits_many_data_sets():
    times, y = np.linspace(0, 1, 6), np.random.default_rng(0).standard_normal((50, 6))
    keys = jax.random.split(jax.random.key(0), 50)
    study = jaxtr.multistart(
        line_misfit,
        {"slope": [0], "offset": np.zeros(1, np.float32), "link": np.exp},
        (times, {"y": y, "key": keys}, "line"),
        args_axes=(None, 0, None),
        has_aux=True,
        method="lbfgs",
        gtol=1e-5,
    )
    x, aux = study.results.x, study.results.aux
    np.testing.assert_allclose([x["slope"], x["offset"]], np.polyfit(times, y.T, 1), atol=1e-4)
    np.testing.assert_array_equal(aux["noise"], jax.vmap(jax.random.uniform)(keys))
    assert x["offset"].dtype == np.float32 and study.best.aux["name"] == "line"
    assert len(study.minima()) == 50 and study.minima()[0].x["link"] is np.exp


@pytest.mark.parametrize("batch_size", [None, 2])
def test_under_jit_with_derivatives_and_a_progress_bar(batch_size, capsys):
    def roots(a, b):
        study = jaxtr.multistart(
            lambda x, a: (x**2 - a * b) ** 2,
            jnp.array([-1.0, 1.0, 3.0]),
            a,
            args_axes=0,
            method="lbfgs",
            gtol=1e-10,
            batch_size=batch_size,
            progress=True,
        )
        return study.results.x.sum(), study.best

    solve = jax.jit(jax.grad(roots, (0, 1), has_aux=True))
    for _ in range(2):
        (by_a, by_b), best = solve(jnp.array([1.0, 4.0, 9.0]), 1.0)
        jax.effects_barrier()
        shown = capsys.readouterr().err
        assert "3/3" in shown and f"best={best.fun:.8g}" in shown
    assert best.success and best.x.shape == ()
    signs = np.sign(by_a)  # x = ±√(ab).
    np.testing.assert_allclose(by_a, signs / np.array([2, 4, 6]), rtol=1e-7)
    np.testing.assert_allclose(by_b, signs @ np.array([1, 2, 3]) / 2, atol=1e-7)


def test_an_objective_may_close_over_a_batched_value():
    def study(a):
        return jaxtr.multistart(lambda x: (x - a) ** 2, [0.0, 5.0, 7.0], method="fatra", gtol=1e-9)

    studies = jax.vmap(study)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(jax.vmap(lambda study: study.best.x)(studies), [1, 2])
    with pytest.raises(ValueError, match="batch of studies"):
        studies.minima()


def test_progress_counts_starts(capsys):
    jaxtr.multistart(himmelblau, scattered(77), progress=True)
    assert "77/77" in capsys.readouterr().err


@pytest.mark.parametrize("batch_size", [1, 8])
def test_solver_memory_does_not_grow_with_a_million_starts(batch_size):
    def solve(starts):
        options = {"method": jaxtr.methods.lbfgs(memory=10), "gtol": 1e-6}
        return jaxtr.multistart(himmelblau, starts, batch_size=batch_size, **options)

    program = jax.jit(solve).lower(jax.ShapeDtypeStruct((10**6, 2), float)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10**6  # Under a byte for each start.


@pytest.mark.parametrize(
    "starts, options, message",
    [
        (1.0, {}, "leading axis"),
        (np.zeros((0, 2)), {}, "at least 1"),
        ({"a": np.zeros(3), "b": np.zeros(4)}, {}, "one length"),
        (np.zeros((3, 2)), {"args": np.zeros(4), "args_axes": 0}, "3 starts but 4 rows"),
        (np.zeros((3, 2)), {"args": (np.zeros(3),), "args_axes": (0, None)}, "entry for each"),
        (np.zeros((3, 2)), {"args": (np.zeros(3),), "args_axes": 1}, "only 0"),
        (np.zeros((3, 2)), {"args": (["a", "b", "c"],), "args_axes": 0}, "must be an array"),
        (np.zeros((3, 2)), {"args": (1.0,), "args_axes": (0,)}, "must be an array"),
        (np.zeros((3, 2)), {"batch_size": 0}, "batch_size"),
        (np.zeros((3, 2)), {"mesh": jax.devices}, "make_mesh"),
        (np.zeros((3, 2)), {"method": "lbgfs"}, "Did you mean"),
        (np.zeros((3, 2, 2)), {}, "must return a scalar"),
    ],
)
def test_misuse_is_named(starts, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxtr.multistart(himmelblau, starts, **options)
