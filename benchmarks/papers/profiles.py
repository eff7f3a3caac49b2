"""Performance profiles of a set of runs, as a table and as a figure."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from benchmarks.papers.cases import Row
from benchmarks.papers.summary import by_method, is_solved
from jaxtr.report import Profile, performance_profile, plot_profile

MEASURES = {"ni": "iterations", "nf": "function values", "ng": "gradients"}
_RESAMPLES = 10_000


def profiles_by(measure: str, rows: list[Row]) -> dict[str, Profile]:
    return performance_profile(
        {
            label: [int(row[measure]) if is_solved(row) else None for row in runs]
            for label, runs in by_method(rows).items()
        }
    )


def shares(rows: list[Row], measures: Sequence[str]) -> list[Row]:
    """For each method, what it solves and how often no other is cheaper."""
    profiles = {measure: profiles_by(measure, rows) for measure in measures}
    table = []
    for label, runs in by_method(rows).items():
        solved = sum(map(is_solved, runs))
        table.append(
            {"Method": label, "Solved": f"{solved} of {len(runs)} ({solved / len(runs):.0%})"}
            | {f"Best by {MEASURES[m]}": f"{profiles[m][label].share_best:.0%}" for m in measures}
        )
    return table


def shares_within(rows: list[Row], measures: Sequence[str], factor: float) -> list[Row]:
    """How often each method is within `factor` of the cheapest, and the sum over the methods."""
    columns = {
        f"By {MEASURES[measure]}": {
            label: profile.share_within(factor)
            for label, profile in profiles_by(measure, rows).items()
        }
        for measure in measures
    }
    table = [
        {"Method": label} | {title: f"{column[label]:.0%}" for title, column in columns.items()}
        for label in by_method(rows)
    ]
    sums = {title: f"{sum(column.values()):.0%}" for title, column in columns.items()}
    return [*table, {"Method": "Sum"} | sums]


def interval_of_share(profile: Profile) -> tuple[float, float]:
    """The central 95% of `share_best`, over lists of problems drawn with replacement."""
    is_best = profile.ratios == 1
    drawn = np.random.default_rng(0).choice(is_best, (_RESAMPLES, is_best.size))
    low, high = np.quantile(drawn.mean(axis=1), [0.025, 0.975])
    return float(low), float(high)


def best_claims(rows: list[Row], label: str, published: Mapping[str, float]) -> list[Row]:
    """A paper's claims of how often its method is best, beside what we measure."""
    return [
        {
            "Claim": f"{label} is best by {MEASURES[measure]}",
            "Published": f"about {share:.0%}",
            "Measured": f"{profiles_by(measure, rows)[label].share_best:.0%}",
        }
        for measure, share in published.items()
    ]


def draw_profiles(
    results: Mapping[str, list[Row]],
    measures: Sequence[str],
    *,
    claimed: Mapping[str, float],
    claimant: str,
    max_factor: float,
) -> Figure:
    """A row of panels for each set of results, with the share that the paper claims marked."""
    figure = Figure(figsize=(5 * len(measures), 3.9 * len(results)), layout="constrained")
    grid = figure.subplots(len(results), len(measures), squeeze=False)
    for panels, (title, rows) in zip(grid, results.items(), strict=True):
        for ax, measure in zip(panels, measures, strict=True):
            plot_profile(profiles_by(measure, rows), ax=ax, max_factor=max_factor)
            claim = f"{claimant} in the paper (best {claimed[measure]:.0%})"
            ax.plot(1, claimed[measure], "k*", markersize=11, clip_on=False, zorder=3, label=claim)
            ax.legend(loc="lower right", fontsize="small")
            ax.set_title(f"{title}: {MEASURES[measure]}")
    return figure
