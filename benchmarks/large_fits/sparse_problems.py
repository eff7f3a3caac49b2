"""Fits with sparse Jacobians. Each also lists its pattern, for solvers that must be given it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse


class Fit(NamedTuple):
    residual: Callable[..., Any]  # Of a flat x.
    start: np.ndarray
    pattern: Any


def _pattern(n: int, *blocks: tuple[np.ndarray, int]) -> Any:
    """Each block lists the variables of some items, and how many residuals each item has."""
    matrices = []
    for variables, repeats in blocks:
        columns = np.repeat(variables, repeats, axis=0)
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        entries = (np.ones(columns.size), columns.ravel(), starts)
        matrices.append(scipy.sparse.csr_array(entries, (len(columns), n)))
    return scipy.sparse.vstack(matrices)


def _fields(items: np.ndarray, width: int, first: int = 0) -> np.ndarray:
    return first + width * items[:, None] + np.arange(width)


def pose_graph(poses: int, seed: int = 0) -> Fit:
    """A vehicle mows a square field, and now and then recognises a place in the previous lane."""
    rng, lane = np.random.default_rng(seed), int(poses**0.5)
    row, along = np.divmod(np.arange(poses), lane)
    place, heading = np.where(row % 2, lane - 1 - along, along) + 1j * row, np.pi * (row % 2)
    later = np.flatnonzero((row > 0) & (along > 0) & (rng.random(poses) < 0.3))
    a = np.concatenate([np.arange(poses - 1), later - 2 * along[later] - 1])
    b = np.concatenate([np.arange(1, poses), later])
    noise = rng.normal(size=(3, len(a)))
    offset = (place[b] - place[a]) * np.exp(-1j * heading[a]) + 0.03 * (noise[0] + 1j * noise[1])
    turn = heading[b] - heading[a] + 0.005 * noise[2]

    reckoned = np.append(0, np.cumsum(turn[: poses - 1]))
    track = np.append(0, np.cumsum(offset[: poses - 1] * np.exp(1j * reckoned[:-1])))

    def residual(x: Any) -> Any:
        east, north, angle = x.reshape(-1, 3).T
        de, dn, cos, sin = (
            east[b] - east[a],
            north[b] - north[a],
            jnp.cos(angle[a]),
            jnp.sin(angle[a]),
        )
        ahead, aside = cos * de + sin * dn - offset.real, cos * dn - sin * de - offset.imag
        errors = jnp.stack([ahead / 0.03, aside / 0.03, (angle[b] - angle[a] - turn) / 0.005], 1)
        return jnp.concatenate([errors.ravel(), 100 * x[:3]])

    edges = np.hstack([_fields(a, 3), _fields(b, 3)])
    pattern = _pattern(3 * poses, (edges, 3), (np.arange(3)[:, None], 1))
    return Fit(residual, np.stack([track.real, track.imag, reckoned], 1).ravel(), pattern)


def bundle_adjustment(points: int, seed: int = 0) -> Fit:
    """Cameras on a ring each see a part of a cloud. Nothing fixes the frame or the scale."""
    rng, views, cameras = np.random.default_rng(seed), 4, max(int(points**0.5 / 2), 5)
    of_point = np.repeat(np.arange(points), views)
    of_camera = (rng.integers(cameras, size=(points, 1)) + np.arange(views)).ravel() % cameras
    truth = np.zeros((cameras, 7))  # A turn about each axis, a shift, and the focal length.
    truth[:, 1], truth[:, 5:] = np.linspace(0, 2 * np.pi, cameras, endpoint=False), (6, 800)
    truth = np.append(truth, rng.uniform(-1, 1, (points, 3)))

    def project(camera: Any, point: Any) -> Any:
        for axis in range(3):
            cos, sin = jnp.cos(camera[axis]), jnp.sin(camera[axis])
            point = jnp.stack(
                [cos * point[1] - sin * point[2], sin * point[1] + cos * point[2], point[0]]
            )
        point += camera[3:6]
        return camera[6] * point[:2] / point[2]

    def pixels(x: Any) -> Any:
        lenses, cloud = x[: 7 * cameras].reshape(-1, 7), x[7 * cameras :].reshape(-1, 3)
        return jax.vmap(project)(lenses[of_camera], cloud[of_point]).ravel()

    seen = np.asarray(jax.jit(pixels)(truth)) + rng.normal(0, 0.5, 2 * len(of_point))
    start = truth + rng.normal(0, 0.03, truth.size) * np.where(truth == 800, 800, 1)
    sightings = np.hstack([_fields(of_camera, 7), _fields(of_point, 3, 7 * cameras)])
    return Fit(lambda x: pixels(x) - seen, start, _pattern(truth.size, (sightings, 2)))


def weighted_grid(cells: int, seed: int = 0) -> Fit:
    """A surface from a few saturating gauges, and from slopes whose weights span six decades."""
    rng, side = np.random.default_rng(seed), int(cells**0.5)
    index, wave = np.arange(side**2).reshape(side, side), np.sin(np.linspace(0, 5, side))
    truth = np.outer(wave, wave).ravel()
    a = np.append(index[1:], index[:, 1:])
    b = np.append(index[:-1], index[:, :-1])
    weights = 10 ** rng.uniform(-3, 3, len(a))
    slopes = truth[a] - truth[b] + 1e-3 * rng.normal(size=len(a)) / weights
    gauges = rng.choice(side**2, max(side // 2, 1), replace=False)

    def residual(x: Any) -> Any:
        levels = jnp.tanh(x[gauges]) - np.tanh(truth[gauges])
        return jnp.concatenate([weights * (x[a] - x[b] - slopes), levels])

    pattern = _pattern(side**2, (np.stack([a, b], 1), 1), (gauges[:, None], 1))
    return Fit(residual, np.zeros(side**2), pattern)


def global_fit(curves: int, seed: int = 0) -> Fit:
    """Damped oscillations that share a frequency and a phase, with three parameters each."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 4, 40)[None, :]
    own = rng.uniform((1, 0.3, -1), (3, 1.5, 1), (curves, 3))

    def signals(x: Any) -> Any:
        size, rate, floor = x[2:].reshape(-1, 3).T[:, :, None]
        return (size * jnp.exp(-rate * times) * jnp.cos(x[0] * times + x[1]) + floor).ravel()

    seen = np.asarray(jax.jit(signals)(np.append([3.0, 0.4], own)))
    seen = seen + rng.normal(0, 0.05, seen.size)
    variables = np.hstack([np.tile([0, 1], (curves, 1)), _fields(np.arange(curves), 3, 2)])
    start = np.append([2.7, 0.0], np.tile([1.0, 1.0, 0.0], curves))
    return Fit(lambda x: signals(x) - seen, start, _pattern(start.size, (variables, times.size)))


# With the usual size of each.
PROBLEMS = {
    "pose graph": (pose_graph, 3500),
    "bundle adjustment": (bundle_adjustment, 1000),
    "weighted grid": (weighted_grid, 10_000),
    "global fit": (global_fit, 500),
}
