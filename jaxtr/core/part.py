"""The decorator that makes a class a part: immutable data that can cross `jit`."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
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
    cls = dataclasses.dataclass(frozen=True)(cls)
    if integers := [field.name for field in dataclasses.fields(cls) if _is_traced_integer(field)]:  # type: ignore[arg-type]
        for name, method in list(vars(cls).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, _naming(integers, method))
    return jax.tree_util.register_dataclass(cls)


def _is_traced_integer(field: dataclasses.Field[Any]) -> bool:
    annotation = field.type if isinstance(field.type, str) else inspect.formatannotation(field.type)
    is_integer = re.match(r"(Optional\[|tuple\[)?int\b", annotation) is not None
    return is_integer and not field.metadata.get("static")


def _naming(integers: list[str], method: Callable[..., Any]) -> Callable[..., Any]:
    """Such a field may serve as a number, so it is a mistake only once JAX has refused it."""

    @functools.wraps(method)
    def explained(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return method(self, *args, **kwargs)
        except (TypeError, IndexError) as error:
            traced = [name for name in integers if _holds_tracer(getattr(self, name))]
            if not traced or "parts.static" in str(error):
                raise
            fields = " and ".join(f"{type(self).__name__}.{name}" for name in traced)
            raise TypeError(
                f"{fields} reached {method.__name__}() as a traced float, like any field that is "
                "not static. An integer that sets a shape, an index or a branch must be declared "
                f"as `{traced[0]}: int = parts.static(default)`. The error was: {error}"
            ) from error

    return explained


def _holds_tracer(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
