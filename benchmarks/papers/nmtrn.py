"""Kimiaei, Esmaeili and Rahpeymaii (2021): NMTRN against NMTRA and NMTRZ, by profiles."""

import math

from matplotlib.figure import Figure

from benchmarks.papers.cases import Row
from benchmarks.papers.experiment import Experiment, count_accepted_steps
from benchmarks.papers.profiles import MEASURES, best_claims, draw_profiles, profiles_by, shares
from benchmarks.papers.summary import Summary, failures
from jaxtr import methods

_CLAIMED = {"ni": 0.68, "nf": 0.74}


def _head_to_head(rows: list[Row]) -> list[Row]:
    """Ties count as best for every method in them, so the shares alone can hide a draw."""
    table = []
    for measure in _CLAIMED:
        profiles = profiles_by(measure, rows)
        ours = profiles.pop("NMTRN").ratios
        table += [
            {
                "NMTRN against": f"{rival}, by {MEASURES[measure]}",
                "Fewer": str(sum(ours < profile.ratios)),
                "Equal, or both fail": str(sum(ours == profile.ratios)),
                "More": str(sum(ours > profile.ratios)),
            }
            for rival, profile in profiles.items()
        ]
    return table


def _summarise(rows: list[Row]) -> Summary:
    tables = {
        "Claims": best_claims(rows, "NMTRN", _CLAIMED),
        "Measured": shares(rows, list(_CLAIMED)),
        "Head to head": _head_to_head(rows),
        "Failures": failures(rows),
    }
    return Summary(tables, checks=[])


def _draw(rows: list[Row]) -> Figure:
    return draw_profiles(
        {"Measured": rows}, list(_CLAIMED), claimed=_CLAIMED, claimant="NMTRN", max_factor=4
    )


EXPERIMENT = Experiment(
    name="nmtrn",
    methods={"NMTRN": methods.nmtrn(), "NMTRA": methods.nmtra(), "NMTRZ": methods.nmtrz()},
    tolerance=lambda n: 1e-6 * math.sqrt(n),
    is_at_limit=lambda state: state.nit >= 20_000,
    count=count_accepted_steps,
    summarise=_summarise,
    draw=_draw,
)
