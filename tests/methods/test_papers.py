"""The solver against the papers' tables. The full runs are `python -m benchmarks.papers`."""

import itertools

import pytest

from benchmarks.papers import atrn, ftrb, nmtrn, nntr
from benchmarks.papers.cases import cases_of, published_by
from benchmarks.papers.running import beside_published
from benchmarks.papers.solving import Solver
from benchmarks.papers.summary import deviation, is_solved


def solve(experiment, cases, labels):
    solver = Solver(experiment, cases)
    rows = [solver.solve(case, label) for label, case in itertools.product(labels, cases)]
    return beside_published(rows, published_by(experiment.name))


@pytest.mark.parametrize("n", [32, 64, 128, 256, 512])
def test_liu_ma_tables(n):
    rows = solve(nntr.EXPERIMENT, [c for c in cases_of("nntr") if c.n == n], nntr.TABULATED)
    assert len(rows) == 20
    for row in rows:
        if row["problem"] == "Trigonometric":
            assert deviation(row) <= 0.25, row
        else:
            assert is_solved(row), row
            assert all(row[count] == row[f"published_{count}"] for count in ("ni", "nf", "ng")), row


def test_esmaeili_kimiaei_stable_rows_meet_the_tolerances():
    stable = [case for case in cases_of("atrn") if case.problem in atrn.STABLE_ROWS]
    rows = []
    for _, same_size in itertools.groupby(stable, lambda case: case.n):
        rows += solve(atrn.EXPERIMENT, list(same_size), atrn.EXPERIMENT.methods)
    assert len(rows) == 16
    assert [check for check in atrn.checks(rows) if not check.is_met] == []


def test_ftrb_solves_its_problems_and_counts_only_the_gradients_it_needs():
    names = ("MC-CRAGGLVY", "CU-MOREBV", "MC-NONDIA")
    cases = [case for case in cases_of("ftrb") if case.name in names and case.n == 1000]
    rows = solve(ftrb.EXPERIMENT, cases, ["FTRB"])
    assert [row["outcome"] for row in rows] == ["solved"] * 3
    assert all(int(row["ni"]) < int(row["ng"]) < int(row["nf"]) for row in rows)


def test_a_start_that_passes_the_test_costs_one_evaluation():
    cases = [case for case in cases_of("nmtrn") if case.name == "LV78"]
    (row,) = solve(nmtrn.EXPERIMENT, cases, ["NMTRN"])
    assert (row["outcome"], row["ni"], row["nf"]) == ("solved", "0", "1")
