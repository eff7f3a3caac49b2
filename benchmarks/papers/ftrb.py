"""Saeidian and Arzani: FTRB against our reconstructions of AINART, FATRA and TRFBB, by profiles."""

import jax
from matplotlib.figure import Figure

import jaxtr
from benchmarks.papers.cases import Row
from benchmarks.papers.experiment import Counts, Experiment, count_accepted_steps
from benchmarks.papers.profiles import (
    best_claims,
    draw_profiles,
    profiles_by,
    shares,
    shares_within,
)
from benchmarks.papers.summary import Check, Summary, failures
from jaxtr import methods

_CLAIMED = {"ni": 0.61, "nf": 0.57, "ng": 0.67}


def _values_used(state: jaxtr.State) -> jax.Array:
    """jaxtr's line search evaluates x + d again, where the paper's would keep the value."""
    return state.nfev if state.acceptance is None else state.nfev - state.acceptance.tally.repeats


def _count(state: jaxtr.State) -> Counts:
    """The methods with a filter also need the gradient at each tentative point."""
    if state.acceptance is None:
        return count_accepted_steps(state)
    gradients = state.acceptance.tally.gradients_used
    return Counts(ni=int(state.nit), nf=int(_values_used(state)), ng=int(gradients))


def _summarise(rows: list[Row]) -> Summary:
    solved = profiles_by("ni", rows)["FTRB"].share_solved
    solves = {"Claim": "FTRB solves", "Published": "about 89%", "Measured": f"{solved:.1%}"}
    without_guess = [row for row in rows if row["method"] != "TRFBB"]
    tables = {
        "Claims": [solves, *best_claims(rows, "FTRB", _CLAIMED)],
        "Measured": shares(rows, list(_CLAIMED)),
        "Within a factor of 2": shares_within(rows, list(_CLAIMED), 2),
        "Without TRFBB": shares(without_guess, list(_CLAIMED)),
        "Within a factor of 2, without TRFBB": shares_within(without_guess, list(_CLAIMED), 2),
        "Failures": failures(rows),
    }
    return Summary(tables, [Check("FTRB solves at least 85%", f"{solved:.1%}", solved >= 0.85)])


def _draw(rows: list[Row]) -> Figure:
    return draw_profiles(
        {"Measured": rows}, list(_CLAIMED), claimed=_CLAIMED, claimant="FTRB", max_factor=32
    )


EXPERIMENT = Experiment(
    name="ftrb",
    methods={
        "FTRB": methods.ftrb(),
        "AINART": methods.ainart(),
        "FATRA": methods.fatra(),
        "TRFBB": methods.trfbb(),
    },
    tolerance=lambda n: 1e-6,
    is_at_limit=lambda state: (state.nit >= 10_000) | (_values_used(state) > 50_000),
    count=_count,
    summarise=_summarise,
    draw=_draw,
)
