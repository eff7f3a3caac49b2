"""Esmaeili and Kimiaei (2014): ATRN against TTR and ATRS, Table 1 and its profiles."""

import math
import statistics

from matplotlib.figure import Figure

from benchmarks.papers.cases import Row
from benchmarks.papers.experiment import Experiment, count_accepted_steps
from benchmarks.papers.profiles import (
    MEASURES,
    best_claims,
    draw_profiles,
    interval_of_share,
    profiles_by,
    shares,
)
from benchmarks.papers.summary import (
    Check,
    Summary,
    by_method,
    check_deviation,
    failures,
    is_solved,
)
from jaxtr import methods

_CLAIMED = {"ni": 0.49, "nf": 0.40}
_ALLOWED_MEDIAN_FACTOR = {"TTR": 1.25, "ATRS": 1.25, "ATRN-1": 1.6, "ATRN-2": 1.6}
# The paper does not say when two points are the same. We compare f, as a share of max(1, |f|).
_SAME_VALUE = 1e-4
# Rows whose counts do not hang on rounding, so that single runs can be compared.
STABLE_ROWS = ("EDENSCH", "ENGVAL1", "SCHMVETT", "CRAGGLVY")
# The rows from which the paper's unstated settings were inferred.
CALIBRATION_ROWS = (
    *STABLE_ROWS,
    *("ARWHEAD", "COSINE", "DQRTIC", "EG2", "LIARWHD", "NONDIA", "POWELLSG", "SPARSQUR"),
    *(f"DIXMAAN{letter}" for letter in "EFGHJL"),
    "Extended Rosenbrock",
)


def _factor(row: Row) -> float:
    """The larger of our iterations and the published ones over the smaller."""
    if not is_solved(row) or row["published_ni"] == "failed":
        return 1.0 if not is_solved(row) and row["published_ni"] == "failed" else math.inf
    fewer, more = sorted((max(int(row["ni"]), 1), int(row["published_ni"])))
    return more / fewer


def checks(rows: list[Row]) -> list[Check]:
    rows = [row for row in rows if row["problem"] in CALIBRATION_ROWS]
    solved = sum(map(is_solved, rows))
    found = [Check("Calibration rows: converge", f"{solved} of {len(rows)}", solved == len(rows))]
    for label, runs in by_method(rows).items():
        median, allowed = statistics.median(map(_factor, runs)), _ALLOWED_MEDIAN_FACTOR[label]
        criterion = f"Calibration rows: median factor of {label} at most {allowed}"
        found.append(Check(criterion, f"{median:.2f}", median <= allowed))
    stable = [row for row in rows if row["problem"] in STABLE_ROWS]
    return [*found, check_deviation(", ".join(STABLE_ROWS), stable, 0.3)]


def _agreement(rows: list[Row]) -> list[Row]:
    table = []
    for label, runs in by_method(rows).items():
        factors = [_factor(row) for row in runs]
        table.append(
            {"Method": label, "Median factor": f"{statistics.median(factors):.2f}"}
            | {
                f"Within a factor of {most}": f"{sum(f <= most for f in factors)} of {len(factors)}"
                for most in (1.25, 2)
            }
        )
    return table


def _as_published(rows: list[Row]) -> list[Row]:
    return [
        row
        | {"outcome": "limit" if row["published_ni"] == "failed" else "solved"}
        | {measure: row[f"published_{measure}"] for measure in _CLAIMED}
        for row in rows
    ]


def at_the_same_point(rows: list[Row], tolerance: float = _SAME_VALUE) -> list[Row]:
    """The runs on the problems that every method solves, with the same final value."""
    problems: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        problems.setdefault((row["problem"], row["n"]), []).append(row)

    def agree(runs: list[Row]) -> bool:
        values = [float(run["f"]) for run in runs]
        spread = max(values) - min(values)
        return all(map(is_solved, runs)) and spread <= tolerance * max(1, abs(min(values)))

    return [row for runs in problems.values() if agree(runs) for row in runs]


def _shares_with_intervals(rows: list[Row]) -> list[Row]:
    def cell(measure: str, label: str) -> str:
        profile = profiles_by(measure, rows)[label]
        low, high = interval_of_share(profile)
        return f"{profile.share_best:.0%} ({low:.0%} to {high:.0%})"

    return [
        {"Method": label, "Problems": str(len(runs))}
        | {f"Best by {MEASURES[measure]}": cell(measure, label) for measure in _CLAIMED}
        for label, runs in by_method(rows).items()
    ]


def _by_tolerance(rows: list[Row]) -> list[Row]:
    """How much ATRN-1's shares depend on what counts as the same point."""
    return [
        {"Tolerance": f"{tolerance:.0e}"} | line
        for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
        for line in _shares_with_intervals(at_the_same_point(rows, tolerance))
        if line["Method"] == "ATRN-1"
    ]


def _summarise(rows: list[Row]) -> Summary:
    held_out = [row for row in rows if row["problem"] not in CALIBRATION_ROWS]
    tables = {
        "Claims": best_claims(rows, "ATRN-1", _CLAIMED) + best_claims(rows, "ATRN-2", _CLAIMED),
        "Measured": shares(rows, list(_CLAIMED)),
        "Where all reach the same point": _shares_with_intervals(at_the_same_point(rows)),
        "The same, at other tolerances": _by_tolerance(rows),
        "Recomputed from Table 1": shares(_as_published(rows), list(_CLAIMED)),
        "Iterations against Table 1, all rows": _agreement(rows),
        "Iterations against Table 1, without the calibration rows": _agreement(held_out),
        "Failures": failures(rows),
    }
    return Summary(tables, checks(rows))


def _draw(rows: list[Row]) -> Figure:
    results = {"Measured": rows, "From Table 1": _as_published(rows)}
    return draw_profiles(results, list(_CLAIMED), claimed=_CLAIMED, claimant="ATRN", max_factor=16)


EXPERIMENT = Experiment(
    name="atrn",
    methods={
        "TTR": methods.ttr(),
        "ATRS": methods.atrs(),
        "ATRN-1": methods.atrn(),
        "ATRN-2": methods.atrn(eta0=0.85),
    },
    tolerance=lambda n: 1e-6 * math.sqrt(n),
    is_at_limit=lambda state: state.nit >= 20_000,
    count=count_accepted_steps,
    summarise=_summarise,
    draw=_draw,
)
