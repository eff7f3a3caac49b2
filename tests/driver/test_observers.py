"""`history`, `callback` and `progress`."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxtr
from jaxtr import Status
from tests.helpers import rosenbrock, status_of

STARTS = np.array([[-1.2, 1], [0.9, 0.8], [1, 1]])


def test_history_has_a_row_for_each_trial():
    result = jaxtr.minimize(rosenbrock, STARTS[0], method="nmtrn", gtol=1e-6, history=200)
    trials, history = int(result.nfev) - 1, jax.device_get(result.history)
    assert np.isfinite(history.value[:trials]).all() and np.isnan(history.value[trials:]).all()
    assert history.accepted.sum() == int(result.nit) and history.value[trials - 1] == result.fun
    assert history.radius[0] == 10
    np.testing.assert_array_equal(history.accepted, history.ratio >= 1e-5)
    assert (history.value[:trials] <= history.reference[:trials]).all()
    np.testing.assert_allclose(history.grad_norm[trials - 1], np.linalg.norm(result.grad))

    short = jaxtr.minimize(rosenbrock, STARTS[0], method="nmtrn", gtol=1e-6, history=5)
    np.testing.assert_allclose(short.history.value, history.value[:5])


def test_history_of_each_lane_matches_its_solo_run():
    def solve(x):
        # LAPACK in this method keeps the lanes in one batch, where small solves would take turns.
        return jaxtr.minimize(rosenbrock, x, method="ttr", gtol=1e-6, history=20)

    batch = jax.vmap(solve)(STARTS)
    for lane, start in enumerate(STARTS):
        solo = solve(start)
        assert batch.nfev[lane] == solo.nfev
        np.testing.assert_allclose(batch.history.value[lane], solo.history.value, atol=1e-9)


def test_callback_sees_each_accepted_step_under_jit():
    seen = []
    result = jax.jit(lambda x: jaxtr.minimize(rosenbrock, x, callback=seen.append))(STARTS[0])
    assert result.success and [state.nit for state in seen] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal(seen[-1].x, result.x)


def test_callback_stops_its_own_lane_only():
    calls = []

    def callback(state):
        calls.append(state.x.shape)
        if state.x[0] < 0:
            raise StopIteration
        return len(calls)

    result = jax.vmap(lambda x: jaxtr.minimize(rosenbrock, x, callback=callback))(STARTS)
    assert result.status.tolist() == [Status.CALLBACK, Status.CONVERGED, Status.CONVERGED]
    assert calls == [(2,)] * int(result.nit.sum())


def test_progress_bar_under_jit_and_vmap(capsys):
    def solve(x):
        return jaxtr.minimize(rosenbrock, x, progress=True, method="lbfgs", gtol=1e-6)

    result = jax.block_until_ready(jax.jit(solve)(STARTS[0]))
    assert status_of(result) == Status.CONVERGED
    last = capsys.readouterr().err.split("\r")[-1]
    assert (
        f"{result.nfev - 1} steps" in last and f"value={result.fun:.8g}" in last and "|g|" in last
    )

    jax.block_until_ready(jax.vmap(solve)(STARTS))
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and "3/3 done" in shown


def test_a_callback_sees_float64_that_a_with_block_turned_on():
    # In a new process, since these tests turn x64 on for every thread.
    script = """
import jax, jax.numpy as jnp, jaxtr, numpy as np
seen = []
with jax.enable_x64(True):
    result = jaxtr.minimize(
        lambda x: jnp.sum(jnp.cosh(x["real"] - np.pi)) + jnp.abs(x["complex"] - 0.1j) ** 2,
        {"real": np.zeros(5000), "complex": 1 + 0j},
        method="lbfgs",
        gtol=1e-9,
        callback=lambda state: seen.append(state.x),
    )
for name, leaf in result.x.items():
    np.testing.assert_array_equal(seen[-1][name], np.asarray(leaf), strict=True)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
