import dataclasses
import shutil
from pathlib import Path

import pytest

from benchmarks import papers
from benchmarks.papers import atrn, ftrb, nntr
from benchmarks.papers.__main__ import main
from benchmarks.papers.cases import cases_of, read_rows
from benchmarks.papers.running import run_experiment
from benchmarks.papers.solving import Solver

RESULTS = Path(papers.__file__).parent / "results"
UTR_ONLY = dataclasses.replace(nntr.EXPERIMENT, methods={"UTR": nntr.EXPERIMENT.methods["UTR"]})
SMALL = [case for case in cases_of("nntr") if case.n == 32][:3]


@pytest.mark.parametrize(
    ("paper", "count"), [("nmtrn", 218), ("atrn", 93), ("nntr", 25), ("ftrb", 40)]
)
def test_lists_are_whole_and_our_problems_load(paper, count):
    cases = cases_of(paper)
    assert len({(case.problem, case.n) for case in cases}) == len(cases) == count
    assert all(case.load()[1].shape == (case.n,) for case in cases if case.library == "jaxtr")


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path, monkeypatch):
    solve, attempted = Solver.solve, []

    def interrupt_the_second(self, case, label):
        attempted.append(case)
        if len(attempted) == 2:
            raise KeyboardInterrupt
        return solve(self, case, label)

    monkeypatch.setattr(Solver, "solve", interrupt_the_second)
    results = tmp_path / "nntr.csv"
    with pytest.raises(KeyboardInterrupt):
        run_experiment(UTR_ONLY, SMALL, results)
    with results.with_suffix(".partial").open("a") as journal:
        journal.write('{"problem": "cut sh')
    run_experiment(UTR_ONLY, SMALL, results)

    assert attempted == [SMALL[0], SMALL[1], SMALL[1], SMALL[2]]
    assert [row["ni"] for row in read_rows(results)] == ["46", "60", "90"]
    assert list(tmp_path.iterdir()) == [results]


def test_reaching_the_limit_is_a_failure():
    hurried = dataclasses.replace(UTR_ONLY, is_at_limit=lambda state: state.steps >= 5)
    row = Solver(hurried, SMALL[:1]).solve(SMALL[0], "UTR")
    assert (row["outcome"], row["ni"]) == ("limit", "5")


@pytest.mark.parametrize("paper", ["nmtrn", "atrn", "nntr", "ftrb"])
def test_committed_summaries_follow_from_the_committed_runs(paper, tmp_path):
    shutil.copy(RESULTS / f"{paper}.csv", tmp_path)
    assert main([paper, "--report-only", "--output", str(tmp_path)]) == 0
    assert (tmp_path / f"{paper}.md").read_bytes() == (RESULTS / f"{paper}.md").read_bytes()
    assert (tmp_path / f"papers_{paper}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("paper", [nntr, atrn, ftrb], ids=lambda paper: paper.EXPERIMENT.name)
def test_criteria_are_missed_by_bad_runs(paper):
    rows = read_rows(RESULTS / f"{paper.EXPERIMENT.name}.csv")
    spoilt = [row | {"outcome": "limit", "ni": "99999"} for row in rows]
    assert {check.is_met for check in paper.EXPERIMENT.summarise(spoilt).checks} == {False}
