"""The augmented Lagrangian of Powell, Hestenes and Rockafellar.

With a weight w and a multiplier λ for each constraint c, and P the projection onto its sides:

    L = f + Σ (λv + wv²/2),    v = c − P(c + λ/w).

At a minimiser of L, λ + wv is a multiplier for which x is stationary, and x solves the constrained
problem if v = 0.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.constraints.constraint import Readings
from jaxtr.core.objective import Objective


class Terms(NamedTuple):
    """The auxiliary output of L. Its arrays have an entry for each constraint."""

    own: PyTree
    f: Array
    c: Array
    margin: Array  # To the nearer side; negative where that is violated.
    excess: Array  # v.
    multipliers: Array  # λ + wv.
    weights: Array


def flat(readings: Readings, dtype: object) -> tuple[Array, ...]:
    """The values and the two sides. Traced sides could not be checked, and give NaN if crossed."""
    c = vectors.flatten([leaf.astype(dtype) for leaf in jax.tree.leaves(readings.values)])
    lower, upper = (side.astype(c.dtype) for side in readings[2:])
    return jnp.where(lower <= upper, c, jnp.nan), lower, upper


def augmented(objective: Objective, x: PyTree) -> Objective:
    """L as a scalar objective. Its first two inputs, w and λ/w, are zero until `weighted`."""
    dtype = objective.value_dtype(x)

    def function(inputs: list[Array], x: PyTree) -> tuple[Array, Terms]:
        weights, shifts, *others = inputs
        f, readings = objective.function(others, x)
        c, lower, upper = flat(readings, dtype)
        is_low = c + shifts <= lower
        is_slack = ~is_low & (c + shifts < upper)
        # Not as c − P(c + λ/w), whose rounding would be multiplied by w.
        excess = jnp.where(is_slack, -shifts, c - jnp.where(is_low | is_slack, lower, upper))
        value = f.astype(dtype) + jnp.sum(weights * excess * (shifts + excess / 2))
        margin, multipliers = jnp.minimum(c - lower, upper - c), weights * (shifts + excess)
        return value, Terms(readings.own, f.astype(dtype), c, margin, excess, multipliers, weights)

    zeros = jnp.zeros(objective.output()[1].lower.shape, dtype)
    inputs = [zeros, zeros, *objective.inputs]
    # f's own dtype tells how coarsely L is rounded.
    coarse = jax.ShapeDtypeStruct((), jnp.dtype(objective.output()[0].dtype))
    output = coarse, jax.eval_shape(function, inputs, x)[1]
    return Objective(inputs, function, lambda: output, lambda: None, packing=objective.packing)


def weighted(lagrangian: Objective, weights: Array, shifts: Array) -> Objective:
    return dataclasses.replace(lagrangian, inputs=[weights, shifts, *lagrangian.inputs[2:]])
