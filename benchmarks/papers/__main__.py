"""Rerun a paper's experiment and compare the results with the published ones."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks.papers.cases import cases_of, read_rows
from benchmarks.papers.running import run_experiment
from benchmarks.papers.saved import EXPERIMENTS, RESULTS
from benchmarks.tabulating import save_environment

_FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit status: 1 if a criterion is missed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("paper", choices=EXPERIMENTS)
    parser.add_argument(
        "--output", type=Path, help="write here, leaving the committed results and figures alone"
    )
    parser.add_argument(
        "--report-only", action="store_true", help="summarise and draw the existing CSV file"
    )
    options = parser.parse_args(argv)
    experiment = EXPERIMENTS[options.paper]
    results = (options.output or RESULTS) / f"{options.paper}.csv"
    figure = (options.output or _FIGURES) / f"papers_{options.paper}.png"

    if not options.report_only:
        jax.config.update("jax_enable_x64", True)
        try:
            run_experiment(experiment, cases_of(options.paper), results)
        except KeyboardInterrupt:
            print("Interrupted. The same command resumes the run.", file=sys.stderr)
            return 130
        save_environment(results)
    elif not results.exists():
        parser.error(f"{results} does not exist; run without --report-only first")

    rows = read_rows(results)
    summary = experiment.summarise(rows)
    report = results.with_suffix(".md")
    report.write_text(f"# {options.paper.upper()}\n\n{summary}\n", encoding="utf-8")
    figure.parent.mkdir(parents=True, exist_ok=True)
    experiment.draw(rows).savefig(figure, dpi=90)
    print(f"{summary}\n\nResults: {results}\nSummary: {report}\nFigure:  {figure}")
    return 0 if all(check.is_met for check in summary.checks) else 1


if __name__ == "__main__":
    sys.exit(main())
