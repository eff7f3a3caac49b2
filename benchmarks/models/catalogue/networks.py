"""Small tanh networks."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from sklearn import datasets

from benchmarks.models.catalogue.model import Objective, Start

Layers = list[tuple[jax.Array, jax.Array]]  # Weights, and biases as a row.


def mlp(rng: np.random.Generator) -> Objective:
    """A 64-32-10 classifier of the digits, with weight decay."""
    widths = (64, 32, 10)
    pixels, labels = datasets.load_digits(return_X_y=True)
    inputs, one_hot = (pixels / 16).astype(np.float32), np.eye(10, dtype=np.float32)[labels]

    def loss(layers: Layers) -> jax.Array:
        misfit = -jnp.sum(one_hot * jax.nn.log_softmax(_outputs(layers, inputs)))
        return (misfit + 0.5 * sum(jnp.sum(weights**2) for weights, _ in layers)) / len(inputs)

    return Objective(loss, _random_start(widths), like=_shapes(widths))


def pinn(rng: np.random.Generator) -> Objective:
    """A 1-16-16-1 network for u'' = -π² sin πt - 4π² sin 2πt with u(±1) = 0, at 128 points."""
    widths = (1, 16, 16, 1)
    times = np.linspace(-1, 1, 128)
    source = -(np.pi**2) * (np.sin(np.pi * times) + 4 * np.sin(2 * np.pi * times))

    def loss(layers: Layers) -> jax.Array:
        def solution(time: jax.Array) -> jax.Array:
            return _outputs(layers, time.reshape(1, 1))[0, 0]

        residual = jax.vmap(jax.grad(jax.grad(solution)))(times) - source
        return jnp.mean(residual**2) + 10 * (solution(times[0]) ** 2 + solution(times[-1]) ** 2)

    return Objective(loss, _random_start(widths), like=_shapes(widths))


def _random_start(widths: Sequence[int]) -> Start:
    def start(rng: np.random.Generator) -> NDArray:
        pieces = []
        for inputs, outputs in itertools.pairwise(widths):
            pieces.append(rng.normal(size=inputs * outputs) / np.sqrt(inputs))
            pieces.append(0.1 * rng.normal(size=outputs))
        return np.concatenate(pieces)

    return start


def _shapes(widths: Sequence[int]) -> list[tuple[NDArray, NDArray]]:
    return [(np.zeros((m, n)), np.zeros((1, n))) for m, n in itertools.pairwise(widths)]


def _outputs(layers: Layers, inputs: jax.Array | NDArray) -> jax.Array:
    for weights, biases in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + biases)
    weights, biases = layers[-1]
    return inputs @ weights + biases
