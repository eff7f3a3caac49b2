"""The decorator that makes a class a part: immutable data that can cross `jit`."""

import dataclasses
import inspect
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a part that fixes a shape or a code path, so that changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def part(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields are pytree leaves unless declared `static`."""
    # JAX 0.10 takes two dataclasses with like fields for one pytree structure, so `jit` could run
    # one part's code for another. A static field that holds the class tells them apart.
    cls.__annotations__ = {**inspect.get_annotations(cls), "_kind": type}
    kind = dataclasses.field(default=cls, kw_only=True, repr=False, metadata={"static": True})
    cls._kind = kind  # type: ignore[attr-defined]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
