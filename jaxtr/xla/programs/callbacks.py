"""Whether two Python functions in traced programs would do the same if they were called now.

An objective that calls back into Python usually makes a new closure each time it is traced. Told
apart by identity, it would be compiled at every call.
"""

import dataclasses
import dis
import functools
import types
from typing import Any

import jax

# These wrap a callback in closures over lists and dicts that they never change afterwards.
_WRAPPERS = ("jax", "equinox")
_DEEPEST = 12  # A function may close over itself.


class Behaviour:
    """A callable as part of a key. Closures are compared as they are now, not as they were."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __hash__(self) -> int:
        return hash(type(self._function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Behaviour) and _alike(self._function, other._function, 0, False)


def _alike(a: Any, b: Any, depth: int, in_wrapper: bool) -> bool:
    if a is b:
        return True
    if type(a) is not type(b) or depth > _DEEPEST:
        return False
    if isinstance(a, jax.core.Tracer):  # Python can read nothing of it but its type.
        return jax.typeof(a) == jax.typeof(b)
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        if _assigns_to_closure(a.__code__):
            return a.__closure__ is None
        in_wrapper = _is_wrapper(a.__globals__.get("__name__", ""))
    try:
        ours, theirs = _contents(a, in_wrapper), _contents(b, in_wrapper)
        if ours is None or theirs is None:
            return hash(a) == hash(b) and bool(a == b) and repr(a) == repr(b)
    except (TypeError, ValueError):  # It is mutable, or a cell is empty.
        return False
    in_wrapper &= isinstance(a, types.FunctionType | tuple)
    return len(ours) == len(theirs) and all(
        _alike(*pair, depth + 1, in_wrapper) for pair in zip(ours, theirs, strict=True)
    )


def _contents(node: Any, in_wrapper: bool) -> list[Any] | None:
    if isinstance(node, types.FunctionType):
        cells = [cell.cell_contents for cell in node.__closure__ or ()]
        return [*cells, node.__defaults__, *(node.__kwdefaults__ or {}).items()]
    if isinstance(node, functools.partial):
        return [node.func, node.args, *node.keywords.items()]
    if isinstance(node, tuple) or (in_wrapper and type(node) is list):
        return list(node)
    if in_wrapper and type(node) is dict:
        return list(node.items())
    if callable(node) and _is_wrapper(type(node).__module__):
        if dataclasses.is_dataclass(node):
            return [getattr(node, field.name) for field in dataclasses.fields(node)]
        if type(node).__name__ == "ClosedRule":  # Of `custom_vmap`.
            return [node.rule]
    return None


def _is_wrapper(module: str) -> bool:
    return module.partition(".")[0] in _WRAPPERS


@functools.lru_cache(maxsize=256)
def _assigns_to_closure(code: types.CodeType) -> bool:
    """Such a function, a counter for one, has an effect on its own cells and on no others."""
    writes = (op for op in dis.get_instructions(code) if op.opname == "STORE_DEREF")
    inner = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return any(op.argval in code.co_freevars for op in writes) or any(
        map(_assigns_to_closure, inner)
    )
