"""Objectives of the kinds that people minimise with JAX. Data are seeded float64 NumPy arrays."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import NDArray

Layers = list[dict[str, Any]]


class Workload(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: Any
    args: tuple[Any, ...]


def logistic_regression() -> Workload:
    """L2-regularised multinomial logistic regression on scikit-learn's digits."""
    x0 = [{"weights": np.zeros((64, 10)), "bias": np.zeros(10)}]
    return Workload(_classifier_loss, x0, _digits())


def mlp() -> Workload:
    """A 64-32-10 tanh network on the digits, with the same loss."""
    return Workload(_classifier_loss, _random_layers((64, 32, 10)), _digits())


def pinn() -> Workload:
    """A 1-16-16-1 network for u'' = -π² sin πt - 4π² sin 2πt with u(±1) = 0, at 128 points."""

    def loss(layers: Layers, times: jax.Array, source: jax.Array) -> jax.Array:
        def solution(time: jax.Array) -> jax.Array:
            return _network(layers, time.reshape(1, 1))[0, 0]

        residual = jax.vmap(jax.grad(jax.grad(solution)))(times) - source
        return jnp.mean(residual**2) + 10 * (solution(times[0]) ** 2 + solution(times[-1]) ** 2)

    times = np.linspace(-1, 1, 128)
    source = -(np.pi**2) * (np.sin(np.pi * times) + 4 * np.sin(2 * np.pi * times))
    return Workload(loss, _random_layers((1, 16, 16, 1)), (times, source))


def lennard_jones() -> Workload:
    """38 atoms, shaken from a truncated octahedron so that all solvers seek the same minimum."""
    grid = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    sites = grid[(grid.sum(axis=1) % 2 == 1) & ((grid**2).sum(axis=1) <= 5)]
    spacing = 2 ** (1 / 6) / np.sqrt(2)  # Puts neighbours at the bottom of the pair potential.
    x0 = spacing * sites + 0.08 * np.random.default_rng(0).standard_normal(sites.shape)

    def energy(positions: jax.Array) -> jax.Array:
        is_self = jnp.eye(len(positions), dtype=bool)
        squared_distances = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1)
        attraction = jnp.where(is_self, 0, jnp.where(is_self, 1, squared_distances) ** -3)
        return 2 * jnp.sum(attraction**2 - attraction)  # Each pair appears twice.

    return Workload(energy, x0, ())


def total_variation() -> Workload:
    """Smoothed total-variation denoising of a 320 x 320 image of a disc and a bar."""

    def loss(image: jax.Array, noisy: jax.Array) -> jax.Array:
        down = image[1:, :-1] - image[:-1, :-1]
        right = image[:-1, 1:] - image[:-1, :-1]
        variation = jnp.sum(jnp.sqrt(down**2 + right**2 + 0.01**2))
        return 0.5 * jnp.sum((image - noisy) ** 2) + 0.1 * variation

    rows, columns = np.mgrid[-1:1:320j, -1:1:320j]
    clean = 0.6 * (rows**2 + columns**2 < 0.4) + 0.4 * (np.abs(rows - 0.5 * columns) < 0.2)
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    return Workload(loss, noisy, (noisy,))


def ode_fit() -> Workload:
    """Lotka-Volterra rates and initial populations from noisy counts, through 100 RK4 steps."""

    def loss(logarithms: dict[str, jax.Array], observed: jax.Array) -> jax.Array:
        return jnp.mean((_log_populations(logarithms) - observed) ** 2)

    truth = {"rates": np.log([1.5, 1.0, 3.0, 1.0]), "populations": np.log([1.0, 1.0])}
    x0 = {"rates": np.log([1.3, 0.8, 2.6, 1.2]), "populations": np.log([1.3, 0.8])}
    exact = np.asarray(_log_populations(truth), dtype=np.float64)
    observed = exact + 0.05 * np.random.default_rng(0).standard_normal(exact.shape)
    return Workload(loss, x0, (observed,))


WORKLOADS: dict[str, Callable[[], Workload]] = {
    build.__name__: build
    for build in (logistic_regression, mlp, pinn, lennard_jones, total_variation, ode_fit)
}


def _digits() -> tuple[NDArray, NDArray]:
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    return pixels / 16, np.eye(10)[labels]


def _random_layers(widths: Sequence[int]) -> Layers:
    random = np.random.default_rng(0)
    return [
        {
            "weights": random.standard_normal((inputs, outputs)) / np.sqrt(inputs),
            "bias": 0.1 * random.standard_normal(outputs),
        }
        for inputs, outputs in itertools.pairwise(widths)
    ]


def _network(layers: Layers, inputs: jax.Array) -> jax.Array:
    for layer in layers[:-1]:
        inputs = jnp.tanh(inputs @ layer["weights"] + layer["bias"][None])
    return inputs @ layers[-1]["weights"] + layers[-1]["bias"][None]


def _classifier_loss(layers: Layers, pixels: jax.Array, one_hot_labels: jax.Array) -> jax.Array:
    misfit = optax.softmax_cross_entropy(_network(layers, pixels), one_hot_labels).sum()
    penalty = 0.5 * sum(jnp.sum(layer["weights"] ** 2) for layer in layers)
    return (misfit + penalty) / len(pixels)


def _log_populations(logarithms: dict[str, Any], step: float = 0.05) -> jax.Array:
    birth, predation, death, feeding = jnp.exp(logarithms["rates"])

    def slope(state: jax.Array) -> jax.Array:
        prey, predators = jnp.exp(state)
        return jnp.stack([birth - predation * predators, feeding * prey - death])

    def advance(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        k1 = slope(state)
        k2 = slope(state + step / 2 * k1)
        k3 = slope(state + step / 2 * k2)
        k4 = slope(state + step * k3)
        state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state, state

    return jax.lax.scan(advance, jnp.asarray(logarithms["populations"]), length=100)[1]
