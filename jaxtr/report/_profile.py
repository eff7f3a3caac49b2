"""Dolan-Moré performance profiles, as data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """One method's performance profile.

    Attributes:
        ratios: For each problem, in the order given, the method's cost over the lowest cost of
            any method. It is inf where the method failed, or paid for what another got at no cost.
        share_best: Share of all problems on which no method was cheaper. A tie counts for each
            method in it, so the shares may sum to more than one.
        share_solved: Share of all problems that the method solved.
    """

    ratios: NDArray[np.float64] = dataclasses.field(repr=False)
    share_best: float
    share_solved: float

    def share_within(self, factor: ArrayLike) -> Any:
        """Share of all problems solved within `factor` (number or array) of the lowest cost."""
        finite_ratios = np.sort(self.ratios[np.isfinite(self.ratios)])
        return np.searchsorted(finite_ratios, factor, side="right") / self.ratios.size


def performance_profile(costs: Mapping[str, Any]) -> dict[str, Profile]:
    """Compare methods by their cost on each problem, relative to the cheapest method there.

    Problems that no method solves stay in the total. Two costs of zero tie.

    Args:
        costs: For each method, a sequence with one cost per problem (time, evaluations, ...), in
            one order for all methods. None, NaN or inf marks a failure.

    Returns:
        A `Profile` for each method, in the order given.

    Examples:
        >>> profiles = performance_profile({"a": [10, 30, None, 5], "b": [20, 10, 70, 5]})
        >>> profiles["a"]
        Profile(share_best=0.5, share_solved=0.75)
        >>> float(profiles["b"].share_within(2))
        1.0

    References:
        E. D. Dolan and J. J. Moré (2002). Benchmarking optimization software with performance
        profiles. Math. Program. 91, 201-213.
    """
    table = _cost_table(costs)
    is_solved = np.isfinite(table)
    lowest = np.where(is_solved, table, np.inf).min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = np.where(table == lowest, 1.0, table / lowest)
    ratios[~is_solved] = np.inf
    return {
        method: Profile(row, float(np.mean(row == 1)), float(np.mean(solved)))
        for method, row, solved in zip(costs, ratios, is_solved, strict=True)
    }


def _cost_table(costs: Mapping[str, Any]) -> NDArray[np.float64]:
    if not isinstance(costs, Mapping):
        raise TypeError(
            "costs must map each method's name to its costs, as in {'a': [3, 5], 'b': [4, None]}; "
            f"got a {type(costs).__name__}."
        )
    if not costs:
        raise ValueError("costs is empty: give at least one method.")
    rows = {method: _cost_row(method, values) for method, values in costs.items()}
    lengths = {method: row.size for method, row in rows.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"Every method needs one cost per problem, but the lengths are {lengths}. "
            "Mark a failure with None instead of leaving it out."
        )
    return np.stack(list(rows.values()))


def _cost_row(method: str, values: Any) -> NDArray[np.float64]:
    expected = f"The costs of {method!r} must be a flat, non-empty sequence of numbers or None"
    try:
        row = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}: {error}") from error
    if row.ndim != 1 or row.size == 0:
        raise ValueError(f"{expected}; got shape {row.shape}.")
    if np.any(row < 0):
        raise ValueError(
            f"The costs of {method!r} include {np.nanmin(row)}, but a cost cannot be negative. "
            "Mark a failure with None, NaN or inf."
        )
    return np.abs(row)  # Dividing by -0.0 would give a ratio of -inf.
