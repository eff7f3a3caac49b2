"""Points, cameras and images."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from benchmarks.models.catalogue.model import Objective, zero_start


def transport(rng: np.random.Generator) -> Objective:
    """The semi-dual of entropic transport from 120 points in the unit square to 150 others."""
    sources, sinks = rng.random((120, 2)), rng.random((150, 2))
    costs, temperature = np.sum((sources[:, None] - sinks) ** 2, axis=-1), 0.003

    def loss(potentials: jax.Array) -> jax.Array:
        soft_maxima = jax.nn.logsumexp((potentials[None] - costs) / temperature, axis=1)
        return temperature * jnp.mean(soft_maxima) - jnp.mean(potentials)

    return Objective(loss, zero_start(len(sinks)))


def total_variation(rng: np.random.Generator) -> Objective:
    """Smoothed total-variation denoising of a 320 x 320 image of a disc and a bar."""
    rows, columns = np.mgrid[-1:1:320j, -1:1:320j]
    clean = 0.6 * (rows**2 + columns**2 < 0.4) + 0.4 * (np.abs(rows - 0.5 * columns) < 0.2)
    noisy = (clean + 0.1 * rng.normal(size=clean.shape)).astype(np.float32)

    def loss(x: jax.Array) -> jax.Array:
        image = x.reshape(noisy.shape)
        down = image[1:, :-1] - image[:-1, :-1]
        right = image[:-1, 1:] - image[:-1, :-1]
        variation = jnp.sum(jnp.sqrt(down**2 + right**2 + 0.01**2))
        return 0.5 * jnp.sum((image - noisy) ** 2) + 0.1 * variation

    return Objective(loss, lambda rng: noisy.flatten())


def camera_pose(rng: np.random.Generator) -> Objective:
    """Three angles and a shift from the pixels of a flat target, whose tilt has a mirror image."""
    corners = np.array([(*corner, 0) for corner in 0.1 * (np.indices((4, 3)).reshape(2, -1).T - 1)])
    truth = np.array([0.5, -0.3, 0.2, 0.1, -0.05, 1.5])

    def pixels(pose: jax.Array | NDArray) -> jax.Array:
        x, y, z = corners.T
        y, z = _rotated(y, z, pose[0])
        z, x = _rotated(z, x, pose[1])
        x, y = _rotated(x, y, pose[2])
        return 800 * jnp.stack([x + pose[3], y + pose[4]]) / (z + pose[5])[None]

    observed = np.asarray(pixels(truth)) + 0.5 * rng.normal(size=(2, len(corners)))

    def start(rng: np.random.Generator) -> NDArray:
        return truth + rng.normal(size=6) * [0.4, 0.4, 0.4, 0.1, 0.1, 0.3]

    return Objective(lambda pose: jnp.sum((pixels(pose) - observed) ** 2) / 2, start, truth)


def sensor_network(rng: np.random.Generator) -> Objective:
    """14 sensors in a 100 m square, from ranges to neighbours and four beacons, and rough fixes."""
    beacons = np.array([[0, 0], [0, 100], [100, 0], [100, 100]], np.float32)
    sensors = rng.uniform(0, 100, (14, 2))
    nodes = np.vstack([sensors, beacons])
    distances = np.linalg.norm(sensors[:, None] - nodes, axis=-1)
    first, second = np.argwhere(np.triu(distances < 50, k=1)).T.astype(np.int32)
    ranges = (distances[first, second] + 0.5 * rng.normal(size=first.size)).astype(np.float32)

    def loss(x: jax.Array) -> jax.Array:
        positions = jnp.vstack([x.reshape(-1, 2), beacons])
        squares = jnp.sum((positions[first] - positions[second]) ** 2, axis=1)
        return jnp.sum((jnp.sqrt(squares + 0.1**2) - ranges) ** 2)  # Smooth where two nodes meet.

    return Objective(loss, lambda rng: rng.normal(sensors.ravel(), 10), sensors.ravel())


def _rotated(u: jax.Array, v: jax.Array, angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return cosine * u - sine * v, sine * u + cosine * v
