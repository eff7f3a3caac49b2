"""What `multistart` returns."""

import dataclasses
import numbers
import operator
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.studies import grouping, table

By: TypeAlias = Literal["x", "value"] | Callable[[PyTree], Any]

_MOST_COMPARISONS = 20_000  # For the summary. Each takes Python some tens of microseconds.


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """A local minimum that a study found.

    Attributes:
        x: The lowest of the points at which its runs ended, as NumPy arrays.
        fun: The objective there.
        count: How many starts reached it.
        indices: Which starts did, from the lowest value up.
    """

    x: PyTree
    fun: float
    count: int
    indices: np.ndarray = dataclasses.field(repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """The outcome of `multistart`, a pytree. It prints as a summary.

    `len(study)` is the number of starts, and `study[i]` the `Result` of one.

    Attributes:
        results: A `Result` whose arrays have a row for each start, in the order given.
        starts: The starts.
    """

    results: Result
    starts: PyTree

    @property
    def best(self) -> Result:
        """The lowest converged run; failing that, the lowest with a finite value.

        With constraints, that is sought among the feasible ends, or else the least violated.
        """
        self._check_single()
        index = _best_index(self.results.fun, self.results.status, self.results.violation)
        return _map_arrays(lambda leaf: _row(leaf, index), self.results)

    def minima(self, *, by: By = "x", tolerance: float | None = None) -> list[Minimum]:
        """The distinct minima that converged runs reached, best first.

        Args:
            by: "x" tells minima apart by position. "value" goes by the objective alone, for
                problems whose symmetries give each minimum many positions. A function of one x
                goes by the numbers that it returns, such as those that a symmetry leaves unchanged.
            tolerance: The largest difference, in any entry of what `by` names, between a minimum
                and a run that reached it. The default follows the dtype and the problem's scales.
        """
        runs, counts, _ = self._groups(by, tolerance)
        x, values = _map_arrays(_on_host, self.results.x), np.asarray(self.results.fun)
        return [
            Minimum(_row_of(x, group[0]), float(values[group[0]]), len(group), group)
            for group in np.split(runs, np.cumsum(counts))[:-1]
        ]

    def unseen(self, *, by: By = "x", tolerance: float | None = None) -> float:
        """The chance that one more converged run, from a like start, finds a new minimum.

        It is the Good-Turing estimate: the share of converged runs that are alone at their minimum.
        With no converged run it is 1. The keywords are those of `minima`.
        """
        return self._groups(by, tolerance).unseen()

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`, with a row for each start.

        They hold the value, the status and the counts, and each entry of x, the start and any aux.
        """
        self._check_concrete("table()")
        return table.columns(self.results, self.starts)

    @staticmethod
    def join(studies: Iterable["Study"]) -> "Study":
        """One study with the rows of several, in their order. They should be of one problem."""
        parts = [] if isinstance(studies, Study) else list(studies)
        if not parts or not all(isinstance(part, Study) for part in parts):
            raise TypeError("Study.join takes a list of one or more studies: Study.join([a, b]).")
        for number, part in enumerate(parts):
            part._check_single()
            if different := _row_types(part) ^ _row_types(parts[0]):
                raise ValueError(
                    f"Study {number} does not fit the first in {min(different)[0]}. Join studies "
                    "that are alike in the shapes and dtypes of x, in has_aux, history and bounds."
                )

        def joined(*leaves: Any) -> Any:
            if not layout.is_array(leaves[0]):
                return leaves[0]
            # By way of the host, since they may lie on different devices.
            return jnp.concatenate([_on_host(leaf) for leaf in leaves])

        return jax.tree.map(joined, *parts)

    def __len__(self) -> int:
        self._check_single()
        return len(self.results.status)

    def __bool__(self) -> bool:
        return True  # Whatever `len` would say of a batch of studies.

    def __getitem__(self, index: Any) -> Any:
        """The `Result` of one start; for a slice, a mask or an array of indices, their `Study`."""
        count, is_traced = len(self), isinstance(index, jax.core.Tracer)
        if isinstance(index, str | tuple) or index is None:
            raise TypeError(f"A study is indexed by start, got {index!r}. For columns use table().")
        if isinstance(index, slice) or np.ndim(index):
            rows = index if is_traced else np.arange(count)[index]
            return _map_arrays(lambda leaf: _row(leaf, rows), self)
        if not is_traced and not -count <= (index := operator.index(index)) < count:
            raise IndexError(f"There is no start {index} in a study of {count}.")
        return _map_arrays(lambda leaf: _row(leaf, index), self.results)

    def __repr__(self) -> str:
        status = self.results.status
        is_concrete = layout.is_array(status) and not isinstance(status, jax.core.Tracer)
        if not is_concrete or status.ndim != 1 or not status.size:
            return f"Study(results={self.results!r})"
        codes, counts = np.unique(np.asarray(status), return_counts=True)
        evaluations = np.asarray(self.results.nfev, np.int64)
        evaluations = evaluations[np.asarray(status) != Status.NOT_STARTED]
        lines = [f"{_counted(status.size, 'start')}, {evaluations.sum():,} evaluations"]
        if evaluations.size:
            lines[0] += f" (median {np.median(evaluations):,.0f}, most {evaluations.max():,})"
        for code, count in zip(codes, counts, strict=True):
            lines.append(f"{count:>9,} {Status(code).name.lower().replace('_', ' ')}")
        if evaluations.size:
            best = int(_best_index(self.results.fun, status, self.results.violation))
            lines += [*self._findings(), f"Best, from start {best}:", repr(self.best)]
        return "\n".join(lines)

    def _findings(self) -> list[str]:
        found = {
            "position": grouping.distinct(self.results, self.starts, "x", None, _MOST_COMPARISONS)
        }
        runs, counts, _ = found["position"]
        # Symmetries can give every run a position of its own, and then only the values tell.
        if 1 < len(runs) <= _MOST_COMPARISONS and 2 * len(counts) > len(runs):
            found["value"] = self._groups("value", None)
        return [_summary(groups, by) for by, groups in found.items() if len(runs)]

    def _groups(self, by: By, tolerance: float | None) -> grouping.Groups:
        if not callable(by) and by not in ("x", "value"):
            raise ValueError(f"by must be 'x' or 'value', or a function of x; got {by!r}.")
        if tolerance is not None and not (isinstance(tolerance, numbers.Real) and tolerance >= 0):
            raise ValueError(f"tolerance must be a number >= 0 or None, got {tolerance!r}.")
        self._check_concrete("minima() or unseen()")
        return grouping.distinct(self.results, self.starts, by, tolerance)

    def _check_concrete(self, call: str) -> None:
        if isinstance(self.results.status, jax.core.Tracer):
            raise TypeError(
                f"The runs are not known under jit. Return the study, then call {call}."
            )
        self._check_single()

    def _check_single(self) -> None:
        if self.results.status.ndim != 1:
            raise ValueError(
                "This is a batch of studies. Use jax.vmap(lambda study: study.best), "
                "or pick one with jax.tree.map(lambda leaf: leaf[i], studies)."
            )


def _summary(groups: grouping.Groups, by: str) -> str:
    minima = f"{len(groups.counts):,} distinct {'minimum' if len(groups.counts) == 1 else 'minima'}"
    best = f"{_counted(groups.counts[0], 'start')} reached the best"
    if not groups.is_whole:
        return f"By {by}: over {minima}; {best}; unseen() goes through them all"
    return f"By {by}: {minima}; {best}; unseen: {groups.unseen():.2g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _row_types(study: Study) -> set[tuple[str, Any]]:
    def row_type(leaf: Any) -> Any:
        return (leaf.shape[1:], str(jax.typeof(leaf).dtype)) if layout.is_array(leaf) else ()

    leaves = jax.tree.leaves_with_path(study)
    return {(jax.tree_util.keystr(path)[1:], row_type(leaf)) for path, leaf in leaves}


@jax.jit
def _best_index(values: Array, status: Array, violation: Array | None) -> Array:
    was_started = status != int(Status.NOT_STARTED)
    finite = was_started & jnp.isfinite(values)
    converged = finite & (status == int(Status.CONVERGED))
    eligible = finite
    if violation is not None:
        violation = jnp.where(finite, jnp.nan_to_num(violation, nan=jnp.inf), jnp.inf)
        eligible &= violation <= jnp.maximum(violation.min(), jnp.finfo(violation.dtype).eps ** 0.5)
    eligible = jnp.where(converged.any(), converged, eligible)
    # With no finite value at all, an infinite one still says more than a NaN.
    is_nan = jnp.where(was_started, jnp.isnan(values).astype(values.dtype), jnp.inf)
    scores = jnp.where(finite.any(), jnp.where(eligible, values, jnp.inf), is_nan)
    return jnp.argmin(scores)


@jax.jit
def _row(leaf: Array, index: Array) -> Array:
    sharding = jax.typeof(leaf).sharding
    if sharding.spec[0] is not None:  # An explicit mesh refuses to index a sharded axis.
        leaf = jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))
    return leaf[index]


def _row_of(tree: PyTree, index: int) -> PyTree:
    return _map_arrays(lambda leaf: leaf[index], tree)


def _on_host(leaf: Any) -> Any:
    stays = isinstance(leaf, jax.core.Tracer) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if stays else np.asarray(leaf)


def _map_arrays(function: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: function(leaf) if layout.is_array(leaf) else leaf, tree)
