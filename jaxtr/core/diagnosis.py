"""Putting the end of a run into words that name the variables at fault and the remedy."""

import enum
import types
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Vector
from jaxtr.core.status import Status

_MOST_NAMES = 4


class Cause(enum.IntEnum):
    """What the default test can add to a status. Results store these numbers."""

    NONE = 0
    RUNAWAY = 1
    CANCELLATION = 2
    NOISE = 3
    KINK = 4
    SINGULARITY = 5


class Findings(NamedTuple):
    cause: Array
    magnification: Array | None  # By which the residuals were multiplied.
    flat: Vector
    at_fault: Vector  # The variables that run away, or whose gradient was not finite.


_MESSAGES = {
    Cause.RUNAWAY: (
        "No minimum was found: {names} away while the objective keeps falling or levels off. "
        "Add a prior, a penalty or bounds, or try another start."
    ),
    Cause.CANCELLATION: (
        "The precision cannot resolve the objective: its terms cancel, or one swamps the rest. "
        "Centre and scale the data{or_float64}. If x is huge, there may be no minimum that way."
    ),
    Cause.NOISE: (
        "Reached the precision limit: rounding error or noise in the objective hides any further "
        "progress. Centre and scale the data{or_float64}, or accept such a point with ftol."
    ),
    Cause.KINK: (
        "Stalled where the gradient jumps, as it does at a kink (abs, max, relu). Smooth the kink, "
        "split x into two parts with bounds, or pass ftol to accept such a point."
    ),
    Cause.SINGULARITY: (
        "No minimum was found: the objective falls towards a point at which its gradient is "
        "infinite, as when a scale runs to zero. Add a prior or bounds, or try another start."
    ),
}
_FALLEN = (
    "No minimum was found: the objective has fallen into its own rounding noise, which grows with "
    "{names}."
)
_AT_BOUNDARY = (
    " The estimate of {name} may lie at its boundary, as a log-variance's does when the variance "
    "is zero. If so, bound it or drop it from the model."
)
_OR_A_KINK = " A weak kink (abs, max, relu) looks the same."
_AT_NOISE = "Noise in the gradient has left x with about half of its digits."
_ON_ACCELERATORS = (
    " Accelerators round float32 matrix products to 10 bits, unless "
    "jax.default_matmul_precision is 'highest'."
)


def describe(result: Any) -> str:
    """The message of one run."""
    names = _names(result._on_bound)
    return _of_end(result) + (f" On a bound: {_listed(names)}." if names else "")


def _of_end(result: Any) -> str:
    status = Status(int(result.status))
    cause = Cause.NONE if result._cause is None else Cause(int(result._cause))
    narrow = any(leaf.dtype not in (np.float64, np.complex128) for leaf in _floats(result))
    if status == Status.CONVERGED:
        noise = _AT_NOISE + _ON_ACCELERATORS * narrow if cause == Cause.NOISE else ""
        return " ".join(filter(None, [status.message, _of_flat(result.flat), noise]))
    if status == Status.INFEASIBLE and (names := _names(result._violated, "constraints")):
        return f"{status.message} Violated: {_listed(names)}."
    names = _names(result._at_fault)
    if status == Status.NON_FINITE:
        at_x = jax.tree.map(lambda leaf: ~np.isfinite(np.asarray(leaf)), result.grad)
        if np.isfinite(result.fun) and (names := names or _names(at_x)):
            return (
                f"The gradient for {_listed(names)} is non-finite (NaN or inf) at or just beyond "
                "x, though the objective is finite. Keep sqrt, log, norm and powers away from "
                "zero, also in the unused branch of jnp.where."
            )
    subject = f"{_listed(names or ['x'])} run{'s' * (len(names) < 2)}"
    is_cut_off = status in (Status.STEP_LIMIT, Status.CALLBACK)
    text = status.message if is_cut_off else _MESSAGES.get(cause, status.message)
    if cause == Cause.KINK and status == Status.PRECISION_LIMIT:
        text = _MESSAGES[Cause.NOISE] + _OR_A_KINK
    text = text.format(names=subject, or_float64=", or use float64" * narrow)
    if cause == Cause.NOISE and names and not is_cut_off:
        text = _FALLEN.format(names=_listed(names))
    if cause in (Cause.RUNAWAY, Cause.NOISE) and _count(result._at_fault) == 1 and not is_cut_off:
        text += _AT_BOUNDARY.format(name=names[0])
    is_rough = cause == Cause.KINK or status == Status.PRECISION_LIMIT
    return text + _ON_ACCELERATORS * (narrow and is_rough)


def describe_batch(results: Any) -> str:
    """How many runs ended in each way, each in the words of the first that did."""
    shape, runs = np.shape(results.status), np.size(results.status)
    fields = ("status", "fun", "grad", "flat", "_cause", "_at_fault", "_on_bound", "_violated")
    rows = jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(runs, *np.shape(leaf)[len(shape) :]),
        {name: getattr(results, name) for name in fields},
    )

    def has_any(field: str) -> np.ndarray:
        each = [leaf.any(tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(rows[field])]
        return np.any([np.zeros(runs, bool), *each], axis=0)

    kinds = [rows["status"], *jax.tree.leaves(rows["_cause"]), *map(has_any, ("flat", "_on_bound"))]
    _, firsts, counts = np.unique(kinds, axis=1, return_index=True, return_counts=True)
    examples = (jax.tree.map(lambda leaf, row=row: leaf[row], rows) for row in firsts)
    return " ".join(
        f"{count} of {runs}: {describe(types.SimpleNamespace(**example))}"
        for count, example in zip(counts, examples, strict=True)
    )


def warn_if_flat(result: Any, stacklevel: int = 2) -> None:
    """After a plain call. `stacklevel` is as the caller would pass it to `warnings.warn`."""
    flags = jax.tree.leaves(result.flat)
    if any(isinstance(leaf, jax.core.Tracer) or not _is_local(leaf) for leaf in flags):
        return
    if any(np.asarray(leaf).any() for leaf in flags) and int(result.status) == Status.CONVERGED:
        warnings.warn(_of_flat(result.flat), RuntimeWarning, stacklevel=stacklevel + 1)


def _is_local(leaf: Any) -> bool:
    return getattr(leaf, "is_fully_addressable", True)


def _floats(result: Any) -> list[Any]:
    return layout.variables([result.fun, result.grad])


def _of_flat(flat: PyTree) -> str:
    if not (names := _names(flat)):
        return ""
    return (
        f"The objective is flat in {_listed(names)}: it has no measurable dependence there, so "
        "the fit does not determine the value. Try another start, or hold it fixed with wrt."
    )


def _count(flags: PyTree) -> int:
    return sum(int(np.count_nonzero(leaf)) for leaf in jax.tree.leaves(flags))


def _names(flags: PyTree, root: str = "x") -> list[str]:
    """The path of each flagged variable, or of its leaf if all of that is flagged."""
    names: list[str] = []
    for path, leaf in jax.tree.leaves_with_path(flags):
        name, leaf = root + jax.tree_util.keystr(path), np.asarray(leaf)
        if leaf.size and leaf.all():
            names.append(name)
        else:
            indices = np.argwhere(leaf)
            names += [f"{name}{index}" for index in indices[:_MOST_NAMES].tolist()]
            names += [name] * (len(indices) - _MOST_NAMES)  # Only counted.
    return names


def _listed(names: list[str]) -> str:
    shown = names[:_MOST_NAMES]
    if len(names) > len(shown):
        shown.append(f"{len(names) - len(shown):,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
