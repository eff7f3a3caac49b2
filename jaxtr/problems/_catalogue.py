"""Finding a problem by name and fixing its size."""

import dataclasses
import difflib
import functools
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtr.problems import (
    _andrei,
    _cutest,
    _liu_ma,
    _luksan_vlcek_general,
    _luksan_vlcek_least_squares,
    _luksan_vlcek_systems,
    _modified_cute,
)
from jaxtr.problems._definition import Definition

_COLLECTIONS = (
    _luksan_vlcek_general.collection,
    _luksan_vlcek_least_squares.collection,
    _luksan_vlcek_systems.collection,
    _modified_cute.collection,
    _cutest.collection,
    _andrei.collection,
    _liu_ma.collection,
)
_DEFINITIONS = {d.name: d for collection in _COLLECTIONS for d in collection.definitions}


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A test problem at one size.

    Attributes:
        name: What `get` knows it by, such as "LV1".
        title: Its name in the literature, such as "Chained Rosenbrock".
        n: Number of variables.
        fun: The objective, from shape (n,) to a scalar of the same dtype. It is one object for
            a given name and n, so that what was compiled for it is reused.
        x0: The standard start, in NumPy float64; JAX converts it to its working precision.
        sizes: The admissible values of n, in words.
        minimum: The least value of `fun`, or None when unknown. Where it has no closed form it
            has the digits that were published. A method may stop at a higher local minimum.
        source: The collection that the problem comes from.
    """

    name: str
    title: str
    n: int
    fun: Callable[[ArrayLike], jax.Array] = dataclasses.field(repr=False)
    x0: np.ndarray = dataclasses.field(repr=False)
    sizes: str
    minimum: float | None
    source: str


def names(collection: str | None = None) -> list[str]:
    """The names of all problems, or of one collection.

    Args:
        collection: "LV" (Lukšan and Vlček), "MC" (modified CUTE), "CU" (CUTEst), "AN" (Andrei)
            or "NN" (Liu and Ma), in either case.
    """
    if collection is None:
        return list(_DEFINITIONS)
    chosen = [c for c in _COLLECTIONS if c.prefix == str(collection).upper()]
    if not chosen:
        prefixes = ", ".join(dict.fromkeys(c.prefix for c in _COLLECTIONS))
        raise ValueError(f"Unknown collection {collection!r}. Choose from {prefixes}.")
    return [definition.name for c in chosen for definition in c.definitions]


def get(name: str, n: int | None = None) -> Problem:
    """The problem called `name`, with `n` variables.

    Args:
        name: One of `names()`, in either case.
        n: Defaults to the problem's only size, or else to the first admissible one from 100 up.

    Raises:
        ValueError: The name is unknown, or the problem does not admit this size.
        TypeError: `name` is not a string, or `n` is not an integer.
    """
    definition = _find(name)
    if n is None:
        n = definition.sizes.default
    if isinstance(n, bool) or not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be an integer, got {n!r}.")
    n = int(n)
    if n not in definition.sizes:
        raise ValueError(f"{definition.name} needs {definition.sizes}; got n = {n}.")
    minimum = definition.minimum(n) if callable(definition.minimum) else definition.minimum
    return Problem(
        name=definition.name,
        title=definition.title,
        n=n,
        fun=_objective(definition.name, n),
        x0=definition.start(n),
        sizes=str(definition.sizes),
        minimum=None if minimum is None else float(minimum),
        source=definition.source,
    )


def _find(name: str) -> Definition:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'LV1', got {name!r}.")
    if name.upper() in _DEFINITIONS:
        return _DEFINITIONS[name.upper()]
    nearest = ", ".join(f"{d.name} ({d.title})" for d in _nearest(name.upper()))
    raise ValueError(
        f"Unknown problem {name!r}. The nearest are {nearest}; jaxtr.problems.names() lists all."
    )


def _nearest(text: str) -> list[Definition]:
    def likeness(definition: Definition) -> float:
        return max(
            (text in known) + difflib.SequenceMatcher(None, text, known).ratio()
            for known in (definition.name, definition.title.upper())
        )

    return sorted(_DEFINITIONS.values(), key=likeness, reverse=True)[:3]


@functools.cache
def _objective(name: str, n: int) -> Callable[[ArrayLike], jax.Array]:
    formula = _DEFINITIONS[name].formula

    def fun(x: ArrayLike) -> jax.Array:
        x = jnp.asarray(x)
        if x.shape != (n,):
            raise ValueError(f"{name} with n = {n} needs x of shape ({n},), got {x.shape}.")
        # The formulas cast their constants to the dtype of x, which integers would truncate.
        return formula(x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float))

    return fun
