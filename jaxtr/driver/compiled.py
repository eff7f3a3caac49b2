"""Compiling a solve once for each objective, without the user writing `jit`.

The compiled code lives as long as the user's function does, and no longer.
"""

import contextlib
import dataclasses
import inspect
import types
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxtr.algebra import layout
from jaxtr.algebra.layout import Static
from jaxtr.driver.captures import Captures


@dataclasses.dataclass
class _Entry:
    jitted: Callable[..., Any]
    captures: Captures


_entries: dict[int, dict[Any, _Entry]] = {}


def call(driver: Callable[..., Any], fun: Callable[..., Any], *operands: Any) -> Any:
    """`driver(fun, *operands)`, compiled. Every leaf of the operands is traced."""
    owner, binding = _owner_of(fun)
    entries = _entries.get(id(owner))
    if entries is None:
        entries = _entries[id(owner)] = {}
        weakref.finalize(owner, _entries.pop, id(owner))
    key = (driver, getattr(fun, "__func__", None))
    entry = entries.get(key)
    if entry is not None and entry.captures.unchanged(fun):
        return entry.jitted(binding, *operands)

    jitted, captures = _jit(driver, weakref.ref(owner)), Captures(fun)
    output = jitted(binding, *operands)
    captures.forget_side_effects(fun)
    entries[key] = _Entry(jitted, captures)
    return output


def _owner_of(fun: Callable[..., Any]) -> tuple[Any, Any]:
    """A lasting object to tie the compiled code to, and an operand that makes `fun` from it."""
    if type(fun) is types.FunctionType:
        return fun, None
    if not callable(fun):
        raise TypeError(f"The objective must be a function of x, got {type(fun).__name__}.")
    # A bound method is made anew at each access, so its instance stands in for it.
    owner, method = (fun.__self__, Static(fun.__func__)) if inspect.ismethod(fun) else (fun, None)
    if jax.tree_util.all_leaves([owner]) and type(owner).__weakrefoffset__:
        return owner, (None, method)
    return _owner_of, (layout.freeze([owner]), method)


def _jit(driver: Callable[..., Any], owner: Callable[[], Any]) -> Callable[..., Any]:
    def solve(binding: Any, *operands: Any) -> Any:
        passed, method = layout.thaw(binding) or (None, None)
        fun = owner() if passed is None else passed[0]
        with _on_mesh_of(operands):
            return driver(fun if method is None else types.MethodType(method, fun), *operands)

    return jax.jit(solve)


def _on_mesh_of(operands: Any) -> Any:
    """Unless its explicit mesh is the current one, JAX 0.12 makes unsharded arrays "like" x."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(operands):
            if (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()
