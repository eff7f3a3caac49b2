import csv
import dataclasses
from collections import Counter as Tally

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.mixture import GaussianMixture

from benchmarks.models.__main__ import main
from benchmarks.models.catalogue import MODELS, Kind, Model
from benchmarks.models.counting import Counter
from benchmarks.models.records import Record
from benchmarks.models.report import read, summarise_ratios, write_results
from benchmarks.models.solving import DEFAULT, OPTAX, PEERS, SCIPY, Bench, End, Rule
from benchmarks.models.timing import seconds_once_compiled

pytestmark = pytest.mark.standard_promotion  # The peers and the models are as users write them.


def toy(fun, *starts, ideal_start=None):
    """A model that draws each start from those given."""
    return Model(
        name="toy",
        fun=fun,
        start=lambda rng: np.array(starts[rng.integers(len(starts))], float),
        ideal_start=ideal_start,
        dtype="float64",
        kind=Kind.MANY_BASINS,
        half="tune",
    )


def tilted_wells(x):
    """Minima near -1 (the lower) and 1."""
    return jnp.sum((x**2 - 1) ** 2 + 0.1 * x)


@pytest.mark.parametrize("name", MODELS)
def test_model_is_a_scalar_function_in_its_own_precision(name):
    model = MODELS[name]()
    value = jax.eval_shape(model.fun, model.parameters(model.x0))  # With x64, so float64 shows.
    assert (value.shape, value.dtype) == ((), model.dtype)
    assert (model.x0.ndim, model.x0.dtype) == (1, model.dtype)
    assert np.shape(model.ideal_start) == (model.x0.shape if model.kind is Kind.MANY_BASINS else ())


def test_each_kind_is_split_evenly_between_the_halves():
    tally = Tally((builder.kind, builder.half) for builder in MODELS.values())
    assert all(tally[kind, "tune"] == tally[kind, "confirm"] > 0 for kind in Kind)
    assert tally[Kind.MANY_BASINS, "tune"] == 4


def test_raw_logit_is_stationary_at_the_fit_of_scikit_learn():
    data = datasets.load_breast_cancer(return_X_y=True)
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(*data)
    _, max_abs_grad = Bench(MODELS["raw_logit"]()).evaluate(np.append(fit.intercept_, fit.coef_))
    assert max_abs_grad < 1e-5


def test_good_iris_minimum_is_the_best_fit_of_scikit_learn():
    flowers, model = datasets.load_iris().data, MODELS["iris_mixture"]()
    means = model.ideal_start[3:15].reshape(3, 4)
    fit = GaussianMixture(
        3, covariance_type="diag", tol=1e-9, init_params="random", means_init=means, random_state=0
    ).fit(flowers)
    end = Bench(model).run(SCIPY, Rule(), model.ideal_start)
    assert end.value == pytest.approx(-fit.score_samples(flowers).sum(), abs=1e-3)


def test_ordinal_regression_without_slopes_is_a_multinomial_likelihood():
    progression = datasets.load_diabetes().target
    edges = [0, *np.quantile(progression, [0.25, 0.5, 0.75]), np.inf]
    counts, _ = np.histogram(progression, edges)
    shares = np.diff([0, *(1 / (1 + np.exp(-np.array([-1, 0, 2])))), 1])
    x = np.array([*np.zeros(10), -1, 0, np.log(2)], np.float32)
    value = jax.jit(MODELS["ordinal_regression"]().fun)(x)
    assert value == pytest.approx(-counts @ np.log(shares), rel=1e-5)


def test_factor_analysis_is_the_gaussian_likelihood_of_the_standardised_wines():
    wines, model = datasets.load_wine().data, MODELS["factor_analysis"]()
    loadings = model.x0[13:].reshape(13, 3)
    normal = multivariate_normal(cov=loadings @ loadings.T + np.diag(np.exp(model.x0[:13])))
    mean_log_density = normal.logpdf((wines - wines.mean(0)) / wines.std(0)).mean()
    expected = -2 * mean_log_density - 13 * np.log(2 * np.pi)
    assert jax.jit(model.fun)(model.parameters(model.x0)) == pytest.approx(expected)


def test_cluster_relaxes_to_the_known_minimum_of_38_atoms():
    end = Bench(MODELS["lennard_jones"]()).run(SCIPY, Rule(gtol=1e-4))
    assert (end.status, end.value) == ("reached", pytest.approx(-173.928427, abs=1e-6))


@pytest.mark.parametrize("solver", PEERS)
def test_peer_is_counted_exactly_under_each_rule(solver):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sum(x**4)

    bench, work = Bench(toy(counted, [3, 2])), []
    for rule in (Rule(target=1.0), Rule(gtol=1e-6)):
        jax.effects_barrier()
        calls.clear()
        end = bench.run(solver, rule)
        jax.effects_barrier()
        assert (end.status, end.work) == ("reached", len(calls) - 1)  # One call is the check.
        work.append(end.work)
    assert work[0] < work[1]
    assert bench.run(solver, Rule(limit=3)).status == "work limit"


@pytest.mark.parametrize("solver", [SCIPY, OPTAX])
def test_a_pytree_model_is_started_and_judged_in_its_flat_order(solver):
    def fun(p):
        return jnp.sum((p["a"] - jnp.array([[1.0, 2.0]])) ** 2) + tilted_wells(p["b"])

    like = {"a": np.zeros((1, 2)), "b": np.zeros(1)}
    model = dataclasses.replace(toy(fun, [1, 2, -1.1]), like=like)
    end = Bench(model).run(solver, Rule(gtol=1e-6))
    assert end.status == "reached"
    assert end.x == pytest.approx([1, 2, min(np.roots([4, 0, -4, 0.1]))])


def test_keep_replaces_whole_measures_and_leaves_the_others(tmp_path):
    stem = "jax-" + ".".join(jax.__version__.split(".")[:2])
    saved = [
        Record(measure, "garch", 4, solver, 7, False, "", 0.0)
        for measure, solver in [("first", OPTAX), ("end", SCIPY), ("end", DEFAULT)]
    ]
    write_results(saved, tmp_path, stem)
    choice = ["--models", "factor_analysis", "--measures", "end", "--solvers", SCIPY]
    main([*choice, "--keep", "--output", str(tmp_path)])
    runs = [(run.measure, run.model) for run in read(tmp_path / f"{stem}.csv")]
    assert runs == [("first", "garch"), ("end", "factor_analysis")]


def test_a_product_costs_two_evaluations():
    assert End(np.zeros(1), 0.0, 0.0, nfev=3, nhev=10, status="").work == 23


def test_good_ends_leave_out_a_minimum_below_the_good_one():
    model = toy(tilted_wells, [0.9], [-0.9], ideal_start=np.ones(1))
    [record] = Counter(Bench(model)).good_ends(SCIPY)
    assert 0 < record.figure == sum(x0[0] > 0 for x0 in model.starts(32)) < 32


@pytest.mark.parametrize(
    ("start", "note", "is_miss"), [(0.9, "lower basin", False), (-0.9, "higher basin", True)]
)
def test_solver_in_another_basin_is_marked(start, note, is_miss):
    class Astray(Bench):
        """Every peer is SciPy, and one of them starts in the opposite well."""

        def run(self, solver, rule, x0=None):
            return super().run(SCIPY, rule, -self.x0 if solver == OPTAX else x0)

    [record] = Counter(Astray(toy(tilted_wells, [start]))).work_to_target(OPTAX)
    assert (record.note, record.is_miss) == (note, is_miss)
    assert record.threshold == pytest.approx(-0.1006, abs=1e-4)


def test_summary_names_the_misses_and_leaves_out_the_trend():
    def runs(**figures):
        return {
            name: Record("work", name, 2, "any", figure or 99, figure is None, "", 0.0)
            for name, figure in figures.items()
        }

    baseline = runs(garch=1, softmax=2, pinn=5, trend=1)
    assert summarise_ratios(runs(garch=2, softmax=16, pinn=None, trend=50), baseline) == {
        "Geometric mean": pytest.approx(4),
        "Tune half": pytest.approx(2),
        "Confirm half": pytest.approx(8),
        "Worst": "8.0 (softmax)",
        "Models compared": "2 of 3",
        "Misses": "pinn",
    }


def test_command_writes_a_table_and_a_report(tmp_path):
    measures = ["--measures", "end", "basins", "--solvers", DEFAULT]
    main(["--models", "phase_retrieval", *measures, "--output", str(tmp_path)])
    [table] = tmp_path.glob("jax-*.csv")
    assert jax.__version__.startswith(table.stem.removeprefix("jax-") + ".")
    rows = list(csv.DictReader(table.read_text("utf-8").splitlines()))
    runs = [(row["measure"], row["solver"]) for row in rows]
    assert runs == [("end", DEFAULT), ("end", SCIPY), ("basins", DEFAULT)]
    assert int(rows[0]["figure"]) == int(rows[0]["nfev"]) + 2 * int(rows[0]["nhev"])
    assert f"| {rows[2]['figure']} of 32 " in table.with_suffix(".md").read_text("utf-8")


def test_timed_run_is_checked_against_the_stop_rule():
    bench = Bench(toy(tilted_wells, [0.9]))
    [record] = seconds_once_compiled(bench, [SCIPY])
    assert not record.is_miss and record.max_abs_grad <= record.threshold == 1e-5


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--models", "MISSPELT"], "MISSPELT"),
        (["--models", "garch", "--half", "confirm"], "confirm half"),
    ],
)
def test_empty_selection_is_refused_before_any_run(arguments, complaint, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*arguments, "--output", str(tmp_path)])
    assert complaint in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
