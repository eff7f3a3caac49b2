"""Checking what the user passes, and bringing it into a form that can cross `jit`."""

import difflib
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxtr import methods
from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.constraints import lagrangian, rounds
from jaxtr.core.method import TrustRegion, is_exact
from jaxtr.core.objective import Objective
from jaxtr.core.stepping.box import Box
from jaxtr.core.stepping.limits import UNLIMITED, Limits
from jaxtr.core.stepping.stages import Plan, methods_of
from jaxtr.driver.reading import variables
from jaxtr.driver.reading.selection import Selection
from jaxtr.methods._auto import Auto
from jaxtr.methods._gauss_newton import suited
from jaxtr.stopping import magnify
from jaxtr.stopping.choice import Criteria, Stopping
from jaxtr.stopping.watching import Test
from jaxtr.xla.transformations import is_plain_call

Method: TypeAlias = str | TrustRegion | Auto

DEFAULT_MAX_STEPS = 20_000
DEFAULT_MAX_EVALUATIONS = 1_000_000


def parameters(x: PyTree) -> PyTree:
    """A point with its numbers as arrays and its other leaves frozen."""
    return variables.read(x)[0]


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

    return jax.tree.map(convert, method)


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


def limits(max_steps: Any, max_evaluations: Any = None) -> Limits:
    if max_evaluations is None:
        max_evaluations = DEFAULT_MAX_EVALUATIONS if max_steps is None else UNLIMITED
    steps = count("max_steps", DEFAULT_MAX_STEPS if max_steps is None else max_steps, 0)
    return Limits(steps, count("max_evaluations", max_evaluations, 1))


def count(name: str, value: Any, least: int) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    number = isinstance(value, float | int) or _is_scalar_array(value)
    if not number or not value >= least or min(float(value), UNLIMITED) % 1:
        raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}.")
    return int(min(float(value), UNLIMITED))


def time_limit(max_time: Any) -> float | None:
    if max_time is None:
        return None
    if not is_plain_call():
        raise ValueError(
            "max_time needs the clock, which cannot be read under jit, vmap or grad. "
            "Bound the work with max_evaluations, or call jaxtr outside the transformation."
        )
    if not (isinstance(max_time, float | int) or _is_scalar_array(max_time)) or not max_time >= 0:
        raise ValueError(f"max_time must be a number of seconds >= 0, got {max_time!r}.")
    return float(max_time) if max_time < math.inf else None


def _is_scalar_array(value: Any) -> bool:
    return layout.is_array(value) and value.ndim == 0


def settled(
    method: Any, objective: Objective, x: PyTree, box: Box | None = None, models: Any = None
) -> list[TrustRegion]:
    """Inside `jit`: the method of each stage, with hyperparameters of the solver's dtype."""
    method = method.content() if isinstance(method, Static) else method
    if isinstance(method, Auto) and _is_lagrangian(objective) and objective.second_order():
        method = method.for_penalties(x)
    if isinstance(method, Auto):
        method = method.choose(objective, x, box is not None, models)
    method = suited(method, objective, layout.count(x))
    first, *later = methods_of(layout.thaw(_in_dtype_of(x, method)))
    return [first, *(each for each in later if not is_exact(each) or objective.second_order())]


def plan(
    objective: Objective, x: PyTree, stages: list[Any], test: Stopping, box: Box | None = None
) -> Plan:
    test = _in_dtype_of(x, test)
    criteria = Criteria.of(test, objective, x, stages, box)
    viewed = magnify.with_factor(objective) if criteria.magnifies else objective
    kind = rounds.Test if _is_lagrangian(objective) else Test
    return Plan.of(viewed, stages, kind(criteria, test.gtol, test.stop, objective), box)


def _is_lagrangian(objective: Objective) -> bool:
    return isinstance(objective.output()[1], lagrangian.Terms)


def packed(selection: Selection, x0: PyTree, method: Any, extent: Any = None) -> Selection:
    """A user's own part may count on a block for each leaf, and so gets that."""
    roles = ("model", "subproblem", "radius", "acceptance")
    pieces = [getattr(method, role) for role in roles if isinstance(method, TrustRegion)]
    if not all(type(piece).__module__.startswith("jaxtr.") for piece in pieces):
        return selection
    return selection.packed(x0, None if extent is None else [block.shape for block in extent])


def _in_dtype_of(x: PyTree, tree: Any) -> Any:
    dtype = layout.working_dtype(x)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
