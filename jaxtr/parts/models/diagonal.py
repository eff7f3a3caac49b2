"""The units of each variable, learnt from steps and the changes of gradient that they cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import vectors
from jaxtr.core.protocols import Trial
from jaxtr.core.vectors import Vector

TUNE = {"decay": 0.8, "band": 10.0}


class Diagonal(NamedTuple):
    moves: Vector
    responses: Vector


def start(x: Vector) -> Diagonal:
    return Diagonal(vectors.zeros_like(x), vectors.zeros_like(x))


def update(state: Diagonal, trial: Trial) -> Diagonal:
    wanted = (trial.accepted | trial.probe) & trial.finite & (trial.curvature != 0)
    weight = jax.lax.rsqrt(jnp.abs(trial.curvature))

    def blend(past: Array, new: Array) -> Array:
        return jnp.where(wanted, TUNE["decay"] * past + weight * jnp.abs(new), past)

    return Diagonal(
        jax.tree.map(blend, state.moves, trial.s), jax.tree.map(blend, state.responses, trial.y)
    )


def units(state: Diagonal) -> Vector:
    known = jax.tree.map(lambda a, b: (a > 0) & (b > 0), *state)
    logs = jax.tree.map(lambda k, a, b: jnp.log(jnp.where(k, a / b, 1)), known, *state)
    mean = vectors.quotient(vectors.total(logs), vectors.total(known).astype(vectors.dtype(logs)))
    band = jnp.log(TUNE["band"])
    return jax.tree.map(
        lambda k, v: jnp.where(k, jnp.exp((v - mean - jnp.clip(v - mean, -band, band)) / 2), 1),
        known,
        logs,
    )
