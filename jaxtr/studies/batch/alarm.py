"""Ctrl-C within a verdict, which cannot be paused and may take hundreds of evaluations.

After each evaluation of a costly objective, the program asks the host whether the study is off.
"""

import itertools
import threading
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.core.stepping.limits import UNLIMITED
from jaxtr.driver.running.solving import Run
from jaxtr.xla import lanes
from jaxtr.xla.programs import cost, jaxprs

# Operations, which with their gradient take milliseconds: far longer than the question does.
_COSTLY_FROM = 1e7

# By number, so that every study can use the same compiled code.
_events: weakref.WeakValueDictionary[int, threading.Event] = weakref.WeakValueDictionary()
_numbers = itertools.count()


def number_for(called_off: threading.Event, function: Any) -> np.int32 | None:
    """An operand that rings once the event is set; None if the objective is too quick for it."""
    jaxpr = function.program.jaxpr if hasattr(function, "program") else ()
    if cost.operations(jaxpr) < _COSTLY_FROM and not calls_host(jaxpr):
        return None
    _events[number := next(_numbers)] = called_off
    return np.int32(number)


def heeded_by(run: Run, number: Array) -> Run:
    """Once it rings, an evaluation uses up any limit on work, and the results are worthless."""

    def evaluate(inputs: list[Array], x: Any) -> tuple[Any, Array]:
        point, count = run.plan.evaluate(inputs, x)
        # Its second operand keeps the question inside the loop.
        rings = _rings(number, lanes.any_lane(jnp.isnan(point.f)))
        return point, jnp.where(rings, UNLIMITED, count)

    return run._replace(planned=run.planned._replace(plan=run.plan._replace(evaluate=evaluate)))


def calls_host(jaxpr: Any) -> bool:
    """Whether a program calls Python for anything but the alarm."""
    equations = list(jaxprs.equations(jaxpr))
    alarms = sum(each.params.get("name") == "_rings" for each in equations)
    return sum("callback" in each.primitive.name for each in equations) > alarms


@jax.jit
def _rings(number: Array, after: Array) -> Array:
    def ask(number: Any, _: Any) -> np.bool_:
        return np.bool_(_events[int(number)].is_set())

    return jax.pure_callback(ask, jax.ShapeDtypeStruct((), bool), number, after)
