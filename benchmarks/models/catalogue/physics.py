"""Energies, control and optics."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from benchmarks.models.catalogue.model import Objective, zero_start


def minimal_surface(rng: np.random.Generator) -> Objective:
    """The area of a film across a wavy square frame, with 64 x 64 free heights."""
    ticks = np.linspace(0, 1, 66)
    frame = np.outer(0.5 * np.sin(2 * np.pi * ticks), np.cos(np.pi * ticks))

    def area(interior: jax.Array) -> jax.Array:
        heights = jnp.asarray(frame).at[1:-1, 1:-1].set(interior.reshape(64, 64))
        down, across = jnp.diff(heights, axis=0)[:, 1:], jnp.diff(heights, axis=1)[1:]
        return jnp.mean(jnp.sqrt(1 + 65**2 * (down**2 + across**2)))

    return Objective(area, zero_start(64 * 64))


def pendulum(rng: np.random.Generator) -> Objective:
    """The 60 torques that swing a pendulum from hanging to upright with little effort."""

    def advance(state: jax.Array, torque: jax.Array) -> tuple[jax.Array, None]:
        angle, speed = state
        speed += 0.05 * (torque - 9.8 * jnp.sin(angle))
        return jnp.stack([angle + 0.05 * speed, speed]), None

    def cost(torques: jax.Array) -> jax.Array:
        (angle, speed), _ = jax.lax.scan(advance, jnp.zeros(2, torques.dtype), torques)
        return 0.005 * jnp.sum(torques**2) + 100 * (angle - np.pi) ** 2 + 10 * speed**2

    return Objective(cost, zero_start(60))


def lennard_jones(rng: np.random.Generator) -> Objective:
    """38 atoms, shaken from a truncated octahedron so that all solvers seek the same minimum."""
    grid = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    sites = grid[(grid.sum(axis=1) % 2 == 1) & ((grid**2).sum(axis=1) <= 5)].ravel()
    spacing = 2 ** (1 / 6) / np.sqrt(2)  # Puts neighbours at the bottom of the pair potential.

    def energy(x: jax.Array) -> jax.Array:
        positions = x.reshape(-1, 3)
        is_self = jnp.eye(len(positions), dtype=bool)
        squared_distances = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1)
        attraction = jnp.where(is_self, 0, jnp.where(is_self, 1, squared_distances) ** -3)
        return 2 * jnp.sum(attraction**2 - attraction)  # Each pair appears twice.

    return Objective(energy, lambda rng: spacing * sites + 0.08 * rng.normal(size=sites.size))


def phase_retrieval(rng: np.random.Generator) -> Objective:
    """A real signal of 24 samples from 108 noisy intensities, started at random with its norm."""
    signal = rng.normal(size=24)
    probes = (rng.normal(size=(108, 24)) / np.sqrt(24)).astype(np.float32)
    intensities = ((probes @ signal) ** 2 + 0.05 * rng.normal(size=108)).astype(np.float32)

    def loss(x: jax.Array) -> jax.Array:
        return jnp.mean(((probes @ x) ** 2 - intensities) ** 2)

    def start(rng: np.random.Generator) -> NDArray:
        return np.sqrt(intensities.mean()) * rng.normal(size=24)

    return Objective(loss, start, signal)
