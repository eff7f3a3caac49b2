"""What a model is, and the pieces that several definitions share."""

import dataclasses
import enum
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

Start = Callable[[np.random.Generator], NDArray]


class Kind(enum.StrEnum):
    ONE_BASIN = "one basin"  # Or several that are equally good.
    MANY_BASINS = "many basins"
    NO_END = "no exact end"  # The loss keeps creeping down for as long as anyone would wait.


class Objective(NamedTuple):
    """What a definition returns, given a generator for its data."""

    fun: Callable[[Any], jax.Array]
    start: Start
    ideal_start: NDArray | None = None
    like: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """An objective, and the starts that a user would give it, as flat vectors.

    Attributes:
        ideal_start: With many basins, a point in the good one: the parameters that generated the
            data, or estimates from labels that the fit does not see.
        like: If `fun` takes a pytree, one whose leaves have the right shapes.
    """

    name: str
    fun: Callable[[Any], jax.Array]
    start: Start
    ideal_start: NDArray | None
    dtype: str
    kind: Kind
    half: str
    like: Any = None

    def parameters(self, x: NDArray) -> Any:
        """A flat vector as `fun` takes it."""
        if self.like is None:
            return x
        leaves, tree = jax.tree.flatten(self.like)
        pieces = np.split(x, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))
        return tree.unflatten(map(np.reshape, pieces, map(np.shape, leaves)))

    def starts(self, count: int) -> list[NDArray]:
        """The benchmark's first `count` starts."""
        rng = np.random.default_rng(1)
        return [self.start(rng) for _ in range(count)]

    @property
    def x0(self) -> NDArray:
        return self.starts(1)[0]

    def precision(self) -> AbstractContextManager[Any]:
        """The context to solve it in. float32 runs as it does for most users, with x64 off."""
        return jax.enable_x64(self.dtype == "float64")


def flattened(parameters: Any) -> NDArray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(parameters)])


def normal_start(size: int, spread: float) -> Start:
    return lambda rng: spread * rng.normal(size=size)


def zero_start(size: int) -> Start:
    return lambda rng: np.zeros(size)


def standardised(features: NDArray) -> NDArray:
    return (features - features.mean(axis=0)) / features.std(axis=0)
