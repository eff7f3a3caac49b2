"""What `multistart` returns."""

import dataclasses
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.studies import grouping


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

    Attributes:
        results: A `Result` whose arrays have a row for each start, in the order given.
        starts: The starts.
    """

    results: Result
    starts: PyTree

    @property
    def best(self) -> Result:
        """The lowest converged run; failing that, the lowest with a finite value."""
        self._check_single()
        index = _best_index(self.results.fun, self.results.status)
        return _map_arrays(lambda leaf: _row(leaf, index), self.results)

    def minima(
        self, *, by: Literal["x", "value"] = "x", tolerance: float | None = None
    ) -> list[Minimum]:
        """The distinct minima that converged runs reached, best first.

        Args:
            by: "x" tells minima apart by position. "value" goes by the objective alone, for
                problems whose symmetries give each minimum many positions.
            tolerance: The largest difference, in any entry of x or in the value, between a minimum
                and a run that reached it. The default follows the dtype and the problem's scales.
        """
        if by not in ("x", "value"):
            raise ValueError(f"by must be 'x' or 'value', got {by!r}.")
        if tolerance is not None and not (isinstance(tolerance, numbers.Real) and tolerance >= 0):
            raise ValueError(f"tolerance must be a number >= 0 or None, got {tolerance!r}.")
        if isinstance(self.results.status, jax.core.Tracer):
            raise TypeError(
                "The number of minima is not known under jit. Return the study, then call minima()."
            )
        self._check_single()
        x, values = _map_arrays(_on_host, self.results.x), np.asarray(self.results.fun)
        return [
            Minimum(_row_of(x, group[0]), float(values[group[0]]), len(group), group)
            for group in grouping.distinct(self.results, self.starts, by, tolerance)
        ]

    def __repr__(self) -> str:
        status = self.results.status
        if not layout.is_array(status) or isinstance(status, jax.core.Tracer) or status.ndim != 1:
            return f"Study(results={self.results!r})"
        codes, counts = np.unique(np.asarray(status), return_counts=True)
        evaluations = np.asarray(self.results.nfev, np.int64)
        lines = [
            f"{status.size:,} start{'s' * (status.size != 1)}, {evaluations.sum():,} evaluations "
            f"(median {np.median(evaluations):,.0f}, most {evaluations.max():,})",
            *(
                f"{count:>9,} {Status(code).name.lower().replace('_', ' ')}"
                for code, count in zip(codes, counts, strict=True)
            ),
            f"Best, from start {int(_best_index(self.results.fun, status))}:",
            repr(self.best),
        ]
        return "\n".join(lines)

    def _check_single(self) -> None:
        if self.results.status.ndim != 1:
            raise ValueError(
                "This is a batch of studies. Use jax.vmap(lambda study: study.best), "
                "or pick one with jax.tree.map(lambda leaf: leaf[i], studies)."
            )


@jax.jit
def _best_index(values: Array, status: Array) -> Array:
    finite = jnp.isfinite(values)
    converged = finite & (status == int(Status.CONVERGED))
    eligible = jnp.where(converged.any(), converged, finite)
    # With no finite value at all, an infinite one still says more than a NaN.
    is_nan = jnp.isnan(values).astype(values.dtype)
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
    return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)


def _map_arrays(function: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: function(leaf) if layout.is_array(leaf) else leaf, tree)
