"""The one cache of compiled code.

Its key is the structure of the operands. The user's functions are among them as traced programs
(`programs.py`), so code is found by what they compute, whichever Python objects they are.
"""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax

# A problem takes three to six. Some hundreds of compiled loops exhaust a process's memory maps.
_MOST_ENTRIES = 200

_entries: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.RLock()  # Comparing keys runs the users' own `__eq__`.


@jax.tree_util.register_static
class Transient:
    """Marks operands that will never recur, as they refer to values of an enclosing trace.

    Their compiled code is kept here, so that it lasts for one call and no tracer outlives that.
    """

    def __init__(self) -> None:
        self.entries: OrderedDict[Any, Any] = OrderedDict()


class Structure:
    """All of a pytree but the values of its leaves, as a key."""

    def __init__(self, tree: Any) -> None:
        nodes: list[Any] = []
        self.leaves, self.treedef = jax.tree.flatten(tree, is_leaf=nodes.append)  # type: ignore[arg-type]
        self.transient = next((node for node in nodes if isinstance(node, Transient)), None)
        # JAX 0.10 takes two dataclasses with like fields for one structure, so the types go along.
        kinds = tuple(type(node) for node in nodes if hasattr(type(node), "__dataclass_fields__"))
        self.key = (self.treedef, kinds, tuple(getattr(leaf, "shape", ()) for leaf in self.leaves))


def call(driver: Callable[..., Any], *operands: Any) -> Any:
    """`driver(*operands)`, compiled. Every leaf of the operands is traced."""
    return prepared(driver, *operands)()


def prepared(driver: Callable[..., Any], *operands: Any) -> Callable[..., Any]:
    """The same, looked up once for many calls, each with further operands of its own.

    Those that it gets as `donated` come last, and their arrays must not be used again.
    """
    jitted, leaves = _jitted(driver, operands)

    def program(*further: Any, donated: tuple[Any, ...] = ()) -> Any:
        # Unused rows of a history are NaN by design, and inf stands where no value has been seen.
        if jax.debug_nans.value or jax.debug_infs.value:
            with jax.debug_nans(False), jax.debug_infs(False):
                return jitted(leaves, further, donated)
        return jitted(leaves, further, donated)

    return program


def shapes(driver: Callable[..., Any], *operands: Any) -> Any:
    """The shapes of what `call` would return."""
    jitted, leaves = _jitted(driver, operands)
    return jitted.eval_shape(leaves, (), ())


def notes(*operands: Any) -> dict[Any, Any]:
    """A dict for what has been learnt about operands of this structure."""
    return _entry(notes, Structure(operands), dict)


def _jitted(driver: Callable[..., Any], operands: Any) -> tuple[Any, list[Any]]:
    structure = Structure(operands)
    jitted = _entry(driver, structure, functools.partial(_jit, driver, structure.treedef))
    return jitted, structure.leaves


def _jit(driver: Callable[..., Any], treedef: Any) -> Any:
    def run(leaves: list[Any], further: tuple[Any, ...], donated: tuple[Any, ...]) -> Any:
        with on_mesh_of(leaves):
            return driver(*treedef.unflatten(leaves), *further, *donated)

    run.__name__ = driver.__name__.lstrip("_")  # For logs and profiles.
    return jax.jit(run, donate_argnums=2)


def _entry(purpose: Any, structure: Structure, make: Callable[[], Any]) -> Any:
    key = (purpose, structure.key)
    entries = _entries if structure.transient is None else structure.transient.entries
    with _lock:
        # The entry keeps its first key, whose functions are those that the compiled code calls.
        if (found := entries.get(key)) is None:
            found = entries[key] = make()
        entries.move_to_end(key)
        while len(entries) > _MOST_ENTRIES:
            entries.popitem(last=False)
    return found


def on_mesh_of(operands: Any) -> Any:
    """Unless its explicit mesh is the current one, JAX 0.12 makes unsharded arrays "like" x."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(operands):
            if (
                isinstance(leaf, jax.Array)
                and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes
            ):
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()
