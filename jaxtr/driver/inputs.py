"""Checking what the user passes, and bringing it into a form that can cross `jit`."""

import difflib
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr import methods
from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.core.box import Box
from jaxtr.core.loop import Task
from jaxtr.core.method import TrustRegion, is_exact
from jaxtr.core.objective import Objective
from jaxtr.core.stages import Plan, methods_of
from jaxtr.methods._auto import Auto
from jaxtr.stopping.combined import Stopping

Method: TypeAlias = str | TrustRegion | Auto

DEFAULT_MAX_STEPS = 20_000
_MOST_STEPS = 2**30  # The counters are 32-bit.


def parameters(x0: PyTree) -> PyTree:
    """x0 with its numbers as arrays and its other leaves frozen."""
    if isinstance(x0, jax.Array) and x0.dtype.kind == "f":
        return x0

    def convert(node: Any) -> Any:
        if _is_module(node):  # By Equinox's convention only its floating-point arrays are trained.
            return layout.freeze(node)
        if isinstance(node, numbers.Number | list) and not isinstance(node, bool):
            node = np.asarray(node)
        if not layout.is_array(node):
            return Static(node)
        return node.astype(float) if jnp.issubdtype(node.dtype, jnp.integer) else node

    return jax.tree.map(convert, x0, is_leaf=lambda node: _is_module(node) or _is_numbers(node))


def _is_module(node: Any) -> bool:
    return any(base.__module__.startswith("equinox.") for base in type(node).__mro__)


def _is_numbers(node: Any) -> bool:
    """Whether this is a list of numbers, or a list of such lists that have one shape."""
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, numbers.Number) and not isinstance(item, bool) for item in node):
        return True
    return all(map(_is_numbers, node)) and len({np.shape(item) for item in node}) == 1


def traced_parameters(x: PyTree) -> PyTree:
    """Inside `jit`: x without weak types, which a loop's carry cannot keep."""
    if not any(leaf.size for leaf in layout.variables(x)):
        raise ValueError(
            "x0 has no number in it to optimise. Pass an array, a number or a pytree of arrays."
        )
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, leaf.dtype) if layout.is_variable(leaf) else leaf, x
    )


def arguments(args: Any) -> PyTree:
    """As in SciPy, anything but a plain tuple is a single argument."""
    if type(args) is not tuple:
        args = (args,)
    return layout.freeze(args) if args else args


def method_operand(method: Any) -> Any:
    """A preset's name as a static value; a method object, checked, with its floats as leaves."""
    if isinstance(method, str):
        return Static(_preset(method))
    if not isinstance(method, TrustRegion | Auto):
        hint = f" Call the preset: {method.__name__}()." if method in _PRESETS.values() else ""
        raise TypeError(
            f"method must be a preset's name or a jaxtr.TrustRegion, got {method!r}.{hint}"
        )
    method.validate()

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float) or layout.is_array(leaf):
            return leaf
        return float(leaf) if type(leaf) is int else Static(leaf)

    # The types go along for the sake of parts that were not made with `parts.part`; see there.
    kinds: list[type] = []
    method = jax.tree.map(convert, method, is_leaf=lambda node: _note_kind(node, kinds))
    return method, Static(tuple(kinds))


def _note_kind(node: Any, kinds: list[type]) -> bool:
    if hasattr(node, "__dataclass_fields__"):
        kinds.append(type(node))
    return False


_PRESETS = {name.replace("_", "-"): getattr(methods, name) for name in methods.__all__}


def _preset(name: str) -> Callable[[], Any]:
    key = name.lower().replace("_", "-")
    if key not in _PRESETS:
        nearest = difflib.get_close_matches(key, _PRESETS, n=1, cutoff=0.4)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"Unknown method {name!r}.{hint} The presets: {', '.join(_PRESETS)}.")
    return _PRESETS[key]


def stopping(gtol: Any = None, stop: Any = None, xtol: Any = None, ftol: Any = None) -> Stopping:
    if stop is not None and not callable(stop):
        raise TypeError(f"stop must be a function of the state, got {stop!r}.")
    gtol = _tolerance("gtol", gtol, ">= 0", lambda value: value >= 0)
    xtol = _tolerance("xtol", xtol, "between 0 and 1", lambda value: 0 < value < 1)
    ftol = _tolerance("ftol", ftol, "between 0 and 1", lambda value: 0 < value < 1)
    return Stopping(gtol, stop, xtol, ftol)


def _tolerance(name: str, value: Any, wanted: str, is_valid: Callable[[Any], Any]) -> Any:
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    if not (isinstance(value, float | int) or _is_scalar_array(value)) or not is_valid(value):
        raise ValueError(f"{name} must be a number {wanted}, or None; got {value!r}.")
    return float(value)


def step_limit(max_steps: Any) -> Any:
    if max_steps is None:
        return Static(DEFAULT_MAX_STEPS)
    if isinstance(max_steps, jax.core.Tracer):
        return max_steps
    number = isinstance(max_steps, float | int) or _is_scalar_array(max_steps)
    if not number or not max_steps >= 0 or min(max_steps, _MOST_STEPS) % 1:
        raise ValueError(f"max_steps must be a whole number >= 0, got {max_steps!r}.")
    return int(min(max_steps, _MOST_STEPS))


def traced_step_limit(max_steps: Any) -> jax.Array:
    return jnp.asarray(layout.thaw(max_steps), jnp.int32)


def _is_scalar_array(value: Any) -> bool:
    return layout.is_array(value) and value.ndim == 0


def settled(
    method: Any, objective: Objective, x: PyTree, box: Box | None = None, models: Any = None
) -> list[TrustRegion]:
    """Inside `jit`: the method of each stage, with hyperparameters of the solver's dtype."""
    method = method.content() if isinstance(method, Static) else method[0]
    if isinstance(method, Auto):
        method = method.choose(objective, x, box is not None, models)
    first, *later = methods_of(layout.thaw(_in_dtype_of(x, method)))
    return [first, *(each for each in later if not is_exact(each) or objective.second_order())]


def plan(
    objective: Objective, x: PyTree, stages: list[Any], test: Stopping, box: Box | None = None
) -> Plan:
    def task(number: int) -> Task:
        following = (number + 1) % len(stages) if len(stages) > 1 else None
        built = _in_dtype_of(x, test).build(objective, x, stages[number], box, following)
        return Task(objective, stages[number], built, box)

    return Plan(tuple(map(task, range(len(stages)))), stages[0].until if len(stages) > 1 else ())


def _in_dtype_of(x: PyTree, tree: Any) -> Any:
    dtype = layout.working_dtype(x)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
