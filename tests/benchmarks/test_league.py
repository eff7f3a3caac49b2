import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

from benchmarks.fixed_steps import chained_rosenbrock, rosenbrock_start
from benchmarks.league.__main__ import main
from benchmarks.league.jax_solvers import Jaxtr
from benchmarks.league.problems import listings, perturb
from benchmarks.league.records import Record, read_records, write_records
from benchmarks.league.rules import GRADIENT_BUDGET, Budget, Outcome, Prepared, Task
from benchmarks.league.runner import measure, run_league
from benchmarks.league.solvers import BY_NAME, PEERS
from benchmarks.league.summary import geometric_mean_ratio

pytestmark = pytest.mark.standard_promotion  # The peers and the models are as users write them.

ROSENBROCK = Task("ROSENBR", chained_rosenbrock, rosenbrock_start(2), repeat_seconds=0)


@dataclasses.dataclass
class Claim:
    """A solver that hands back a given point and count."""

    x: object
    nfev: int = 1
    name: str = "claim"
    is_dense: bool = False

    def prepare(self, task):
        return Prepared(lambda: Outcome(np.array(self.x), (self.nfev, 1, 0, 0)), 0.1, 8, "none")

    def budget_for(self, task, nhev, nit):
        return GRADIENT_BUDGET


@pytest.mark.parametrize("solver", [BY_NAME["jaxtr.lbfgs"], *PEERS], ids=lambda solver: solver.name)
def test_solver_solves_rosenbrock(solver):
    record = measure(solver, ROSENBROCK)
    assert record.solved and record.value < 1e-10
    assert 0 < record.nit < record.nfev
    assert (record.nhev > 0) == ("trust" in solver.name)


@pytest.mark.parametrize("name", ["optax.lbfgs", "optimistix.LBFGS", "scipy.trust-ncg"])
def test_peer_stops_at_the_target_on_a_float32_pytree(name):
    x0 = {"x": jnp.full(3, 9, jnp.float32)}
    task = Task("quartic", lambda p: jnp.sum(p["x"] ** 4), x0, target=1.0, repeat_seconds=0)
    record = measure(BY_NAME[name], task)
    assert record.solved and 1e-2 < record.value <= 1


def test_optax_evaluations_are_counted_exactly():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(None))
        return chained_rosenbrock(x)

    outcome = BY_NAME["optax.lbfgs"].prepare(dataclasses.replace(ROSENBROCK, fun=counted)).run()
    jax.effects_barrier()
    assert outcome.counts[0] == len(calls)


def test_optimistix_by_hand_takes_the_steps_of_its_own_driver():
    outcome = BY_NAME["optimistix.BFGS"].prepare(ROSENBROCK).run()
    solution = optimistix.minimise(
        lambda x, _: chained_rosenbrock(x),
        optimistix.BFGS(rtol=0.0, atol=0.0),
        ROSENBROCK.x0,
        max_steps=int(outcome.counts[0]),
        throw=False,
    )
    np.testing.assert_allclose(outcome.x, solution.value, rtol=1e-11)


@pytest.mark.parametrize("name", ["optax.lbfgs", "optimistix.LBFGS", "scipy.trust-ncg"])
def test_peer_that_goes_nan_does_not_use_up_its_budget(name):
    task = Task("root", lambda x: jnp.sum(jnp.sqrt(x)), -jnp.ones(2))
    record = measure(BY_NAME[name], task)
    assert record.ending == "non-finite" and record.work < 100


def test_peer_that_stops_moving_does_not_use_up_its_budget():
    task = Task("floor", lambda x: jnp.sum(1 + (x**2 - 2) ** 2), jnp.ones(1), gtol=0.0)
    record = measure(BY_NAME["optimistix.LBFGS"], task)
    assert record.ending == "stopped short" and record.nfev < 2_000


def test_jaxtr_is_stopped_by_a_budget_on_products():
    record = measure(Jaxtr("short", "newton-cg", Budget(20, counts_products=True)), ROSENBROCK)
    assert record.ending == "budget" and record.nfev < 20 <= record.work


def test_scipy_keeps_to_the_time_cap():
    solver = dataclasses.replace(BY_NAME["scipy.trust-ncg"], time_cap=-1)
    assert measure(solver, ROSENBROCK).ending == "time cap"


@pytest.mark.parametrize(
    ("claim", "ending"),
    [
        (Claim([1.0, 1.0], nfev=10_000), "solved"),
        (Claim([1.0, 1.0], nfev=10_001), "budget"),
        (Claim([1.0, 1.0 + 1e-8]), "stopped short"),
        (Claim([1.0, np.nan]), "non-finite"),
    ],
)
def test_answers_are_judged_independently(claim, ending):
    assert measure(claim, ROSENBROCK).ending == ending


def test_one_nan_in_a_long_gradient_is_no_success():
    x = np.ones(5_000)
    x[17] = 0
    task = Task("cusp", lambda x: jnp.sum(0 * jnp.sqrt(x)), jnp.asarray(x))
    assert measure(Claim(x), task).ending == "non-finite"


@pytest.mark.parametrize(
    ("n", "nhev", "nit", "limit"),
    [(50, 0, 9, 10_000), (50, 500, 9, 1_501), (50, 100, 9, 50_000), (500, 5_000, 9, 50_000)],
)
def test_auto_is_held_to_the_budget_of_the_derivatives_it_used(n, nhev, nit, limit):
    task = Task("any", chained_rosenbrock, np.zeros(n))
    assert BY_NAME["jaxtr.auto"].budget_for(task, nhev, nit).limit == limit


def test_resuming_makes_only_the_missing_runs(tmp_path):
    tasks = {"small": 2, "large": 201}
    loaded = []

    def load(name):
        loaded.append(name)
        return Task(name, jnp.sum, jnp.zeros(tasks[name]))

    path = tmp_path / "runs.csv"
    solvers = [Claim([0.0, 0.0], name="dense", is_dense=True), Claim("not a point", name="broken")]
    run_league(["small"], load, solvers, path)
    for _ in range(2):
        run_league(list(tasks), load, solvers, path)
    assert loaded == ["small", "large"]
    assert [(r.problem, r.solver, r.ending[:5]) for r in read_records(path)] == [
        ("small", "dense", "stopp"),
        ("small", "broken", "error"),
        ("large", "broken", "error"),
    ]


def test_time_ratio_uses_only_problems_that_both_solve():
    def runs(*seconds):
        return {
            name: Record(name, 2, "any", "solved" if time else "budget", seconds=time or 99.0)
            for name, time in zip("abc", seconds, strict=True)
        }

    ratio, count = geometric_mean_ratio(runs(2, 16, 5), runs(1, 2, None), "seconds", "abc")
    assert (ratio, count) == (pytest.approx(4), 2)


def test_report_only_writes_the_summary_and_the_profiles(tmp_path):
    records = [
        Record("ROSENBR", 2, solver, "solved", 0.0, 0.0, nfev=9, seconds=seconds)
        for solver, seconds in [("optax.lbfgs", 3.0), ("jaxtr.auto", 2.0)]
    ]
    write_records(tmp_path / "cutest.csv", records)
    main(["cutest", "--report-only", "--output", str(tmp_path)])
    assert "| optax.lbfgs | 1.5 (1) |" in (tmp_path / "cutest.md").read_text("utf-8")
    assert {path.name for path in tmp_path.glob("*.png")} == {"cutest-time.png", "cutest-work.png"}


@pytest.mark.parametrize("option", ["--problems", "--solvers"])
def test_unknown_name_is_refused_before_any_run(option, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([option, "MISSPELT", "--output", str(tmp_path)])
    assert "MISSPELT" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_halves_alternate_over_the_177_problems():
    assert [row.half for row in listings().values()] == ["tune", "confirm"] * 88 + ["tune"]


def test_perturbation_is_seeded_and_respects_scale():
    x0 = jnp.array([1e-9, 1e9, 0.0])
    moved = perturb(x0, "any", 1)
    np.testing.assert_array_equal(moved, perturb(x0, "any", 1))
    assert np.all(moved != x0) and np.all(moved != perturb(x0, "any", 2))
    np.testing.assert_allclose(moved[:2], x0[:2], rtol=0.25)


def test_workloads_point_to_their_new_command(capsys):
    with pytest.raises(SystemExit):
        main(["workloads"])
    assert "python -m benchmarks.models" in capsys.readouterr().err
