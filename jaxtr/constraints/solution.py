"""From the end of the last round to the user's `Result`, and its derivatives.

A solution and its multipliers are a stationary point of f + Σ λ(c − side), over the constraints
that are active. So they are differentiated as the minimiser of an unconstrained problem is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.constraints import lagrangian
from jaxtr.core.objective import Objective, Point
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.core.stepping.box import Box
from jaxtr.sensitivity import implicit

_BLAMED = 0.01  # Of the largest pull, for a violated constraint to be named.


def finished(
    result: Result,
    objective: Objective,
    box: Box | None,
    unconverged: bool,
    with_modes: Callable[[Objective, PyTree], Objective],
) -> Result:
    """`objective` returns `Readings`. `with_modes` finds how JAX can differentiate a new one."""
    terms, shapes = implicit.detach(result.aux), objective.output()[1].values
    # In these units, and with the penalty, the system's matrix has entries of like sizes.
    units = jnp.sqrt(terms.weights).astype(layout.working_dtype(result.x))
    scaled = vectors.quotient(terms.multipliers.astype(units.dtype), units)
    pair, zeros = (result.x, scaled), jnp.zeros_like(scaled)
    if box is not None:
        box = Box((*box.lower, zeros - jnp.inf), (*box.upper, zeros + jnp.inf))
    point = Point(pair, terms.f, (result.grad, zeros), terms.own)
    saddle = with_modes(_stationary(objective, terms, units, result.x), pair)
    (x, scaled), fun, _, aux = implicit.attach(saddle, point, result.status, box, unconverged)

    pull = jnp.maximum(-terms.margin, 0) * jnp.sqrt(terms.weights)
    is_blamed = (pull > _BLAMED * pull.max()) & (result.status == Status.INFEASIBLE)
    return dataclasses.replace(
        result,
        x=x,
        fun=fun,
        grad=with_modes(objective, x).evaluate(x).g,
        aux=aux,
        multipliers=_shaped(0 - units * scaled, shapes),
        violation=jnp.where(
            jnp.isnan(terms.margin).any(), jnp.nan, jnp.max(-terms.margin, initial=0)
        ),
        _violated=_shaped(is_blamed, shapes),
    )


def _stationary(objective: Objective, terms: Any, units: Array, like: PyTree) -> Objective:
    dtype = objective.value_dtype(like)

    def function(inputs: list[Array], pair: Any) -> tuple[Array, PyTree]:
        (multipliers, units, *others), (x, scaled) = inputs, pair
        f, readings = objective.function(others, x)
        c, lower, upper = lagrangian.flat(readings, dtype)
        # An equality follows whichever side it presses on, or their mean if it presses on neither.
        is_active = (multipliers != 0) | (lower == upper)
        side = jnp.where(multipliers > 0, upper, lower)
        side = jnp.where(multipliers == 0, lower / 2 + upper / 2, side)
        gap = jnp.where(is_active, c - side, 0) * units.astype(dtype)
        scaled = scaled.astype(dtype)
        # The point meets its constraints only to rounding, which the penalty would magnify.
        gap -= lax.stop_gradient(gap)
        each = jnp.where(is_active, scaled * gap + gap**2 / 2, scaled**2 / 2)
        return f.astype(dtype) + jnp.sum(each), readings.own

    output = jax.ShapeDtypeStruct((), dtype), objective.output()[1].own
    inputs = [terms.multipliers, units, *objective.inputs]
    return Objective(inputs, function, lambda: output, lambda: None, has_saddle=True)


def _shaped(flat: Array, shapes: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(shapes)
    pieces = lax.split(flat, [math.prod(leaf.shape) for leaf in leaves])
    return jax.tree.unflatten(structure, map(jnp.reshape, pieces, (leaf.shape for leaf in leaves)))
