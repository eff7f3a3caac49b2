"""Noticing that a variable which an objective reads has been assigned a new value.

Compiled code has the old value built in. Reusing it would solve the old problem and report success.
"""

import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_PLAIN = (bool, int, float, complex, str, np.generic, type(None))
_MISSING = object()


class Captures:
    """The numbers, strings, arrays and functions that a function reaches by name.

    That covers globals, closure cells and its instance's attributes, followed through the functions
    of its own module. Changes made in place, as to an element of a NumPy array, go unseen.
    """

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._seen = {
            path: found if isinstance(found, _PLAIN) else weakref.ref(found)
            for path, found in _walk(fun, (), set())
            if isinstance(found, (*_PLAIN, np.ndarray, jax.Array, types.FunctionType))
        }

    def unchanged(self, fun: Callable[..., Any]) -> bool:
        return all(_is_same(seen, _follow(fun, path)) for path, seen in self._seen.items())

    def forget_side_effects(self, fun: Callable[..., Any]) -> None:
        """Stop watching what the function assigned while it was traced, such as a counter."""
        self._seen = {
            path: seen for path, seen in self._seen.items() if _is_same(seen, _follow(fun, path))
        }


def _is_same(seen: Any, found: Any) -> bool:
    if isinstance(seen, weakref.ref):
        return seen() is found is not None
    return seen is found or (type(seen) is type(found) and seen == found)


def _read_global(fun: Any, name: str) -> Any:
    return fun.__globals__[name]


def _read_cell(fun: Any, index: int) -> Any:
    return fun.__closure__[index].cell_contents


def _follow(root: Any, path: tuple[Any, ...]) -> Any:
    try:
        for read, key in path:
            root = read(root, key)
    except (AttributeError, LookupError, TypeError, ValueError):
        return _MISSING
    return root


def _links(node: Any) -> list[tuple[Callable[[Any, Any], Any], Any]]:
    if isinstance(node, types.FunctionType):
        cells = [(_read_cell, index) for index in range(len(node.__closure__ or ()))]
        return [*cells, *((_read_global, name) for name in _names(node.__code__))]
    if isinstance(node, types.MethodType):
        return [(getattr, "__func__"), (getattr, "__self__")]
    if isinstance(node, functools.partial):
        return [(getattr, "func")]
    return [(getattr, name) for name in getattr(node, "__dict__", ()) if not name.startswith("__")]


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*nested)


def _walk(node: Any, path: tuple[Any, ...], visited: set[int]) -> Iterator[tuple[Any, Any]]:
    visited.add(id(node))
    for link in _links(node):
        found = _follow(node, (link,))
        yield (*path, link), found
        own_function = isinstance(found, types.FunctionType) and (
            not isinstance(node, types.FunctionType) or found.__globals__ is node.__globals__
        )
        if id(found) not in visited and (own_function or link[1] == "__self__"):
            yield from _walk(found, (*path, link), visited)
