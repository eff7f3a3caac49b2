"""Draw performance profiles."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxtr.report._profile import Profile
from jaxtr.report._pyplot import import_pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Curves often coincide, and colour alone is lost in print.
_LINE_STYLES = ("-", "--", "-.", ":")


def plot_profile(
    profiles: Mapping[str, Profile], *, ax: "Axes | None" = None, max_factor: float | None = None
) -> "Axes":
    """Draw each method's share of problems solved within a factor of the lowest cost.

    Args:
        profiles: What `performance_profile` returns.
        ax: Where to draw; a new figure by default.
        max_factor: Right end of the logarithmic axis; just past the largest ratio by default.

    Returns:
        The axes. Save them with `ax.figure.savefig(path)`.
    """
    if not (
        isinstance(profiles, Mapping)
        and profiles
        and all(isinstance(profile, Profile) for profile in profiles.values())
    ):
        raise TypeError("plot_profile takes profiles: plot_profile(performance_profile(costs)).")
    if max_factor is None:
        ratios = np.concatenate([profile.ratios for profile in profiles.values()])
        max_factor = max(2.0, float(ratios[np.isfinite(ratios)].max(initial=1.0)) ** 1.05)
    if not 1 < max_factor < np.inf:
        raise ValueError(f"max_factor must be finite and above 1, got {max_factor}.")
    if ax is None:
        _, ax = import_pyplot().subplots(figsize=(6.4, 4.4), layout="constrained")

    for index, (method, profile) in enumerate(profiles.items()):
        factors = np.unique([1.0, *profile.ratios[profile.ratios < max_factor], max_factor])
        ax.step(
            factors,
            profile.share_within(factors),
            where="post",
            linestyle=_LINE_STYLES[index % len(_LINE_STYLES)],
            label=f"{method} (best {profile.share_best:.0%}, solved {profile.share_solved:.0%})",
        )
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlim(1, max_factor)
    ax.set_ylim(0, 1.02)
    ax.set_xlabel("Factor over the lowest cost")
    ax.set_ylabel("Share of problems solved")
    ax.grid(alpha=0.3)
    ax.legend(loc="best", fontsize="small")
    return ax
