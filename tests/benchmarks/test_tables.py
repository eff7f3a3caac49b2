"""What the benchmarks print, draw and write into the manual."""

import argparse

import pytest

from benchmarks import manual, tabulating
from benchmarks.league import __main__ as league
from benchmarks.league.problems import listings
from benchmarks.league.records import Record, write_records
from benchmarks.league.report import draw_profiles, manual_entry, write_report
from benchmarks.league.summary import headline, speed_ups
from benchmarks.models import records as models
from benchmarks.models import report as models_report


@pytest.mark.parametrize(
    ("number", "text"),
    [
        (0.6512, "0.65"),
        (1.0, "1.0"),
        (0.996, "1.0"),
        (9.96, "9.96"),
        (15.44, "15.4"),
        (99.99, "100"),
        (20524.0, "20,500"),
        (-1.37e-16, "-1.4e-16"),
        (0.0, "0"),
        (float("inf"), "inf"),
    ],
)
def test_rounding(number, text):
    assert tabulating.rounded(number) == text


def test_the_manual_shows_the_saved_results():
    pages = {page: page.read_text("utf-8") for page in manual.DOCS.rglob("*.md")}
    assert "<!-- table " in pages[manual.DOCS / "benchmarks/costs.md"]
    stale = [name for name, text in pages.items() if manual.filled(text) != text]
    assert not stale, "Run python -m benchmarks.manual"


def test_a_published_table_replaces_the_one_on_its_page(tmp_path, monkeypatch):
    monkeypatch.setattr(manual, "DOCS", tmp_path)
    monkeypatch.setattr(manual, "RESULTS", tmp_path)
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- table speed -->\nold\n<!-- end -->\nAfter\n")
    rows = [{"Variables": 1000, "Time, ms": 1.234, "Note": None}]
    tabulating.publish(rows, tmp_path / "speed.csv")
    manual.main()
    assert page.read_text("utf-8").split("\n\n") == [
        "Before\n<!-- table speed -->",
        "| Variables | Time, ms | Note |\n"
        "| --------- | -------- | ---- |\n"
        "| 1,000     | 1.2      | -    |",
        f"*{tabulating.describe_environment()}*",
        "<!-- end -->\nAfter\n",
    ]


RUNS = [
    Record(problem, n, solver, "solved", 0.0, 0.0, nfev=9, seconds=seconds)
    for problem, n, solver, seconds in [
        ("ROSENBR", 2, "jaxtr.auto", 2.0),
        ("ROSENBR", 2, "optimistix.BFGS", 1.0),
        ("CURLY10", 10_000, "jaxtr.auto", 5.0),
    ]
]


def test_a_profile_counts_no_problem_that_a_solver_did_not_run():
    panels = draw_profiles(RUNS, "time").axes
    assert [ax.get_legend_handles_labels()[1] for ax in panels] == [
        ["jaxtr.auto (best 100%, solved 100%)"],
        ["jaxtr.auto (best 0%, solved 100%)", "optimistix.BFGS (best 100%, solved 100%)"],
    ]


def test_the_leagues_first_table():
    dense = headline(RUNS)[1]
    assert (dense["Solved"], dense["Time, n > 200"]) == ("1 of 1", None)
    assert dense["Relative time"] == pytest.approx(0.5)
    assert speed_ups(RUNS).startswith("jaxtr.auto is 0.50 times as fast as optimistix.BFGS")


def test_no_times_are_compared_once_a_run_is_untimed(tmp_path):
    path, runs = tmp_path / "cutest.csv", [RUNS[0]._replace(seconds=float("nan")), *RUNS[1:]]
    (tmp_path / "cutest-time.png").touch()
    write_records(path, runs)
    report = write_report(path)
    assert "## Work" in report and "## Time" not in report and "Relative time" not in report
    assert [image.name for image in tmp_path.glob("*.png")] == ["cutest-work.png"]
    assert "cutest-work.png" in manual_entry(path)
    assert speed_ups(runs) == ""


def test_the_models_first_table_gives_the_mean_the_worst_and_the_misses():
    figures = {"jaxtr.auto": (2, 16, None), "scipy.L-BFGS-B": (1, 2, 5)}
    records = [
        models.Record("work", model, 2, solver, figure or 99, figure is None, "", 0.0)
        for solver, row in figures.items()
        for model, figure in zip(("garch", "softmax", "pinn"), row, strict=True)
    ]
    [row] = models_report.headline(records)
    assert list(row.values()) == ["Work to come close", "4.0 (8.0), 1 unsolved", "1"]


def test_every_third_problem_covers_both_halves():
    names = league._select_problems(argparse.Namespace(every=3, half=None, problems=None))
    assert len(names) == 59
    assert [listings()[name].half for name in names[:4]] == ["tune", "confirm"] * 2


def test_a_sample_has_its_own_file(tmp_path, capsys):
    league.main(["--every", "3", "--report-only", "--output", str(tmp_path)])
    assert "cutest-every-3.csv" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        league.main(["--every", "0", "--output", str(tmp_path)])
    assert "--every must be 1 or more" in capsys.readouterr().err
