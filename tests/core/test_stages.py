"""A method in stages: when each is compiled, and that every driver makes the same run."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtr
from jaxtr import Status, methods, parts
from tests.hard_inputs import saddle
from tests.helpers import spd_matrix

N = 110
STIFF = spd_matrix(np.random.default_rng(0), N, 1e7)
TIMES = np.arange(1, 21) / 5


def stiff_bowl(x):
    return (x - 1) @ STIFF @ (x - 1) / 2


def slanted(x):
    """From x₀ = x₁, gradients lead to a saddle point whose way down is along no axis."""
    return saddle(jnp.stack([x[0] + x[1], x[0] - x[1]]))


def brown_dennis(x):
    first, second = x[0] + TIMES * x[1] - np.exp(TIMES), x[2] + x[3] * np.sin(TIMES) - np.cos(TIMES)
    return first**2 + second**2


def test_a_plain_call_compiles_a_stage_when_it_first_reaches_it(caplog):
    def compilations(x0):
        caplog.clear()
        with jax.log_compiles():
            result = jaxtr.minimize(fun, np.array(x0))
        assert result.success and result.fun == pytest.approx(-0.25)
        return caplog.text.count("Compiling jit(slice)"), bool(result.nhev)

    def fun(x):
        return slanted(x[::-1])  # A program that no other test has compiled.

    assert compilations([1.0, -1.0]) == (1, False)
    assert compilations([1.0, 1.0]) == (1, True)
    assert compilations([3.0, 3.0]) == (0, True)


@pytest.mark.parametrize(
    ("fun", "x0", "lowest"),
    [
        (slanted, np.ones(2), -0.25),
        (jaxtr.sum_of_squares(brown_dennis), np.array([25.0, 5.0, -5.0, -1.0]), 85822.2 / 2),
    ],
    ids=["saddle", "large residuals"],
)
def test_every_driver_makes_the_same_run(fun, x0, lowest):
    def solve(x):
        return jaxtr.minimize(fun, x, gtol=1e-4)

    def stepped(state):
        return jaxtr.step(fun, state, gtol=1e-4)

    plain, state, stages = solve(x0), jaxtr.init(fun, x0, gtol=1e-4), set()
    assert plain.success and plain.fun == pytest.approx(lowest, rel=1e-6)
    ends = [jax.jit(solve)(x0), jaxtr.run(fun, state, gtol=1e-4)]
    ends.append(jax.lax.fori_loop(0, 200, lambda _, state: stepped(state), state))
    while state.status == Status.RUNNING:
        state = stepped(state)
        stages.add(int(state.stage.number))
    assert 1 in stages

    starts = np.stack([x0, x0 * [1, -1, 1, 1][: x0.size], x0])
    study = jaxtr.multistart(fun, starts, gtol=1e-4, batch_size=2)
    for batch in (jax.vmap(solve)(starts), study.results):
        assert batch.success.all()
        ends.append(jax.tree.map(lambda rows: rows[2], batch))
    for end in (*ends, state):
        assert (end.status, end.nfev, end.nhev) == (plain.status, plain.nfev, plain.nhev)
        np.testing.assert_allclose(end.x, plain.x, rtol=1e-8)


def test_as_optax_changes_stage_as_minimize_does():
    optimiser, x0 = jaxtr.as_optax("auto"), jnp.ones(2)

    def update(_, carry):
        moves, state = optimiser.update(carry[0], carry[1], carry[0], value_fn=slanted)
        return optax.apply_updates(carry[0], moves), state

    x, state = jax.lax.fori_loop(0, 100, update, (x0, optimiser.init(x0)))
    assert state.status == Status.CONVERGED and state.nhev > 0
    np.testing.assert_allclose(x, jaxtr.minimize(slanted, x0).x, rtol=1e-12)


def test_observers_see_one_run_across_the_stages(capsys):
    seen = []
    result = jaxtr.minimize(slanted, np.ones(2), history=200, callback=seen.append, progress=True)
    assert result.nhev > 0 and [state.nit for state in seen] == list(range(1, result.nit + 1))
    written = np.isfinite(result.history.value)
    assert written[: written.sum()].all() and written.sum() >= seen[-1].steps
    assert result.history.value[0] > 0 and result.history.value[written.sum() - 1] == -0.25
    assert capsys.readouterr().err.count("\n") == 1


def test_a_crawl_is_finished_by_newton():
    alone = jaxtr.minimize(stiff_bowl, np.zeros(N), method="lbfgs", max_steps=3000)
    result = jaxtr.minimize(stiff_bowl, np.zeros(N), max_steps=3000)
    assert not alone.success and result.success and result.nhev > 0
    np.testing.assert_allclose(result.x, 1, rtol=1e-8)


@pytest.mark.parametrize("n", [60, N])
def test_a_crawl_goes_on_with_gradients_where_the_hessian_is_not_finite(n):
    matrix = spd_matrix(np.random.default_rng(0), n, 3e6)

    def fun(x, zero):
        # The last term and its gradient are zero, and its second derivatives are NaN.
        return (x - 1) @ matrix @ (x - 1) / 2 + (zero * jnp.sum(x)) ** 1.5

    assert np.isnan(jax.hessian(fun)(np.ones(n), 0.0)).all()
    result = jaxtr.minimize(fun, np.zeros(n), (np.zeros(()),), gtol=1e-5, max_steps=60_000)
    assert result.success and 0 < result.nhev < result.nfev
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    "change", [{"reference": parts.Max(3)}, {"radius": parts.StepFourBand()}], ids=str
)
def test_a_part_of_a_staged_preset_can_be_replaced(change):
    method = dataclasses.replace(methods.gauss_newton(), **change)
    assert isinstance(method, jaxtr.TrustRegion)
    result = jaxtr.least_squares(brown_dennis, [25.0, 5.0, -5.0, -1.0], method=method)
    assert result.success and 2 * result.fun == pytest.approx(85822.2, rel=1e-6)


def test_the_stages_do_not_pass_a_run_with_kinks_back_and_forth():
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((80, 40)), rng.standard_normal(80)
    result = jaxtr.minimize(lambda x: jnp.sum(jnp.abs(matrix @ x - data)), np.zeros(40))
    assert not result.success and 0 < result.nhev < 1000
