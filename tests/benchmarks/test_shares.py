"""The shares by which the papers' methods are compared."""

import pytest
from scipy import stats

from benchmarks.papers import atrn
from benchmarks.papers.profiles import interval_of_share, shares_within
from jaxtr.report import performance_profile


def run(problem, method, ni=1, f=0.0, outcome="solved"):
    return {
        "problem": problem,
        "n": "2",
        "method": method,
        "outcome": outcome,
        "ni": str(ni),
        "f": str(f),
    }


def test_the_same_point_needs_every_method_to_solve_and_to_agree():
    ends = {"zero": (0, 1e-9), "large": (-1e6, -1e6 + 1), "apart": (0, 1e-3)}
    rows = [run(name, m, f=f) for name, pair in ends.items() for m, f in enumerate(pair)]
    rows += [run("failed", 0), run("failed", 1, outcome="limit")]
    assert [row["problem"] for row in atrn.at_the_same_point(rows)] == ["zero"] * 2 + ["large"] * 2


def test_a_share_within_a_factor_includes_its_edge_and_no_failure():
    rows = [run("p", "a", 10), run("p", "b", 20), run("q", "a", 10), run("q", "b", 21)]
    rows += [run("r", "a", 1, outcome="limit"), run("r", "b", 50)]
    table = shares_within(rows, ["ni"], 2)
    assert [list(line.values()) for line in table] == [["a", "67%"], ["b", "67%"], ["Sum", "133%"]]


def test_the_bootstrap_interval_is_the_binomial_one():
    profile = performance_profile({"a": [1] * 120 + [3] * 280, "b": [2] * 400})["a"]
    expected = stats.binom.ppf([0.025, 0.975], 400, 0.3) / 400
    assert interval_of_share(profile) == pytest.approx(expected, abs=0.003)
