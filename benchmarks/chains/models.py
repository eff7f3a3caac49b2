"""The chains, each as a function of one flat vector that every solver can take."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray


class Chain(NamedTuple):
    """Only the hand-written Newton loop is told `bandwidth` and `globals`, which come last in x."""

    fun: Callable[[jax.Array], jax.Array]
    x0: NDArray
    bandwidth: int
    globals: int = 0
    lower: NDArray | None = None


def trend(length: int = 3000) -> Chain:
    """A log-rate for each Poisson count, under a very stiff penalty on curvature."""
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.linspace(0, 12, length))))
    counts = counts.astype(float)

    def loss(log_rates: jax.Array) -> jax.Array:
        roughness = jnp.sum(jnp.diff(log_rates, 2) ** 2)
        return jnp.sum(jnp.exp(log_rates) - counts * log_rates) + 1e7 * roughness

    return Chain(loss, np.zeros(length), bandwidth=2)


def tracking(length: int = 1000) -> Chain:
    """A vehicle's position, heading and speed at each time, from a noisy fix at every tenth."""
    rng, step = np.random.default_rng(0), 0.1
    heading = np.sin(np.linspace(0, 10, length))
    path = step * np.cumsum(np.stack([np.cos(heading), np.sin(heading)], 1), axis=0)
    fixes = path[::10] + 0.5 * rng.normal(size=path[::10].shape)

    def loss(x: jax.Array) -> jax.Array:
        states = x.reshape(length, 4)
        position, heading, speed = states[:, :2], states[:, 2], states[:, 3]
        velocity = speed[:, None] * jnp.stack([jnp.cos(heading), jnp.sin(heading)], 1)
        slip = jnp.diff(position, axis=0) - step * velocity[:-1]
        steering = jnp.sum((jnp.diff(heading) / 0.02) ** 2 + (jnp.diff(speed) / 0.01) ** 2)
        misses = (position[::10] - fixes) / 0.5
        return (jnp.sum((slip / 1e-3) ** 2) + steering + jnp.sum(misses**2)) / 2

    times = np.arange(length)
    guess = [np.interp(times, times[::10], column) for column in fixes.T]
    return Chain(loss, np.stack([*guess, np.zeros(length), np.ones(length)], 1).ravel(), 4)


def drifting_logit(length: int = 3000) -> Chain:
    """Logistic regression whose intercept drifts smoothly. Its three slopes are global."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(length, 3))
    odds = np.exp(np.sin(np.linspace(0, 9, length)) + features @ [1.0, -0.5, 0.25])
    outcomes = (rng.uniform(size=length) < odds / (1 + odds)).astype(float)

    def loss(x: jax.Array) -> jax.Array:
        intercepts, slopes = x[:length], x[length:]
        logits = intercepts + features @ slopes
        roughness = jnp.sum(jnp.diff(intercepts, 2) ** 2)
        return jnp.sum(jax.nn.softplus(logits) - outcomes * logits) + 1e7 * roughness

    return Chain(loss, np.zeros(length + 3), bandwidth=2, globals=3)


def obstacle(length: int = 2000) -> Chain:
    """A heavy cable between two posts, which rests in places on uneven ground: a lower bound."""
    places, gap = np.linspace(0, 1, length + 2)[1:-1], 1 / (length + 1)
    ground = -0.25 + 0.1 * np.sin(14 * places)

    def energy(heights: jax.Array) -> jax.Array:
        slopes = jnp.diff(jnp.pad(heights, 1)) / gap
        return gap * (jnp.sum(jnp.sqrt(1 + slopes**2) + slopes**2) + 12 * jnp.sum(heights))

    return Chain(energy, np.zeros(length), bandwidth=1, lower=ground)


def spline(length: int = 1000) -> Chain:
    """A robust fit of a cubic spline to scattered points, whose knots are looked up by index."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, length - 3, 3 * length)
    values = np.sin(12 * places / length) + 0.2 * rng.standard_t(3, places.size)
    knots, t = places.astype(int)[:, None] + np.arange(4), places % 1
    basis = [(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 3 * (t + t**2 - t**3) + 1, t**3]
    weights = np.stack(basis, 1) / 6

    def loss(coefficients: jax.Array) -> jax.Array:
        errors = (jnp.sum(weights * coefficients[knots], axis=1) - values) / 0.2
        return jnp.sum(jnp.sqrt(1 + errors**2)) + 1e8 * jnp.sum(jnp.diff(coefficients, 2) ** 2)

    return Chain(loss, np.zeros(length), bandwidth=3)


CHAINS = {build.__name__: build for build in (trend, tracking, drifting_logit, obstacle, spline)}
