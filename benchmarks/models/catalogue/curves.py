"""Fits to a series of observations along one axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpy.typing import NDArray

from benchmarks.models.catalogue.model import Objective, zero_start


def trend(rng: np.random.Generator) -> Objective:
    """A log-rate for each of 3,000 Poisson counts, under a very stiff penalty on curvature."""
    counts = rng.poisson(np.exp(1 + np.sin(np.linspace(0, 12, 3000))))

    def loss(log_rates: jax.Array) -> jax.Array:
        roughness = jnp.sum(jnp.diff(log_rates, 2) ** 2)
        return jnp.sum(jnp.exp(log_rates) - counts * log_rates) + 1e7 * roughness

    return Objective(loss, zero_start(len(counts)))


def garch(rng: np.random.Generator) -> Objective:
    """The Gaussian likelihood of GARCH(1, 1) for 1,000 daily returns."""
    returns, variance = np.empty(1000), 1e-4
    for day, shock in enumerate(rng.normal(size=1000)):
        returns[day] = 5e-4 + np.sqrt(variance) * shock
        variance *= 0.1 * shock**2 + 0.85
        variance += 5e-6

    def loss(x: jax.Array) -> jax.Array:
        squares, floor = (returns - x[0]) ** 2, jnp.exp(x[1])
        persistence, news_share = jax.nn.sigmoid(x[2:])

        def next_day(variance: jax.Array, square: jax.Array) -> tuple[jax.Array, jax.Array]:
            blend = news_share * square + (1 - news_share) * variance
            return floor + persistence * blend, variance

        _, variances = jax.lax.scan(next_day, jnp.asarray(returns.var()), squares)
        return jnp.sum(jnp.log(variances) + squares / variances) / 2

    return Objective(loss, lambda rng: np.array([0, np.log(0.1 * returns.var()), 2, -2]))


def predator_prey(rng: np.random.Generator) -> Objective:
    """Four Lotka-Volterra rates through 100 Runge-Kutta steps, started within 25% of the truth."""
    true_rates = np.array([1.5, 1.0, 3.0, 1.0])
    observed = np.asarray(_populations(true_rates)) + 0.1 * rng.normal(size=(100, 2))

    def loss(rates: jax.Array) -> jax.Array:
        return jnp.sum((_populations(rates) - observed) ** 2)

    return Objective(loss, lambda rng: true_rates * rng.uniform(0.75, 1.25, 4), true_rates)


def three_peaks(rng: np.random.Generator) -> Objective:
    """Heights, centres and widths of three Gaussian peaks, with the centres guessed to within 8."""
    positions = np.linspace(0, 100, 200)
    true_centres = np.array([25.0, 50.0, 68.0])
    truth = np.concatenate([[3, 5, 2], true_centres, [4, 6, 3]])

    def spectrum(x: jax.Array | NDArray) -> jax.Array:
        heights, centres, widths = x.reshape(3, 3)
        return jnp.exp(-(((positions[:, None] - centres[None]) / widths[None]) ** 2) / 2) @ heights

    observed = np.asarray(spectrum(truth)) + 0.1 * rng.normal(size=200)

    def start(rng: np.random.Generator) -> NDArray:
        return np.concatenate([np.ones(3), true_centres + rng.uniform(-8, 8, 3), np.full(3, 5)])

    return Objective(lambda x: jnp.sum((spectrum(x) - observed) ** 2), start, truth)


def kernel_scales(rng: np.random.Generator) -> Objective:
    """Log amplitude, length and noise of a Gaussian process, by its marginal likelihood."""
    inputs = np.sort(rng.uniform(0, 10, 50))
    outputs = np.sin(2 * inputs) + 0.3 * rng.normal(size=50)
    separations = inputs[:, None] - inputs

    def loss(x: jax.Array) -> jax.Array:
        log_amplitude, log_length, log_noise = x
        signal = jnp.exp(2 * log_amplitude - (separations / jnp.exp(log_length)) ** 2 / 2)
        factor = jnp.linalg.cholesky(signal + (jnp.exp(2 * log_noise) + 1e-6) * jnp.eye(50))
        whitened = solve_triangular(factor, outputs, lower=True)
        return jnp.sum(whitened**2) / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    return Objective(loss, lambda rng: rng.uniform(-2, 1, 3), np.log([1, 1, 0.3]))


def _populations(rates: jax.Array | NDArray, step: float = 0.1) -> jax.Array:
    birth, predation, death, feeding = rates

    def slope(state: jax.Array) -> jax.Array:
        prey, predators = state
        return jnp.stack(
            [
                birth * prey - predation * prey * predators,
                feeding * prey * predators - death * predators,
            ]
        )

    def advance(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        k1 = slope(state)
        k2 = slope(state + step / 2 * k1)
        k3 = slope(state + step / 2 * k2)
        k4 = slope(state + step * k3)
        state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state, state

    return jax.lax.scan(advance, jnp.ones(2), length=100)[1]
