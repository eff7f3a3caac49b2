"""Residuals whose squares leave the dtype's range are multiplied by a power of two.

That is exact, and leaves the minimiser where it is. It would change the meaning of `gtol` or
`stop`, so it is not done under those.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective
from jaxtr.core.protocols import Trial
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.state import State

_TRIES = 2  # Each covers a quarter of the exponents. A cost that is still 0 or inf is truly so.


class Magnification(NamedTuple):
    factor: Array
    tries: Array


def start(objective: Objective | None) -> Magnification | None:
    if not isinstance(objective, ResidualObjective):
        return None
    return Magnification(jnp.ones_like(objective.scale), jnp.zeros((), jnp.int32))


def undone(magnification: Magnification | None) -> Magnification | None:
    if magnification is None:
        return None
    return Magnification(jnp.ones_like(magnification.factor), jnp.zeros_like(magnification.tries))


def applied(objective: ResidualObjective, factor: Array) -> ResidualObjective:
    """The factor becomes the first input. The loss's scale, which is the last, grows with it."""
    function, plain, loss = objective.function, objective.residuals, objective.loss
    no_aux = objective.output()[1]

    def residuals(inputs: list[Array], x: Any) -> Vector:
        return vectors.scale(inputs[0], plain(inputs[1:], x))

    def cost(inputs: list[Array], x: Any) -> tuple[Array, Any]:
        aux = function(inputs[1:], x)[1] if jax.tree.leaves(no_aux) else no_aux
        return vectors.total([loss.cost(r, inputs[-1]) for r in residuals(inputs, x)]), aux

    inputs = [factor, *objective.inputs[:-1], factor * objective.scale]
    return dataclasses.replace(objective, inputs=inputs, function=cost, residuals=residuals)


def update(before: State, trial: Trial) -> tuple[Magnification, Array]:
    """The magnification after a pass, and whether it has changed."""
    factor, tries = before.check.magnification
    limits, cost = jnp.finfo(factor.dtype), trial.new.value
    # A close fit takes the cost down by eps².
    too_small, too_large = cost < float(limits.tiny / limits.eps**2), cost == jnp.inf
    changes = (before.best.f == jnp.inf) & (too_small | too_large) & (tries <= _TRIES)
    step = 2.0 ** (limits.maxexp // 4)
    new = jnp.where(tries == _TRIES, 1, jnp.where(too_small, factor * step, factor / step))
    changes &= (tries < _TRIES) | (cost == 0) | too_large
    return Magnification(jnp.where(changes, new, factor), tries + vectors.one_if(changes)), changes
