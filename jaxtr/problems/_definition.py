"""How a problem is written down: its formula, start, admissible sizes and minimum."""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np

Formula = Callable[[jax.Array], jax.Array]
Start = Callable[[int], np.ndarray]
Minimum = float | Callable[[int], float | None] | None

_USUAL_SIZE = 100


class Sizes(Protocol):
    """The numbers of variables that a problem admits; `str` describes them."""

    @property
    def default(self) -> int: ...

    def __contains__(self, n: int) -> bool: ...


@dataclasses.dataclass(frozen=True)
class AtLeast:
    """The sizes smallest, smallest + step, smallest + 2 step and so on."""

    smallest: int
    step: int = 1

    @property
    def default(self) -> int:
        return _USUAL_SIZE + (self.smallest - _USUAL_SIZE) % self.step

    def __contains__(self, n: int) -> bool:
        return n >= self.smallest and (n - self.smallest) % self.step == 0

    def __str__(self) -> str:
        if self.step == 1:
            return f"n >= {self.smallest}"
        first = ", ".join(str(self.smallest + k * self.step) for k in range(3))
        return f"n = {first}, ..."


@dataclasses.dataclass(frozen=True)
class Exactly:
    default: int

    def __contains__(self, n: int) -> bool:
        return n == self.default

    def __str__(self) -> str:
        return f"n = {self.default}"


class Squares:
    """The sizes of a square grid that has an interior."""

    default = _USUAL_SIZE

    def __contains__(self, n: int) -> bool:
        return n >= 9 and math.isqrt(n) ** 2 == n

    def __str__(self) -> str:
        return "n = 9, 16, 25, ... (squares)"


PAIRS = AtLeast(2, step=2)
CHAINED_PAIRS = AtLeast(4, step=2)
QUADRUPLES = AtLeast(4, step=4)


def cycle(*values: float, first: tuple[float, ...] = (), last: tuple[float, ...] = ()) -> Start:
    """The start that repeats `values`, with its ends overwritten by `first` and `last`."""

    def start(n: int) -> np.ndarray:
        x0 = np.resize(np.array(values, dtype=float), n)
        x0[: len(first)] = first
        x0[n - len(last) :] = last
        return x0

    return start


def count(n: int) -> np.ndarray:
    """1, 2, ..., n."""
    return np.arange(1.0, n + 1)


def mesh(n: int) -> np.ndarray:
    """The n interior points of a uniform mesh on [0, 1]."""
    return count(n) / (n + 1)


def arch(n: int) -> np.ndarray:
    """t (1 - t) on the mesh."""
    return mesh(n) * (1 - mesh(n))


@dataclasses.dataclass(frozen=True)
class Definition:
    """A problem at every size: the formula reads n from the length of its argument."""

    name: str
    title: str
    formula: Formula
    start: Start
    sizes: Sizes
    minimum: Minimum
    source: str


class Collection:
    """Definitions that share a source and the prefix of their names."""

    def __init__(self, prefix: str, source: str) -> None:
        self.prefix = prefix
        self.source = source
        self.definitions: list[Definition] = []

    def define(
        self, label: str | int, title: str, start: Start, sizes: Sizes, minimum: Minimum = None
    ) -> Callable[[Formula], Formula]:
        """Decorator that files a formula under "LV1" for a number or "MC-WOODS" for a word."""
        name = f"{self.prefix}{label}" if isinstance(label, int) else f"{self.prefix}-{label}"

        def register(formula: Formula) -> Formula:
            self.definitions.append(
                Definition(name, title, formula, start, sizes, minimum, self.source)
            )
            return formula

        return register
