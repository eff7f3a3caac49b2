"""Benchmark jaxtr beside SciPy, optax and optimistix on models that people fit."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks.league.problems import HALVES
from benchmarks.models.catalogue import MODELS
from benchmarks.models.records import Record
from benchmarks.models.report import MEASURES, read, write_results
from benchmarks.models.running import Plan, measure_models
from benchmarks.models.solving import DEFAULT, PEERS, SOLVERS
from benchmarks.tabulating import RESULTS


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    names = [name for name in MODELS if name in options.models]
    names = [name for name in names if options.half in (None, MODELS[name].half)]
    if not names:
        parser.error(f"None of these models is in the {options.half} half.")
    stem = "jax-" + ".".join(jax.__version__.split(".")[:2])
    saved = options.output / f"{stem}.csv"
    kept = read(saved) if options.keep and saved.exists() else []
    kept = [record for record in kept if record.measure not in options.measures]
    records: list[Record] = []
    for found in measure_models(names, Plan(options.measures, options.solvers), options.workers):
        records += found
        if records:  # After every model, so that an interruption loses little.
            markdown = write_results(kept + records, options.output, stem)
    if not records:
        parser.error("None of these measures applies to these models.")
    print(f"{markdown}\nWrote {options.output / stem}.md and .csv")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.models", description=__doc__)
    for flag, choices, default, remark in [
        ("--models", MODELS, MODELS, "default: all"),
        ("--measures", MEASURES, MEASURES, "default: all"),
        ("--solvers", SOLVERS, (DEFAULT, *PEERS), f"default: {DEFAULT} and the peers"),
    ]:
        parser.add_argument(
            flag,
            nargs="+",
            choices=list(choices),
            default=list(default),
            metavar="NAME",
            help=f"{', '.join(choices)} ({remark})",
        )
    parser.add_argument("--half", choices=HALVES, help="only the models of this half")
    parser.add_argument(
        "--keep", action="store_true", help="keep the saved results of the other measures"
    )
    parser.add_argument(
        "--workers", type=int, default=2, help="processes for the untimed measures (default: 2)"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=RESULTS / "models",
        metavar="DIR",
        help="where to write; replaces the results for this minor version of JAX",
    )
    return parser


if __name__ == "__main__":
    main()
