import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas
import pytest
from matplotlib import pyplot

from jaxtr import Status, Study
from jaxtr.report import plot_basins, plot_values
from jaxtr.studies import study as study_module
from tests.studies.shared import assert_same, made_up_study

NAN, INF = np.nan, np.inf
OK, LIMIT, BAD = map(int, (Status.CONVERGED, Status.STEP_LIMIT, Status.NON_FINITE))
LEFT = int(Status.NOT_STARTED)


def groups(study, **options):
    return [minimum.indices.tolist() for minimum in study.minima(**options)]


@pytest.mark.parametrize(
    "values, status, best",
    [
        ([NAN, -5, 2, 1], [BAD, LIMIT, OK, OK], 3),
        ([NAN, 7, 2, -INF], [BAD, LIMIT, LIMIT, BAD], 2),
        ([NAN, NAN, INF, NAN], BAD, 2),
        ([-9.0, 3, NAN], [LEFT, LIMIT, LEFT], 1),
        ([NAN, NAN], [LEFT, BAD], 1),
        ([NAN] * 5000 + [3], [BAD] * 5000 + [LIMIT], 5000),
    ],
)
def test_best_prefers_converged_then_finite(values, status, best):
    study = made_up_study(np.arange(len(values), dtype=float), np.array(values), np.array(status))
    assert study.best.x == jax.jit(lambda study: study.best.x)(study) == best


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e9)])
def test_minima_come_best_first_in_any_units(units):
    x = np.array([[1, 0], [0, 1e-9], [1 + 1e-7, 0], [0, -1e-9], [1, 0.01], [5, 5], [1, 1e-12]])
    starts, units = np.linspace(-2, 2, 14).reshape(7, 2), np.array(units)
    status = [OK] * 5 + [LIMIT, OK]
    study = made_up_study(x * units, [2.0, 1.1, 2.1, 1, 3, 0, 2.2], status, starts=starts * units)
    assert groups(study) == [[3, 1], [0, 2, 6], [4]]
    lowest = study.minima()[0]
    assert (lowest.fun, lowest.count) == (1, 2) and np.array_equal(lowest.x, x[3] * units)


@pytest.mark.parametrize("by", ["x", "value"])
def test_a_chain_of_neighbours_does_not_join_its_ends(by):
    study = made_up_study(np.arange(5.0), np.arange(5.0))
    assert groups(study, by=by, tolerance=1.5) == [[0, 1], [2, 3], [4]]
    assert len(groups(study, by=by, tolerance=0)) == 5


def test_grouping_by_position_matches_brute_force():
    x = np.random.default_rng(0).uniform(-1, 1, (400, 3))
    left, expected = list(range(400)), []
    while left:
        expected.append([run for run in left if np.abs(x[run] - x[left[0]]).max() <= 0.3])
        left = [run for run in left if run not in expected[-1]]
    assert groups(made_up_study(x, np.arange(400.0)), tolerance=0.3) == expected


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_values_are_told_apart_in_any_units(unit):
    values = unit * np.array([0, 1e-13, 1e-5, 1, 1 + 1e-15, 1.00001])
    study = made_up_study(np.arange(6.0), values, grad=1e-7 * unit)
    assert groups(study, by="value") == [[0, 1], [2], [3, 4], [5]]


def test_rounding_does_not_split_a_minimum_whose_value_is_zero():
    assert groups(made_up_study([1.0] * 3, [-2e-16, 0, 2e-16]), by="value") == [[0, 1, 2]]


def test_no_converged_run_means_no_minima():
    for status in (BAD, LEFT):
        study = made_up_study([1.0], [NAN], status)
        assert study.minima() == [] and study.unseen() == 1 and "distinct" not in repr(study)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "unordered", [jnp.sort, np.sort, lambda x: {"low": min(x), "high": [float(max(x))]}]
)
def test_a_function_tells_minima_apart_in_any_units(unordered, unit):
    x = unit * np.array([[0, 1], [1, 1e-9], [0, 1.01], [1 + 1e-7, 0]])
    study = made_up_study(x, [1.0, 2, 3, 4], starts=unit * np.linspace(-2, 2, 8).reshape(4, 2))
    assert groups(study, by=unordered) == [[0, 1, 3], [2]] and study.unseen(by=unordered) == 0.25
    assert groups(study, by=unordered, tolerance=unit / 10) == [[0, 1, 2, 3]]


def test_a_function_may_give_labels_or_be_huge_at_the_starts():
    study = made_up_study([1.0, -1.0, 1.1, 1.0], [1.0, 2, 3, 4], starts=np.geomspace(1e-3, 0.1, 4))
    assert groups(study, by=lambda x: x > 0) == [[0, 2, 3], [1]]
    assert groups(study, by=lambda x: x**-12) == [[0, 1, 3], [2]]


@pytest.mark.parametrize("shares", [np.ones(300), 1 / np.arange(1, 301) ** 2, np.ones(3)])
def test_unseen_is_the_share_of_the_basins_that_no_run_has_reached(shares):
    random, shares, errors = np.random.default_rng(0), shares / shares.sum(), []
    for _ in range(100):
        reached = random.choice(len(shares), 200, p=shares)
        estimate = made_up_study(1.0 * reached, 1.0 * reached).unseen()
        errors.append(estimate - (1 - shares[np.unique(reached)].sum()))
    assert abs(np.mean(errors)) < 0.015 and np.std(errors) < 200**-0.5


def test_a_study_is_a_sequence_of_results():
    study = made_up_study(np.arange(4.0), [NAN, 3, 2, 1], [BAD, OK, OK, LIMIT])
    assert len(study) == 4 and [int(run.status) for run in study] == [BAD, OK, OK, LIMIT]
    assert study[-1].x == study[np.int8(3)].x == jax.jit(lambda study, i: study[i].x)(study, 3) == 3
    assert_same(study[study.results.success], study[1:3])
    assert_same(Study.join([study[:1], study[1:]]), study)
    assert_same(jax.jit(Study.join)([study[:1], study[1:]]), study)
    assert study[:0] and jax.tree.map(lambda leaf: leaf[None], study) and repr(study[:0])


def test_the_table_has_a_row_for_each_start():
    study = made_up_study(np.arange(6.0).reshape(3, 2), [NAN, 3, 2], [LEFT, OK, OK])
    study = Study(study.results, {"rate": np.arange(3.0), "link": np.exp})
    frame = pandas.DataFrame(study.table())
    assert list(frame)[-3:] == ["x[0]", "x[1]", "start['rate']"]
    assert frame["status"].tolist() == ["NOT_STARTED", "CONVERGED", "CONVERGED"]
    assert frame[frame["success"]].sort_values("fun")["x[1]"].tolist() == [5, 3]


def test_summary_tells_whether_more_starts_are_needed(monkeypatch):
    text = repr(made_up_study([1.0, 1, 1, 2, 2, 3], [1.0, 1, 1, 2, 2, 3]))
    assert "By position: 3 distinct minima; 3 starts reached the best; unseen: 0.17\nBest" in text
    symmetric = repr(made_up_study([1.0, 2, 3, 4], [1.0, 1, 1, 1]))
    assert "By value: 1 distinct minimum; 4 starts reached the best; unseen: 0\n" in symmetric
    monkeypatch.setattr(study_module, "_MOST_COMPARISONS", 2)
    pairs = made_up_study(np.arange(10.0) // 2, np.arange(10.0) // 2)
    assert "over 2 distinct minima; 2 starts reached the best" in repr(pairs)
    assert len(pairs.minima()) == 5


def test_summary_counts_each_status():
    text = repr(made_up_study(np.arange(4.0), [NAN, 3, 2, 1], [BAD, OK, OK, LIMIT]))
    for line in ("4 starts", "2 converged", "1 step limit", "1 non finite", "from start 2"):
        assert line in text


def test_misuse_is_named():
    study = made_up_study(np.ones((2, 3)), [1.0, 2.0])
    with pytest.raises(ValueError, match="'x' or 'value'"):
        study.minima(by="f")
    with pytest.raises(ValueError, match="tolerance"):
        study.minima(tolerance=-1)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda study: study.minima())(study)
    with pytest.raises(TypeError, match="must return numbers"):
        study.minima(by=lambda x: "name")
    with pytest.raises(ValueError, match="finite numbers"):
        study.unseen(by=lambda x: NAN)
    with pytest.raises(IndexError, match="no start 2"):
        study[2]
    with pytest.raises(TypeError, match="table"):
        study["fun"]
    for studies in ([], study, [study.results]):
        with pytest.raises(TypeError, match="list of one or more"):
            Study.join(studies)
    with pytest.raises(ValueError, match=r"Study 1 does not fit the first in results\.grad"):
        Study.join([study, made_up_study(np.ones((2, 2)), [1.0, 2.0])])
    with pytest.raises(ValueError, match="two variables, got 3"):
        plot_basins(study)
    with pytest.raises(TypeError, match="one study"):
        plot_values(study.results)


@pytest.mark.filterwarnings("error")
def test_plots_show_the_runs():
    matplotlib.use("Agg")
    x = [[1.0, 1], [0, 0], [1, 1], [9, 9], [NAN, NAN], [5, 5]]
    study = made_up_study(x, [2, 1, 2, 1.5, NAN, NAN], [OK, OK, OK, LIMIT, BAD, LEFT])
    assert "(1 non-finite left out)" in plot_values(study).get_xlabel()
    converged, others = (line.get_xydata().tolist() for line in plot_values(study).lines)
    assert (converged, others) == ([[1, 1], [3, 2], [4, 2]], [[2, 1.5]])
    basins = plot_basins(study)
    for dots, runs in zip(basins.collections, ([1], [0, 2], [3, 4]), strict=True):
        np.testing.assert_array_equal(dots.get_offsets(), study.starts[runs])
    assert [line.get_xydata().tolist() for line in basins.lines] == [[[0, 0]], [[1, 1]]]
    pyplot.close("all")
