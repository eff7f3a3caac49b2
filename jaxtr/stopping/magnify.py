"""Residuals whose squares leave the dtype's range are multiplied by a power of two.

That is exact, and leaves the minimiser where it is. It would change the meaning of `gtol` or
`stop`, so it is not done under those. The run starts again with each new factor.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.namespaces import Namespace

_TRIES = 2  # Each covers a quarter of the exponents. A cost that is still 0 or inf is truly so.


class Magnification(NamedTuple):
    factor: Array
    tries: Array


def start(objective: Any) -> Magnification:
    return Magnification(jnp.ones((), objective.scale.dtype), jnp.zeros((), jnp.int32))


def with_factor(objective: Any) -> Any:
    """The objective with a factor of 1 on its residuals, as its first input."""
    function, loss = objective.function, objective.loss
    no_aux = objective.output()[1]

    def scaled(plain: Any) -> Any:
        return lambda inputs, *at: vectors.scale(inputs[0], plain(inputs[1:], *at))

    residuals = scaled(objective.residuals)
    rows = tuple(group._replace(residuals=scaled(group.residuals)) for group in objective.rows)

    def cost(inputs: list[Array], x: Any) -> tuple[Array, Any]:
        aux = function(inputs[1:], x)[1] if jax.tree.leaves(no_aux) else no_aux
        return vectors.total([loss.cost(r, inputs[-1]) for r in residuals(inputs, x)]), aux

    inputs = [start(objective).factor, *objective.inputs]
    return dataclasses.replace(
        objective, inputs=inputs, function=cost, residuals=residuals, rows=rows
    )


def by(objective: Any, factor: Array) -> Any:
    """`with_factor`, with another factor. The loss's scale, the last input, grows with it."""
    inputs = [factor, *objective.inputs[1:-1], factor * objective.scale]
    return dataclasses.replace(objective, inputs=inputs)


def is_needed(magnification: Magnification, cost: Any) -> Any:
    """Whether the cost at the start calls for another factor."""
    factor, tries = magnification
    can_try = (tries < _TRIES) & _is_too_small(cost, factor)
    return can_try | ((tries <= _TRIES) & ((cost == 0) | (cost == jnp.inf)))


def changed(xp: Namespace, magnification: Magnification, cost: Any) -> Magnification:
    factor, tries = magnification
    step = 2.0 ** (jnp.finfo(factor.dtype).maxexp // 4)
    factor = xp.where(_is_too_small(cost, factor), factor * step, factor / step)
    return Magnification(xp.where(tries == _TRIES, 1, factor), tries + 1)


def _is_too_small(cost: Any, factor: Any) -> Any:
    limits = jnp.finfo(factor.dtype)
    return cost < float(limits.tiny) / float(limits.eps) ** 2  # A close fit takes it down by eps².
