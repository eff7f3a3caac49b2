"""The networks, their data and their losses."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

Layers = list[tuple[Array, Array]]
Batch = dict[str, Any]

DIGITS_WIDTHS = (64, 64, 10)
POISSON_WIDTHS = (1, 20, 20, 1)
_TRAINING_IMAGES = 1280


def initial_layers(seed: int, widths: Sequence[int], dtype: Any) -> Layers:
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(0, (2 / (m + n)) ** 0.5, (m, n)), dtype), jnp.zeros(n, dtype))
        for m, n in itertools.pairwise(widths)
    ]


def network(layers: Layers, x: Array) -> Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias[None])
    return x @ layers[-1][0] + layers[-1][1][None]


@functools.cache
def digits() -> tuple[Batch, Batch]:
    """scikit-learn's 8 × 8 digits, split once into training and test images."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    train, test = (
        {"images": (images[rows] / 16).astype(np.float32), "labels": labels[rows].astype(np.int32)}
        for rows in np.split(order, [_TRAINING_IMAGES])
    )
    return train, test


def digits_loss(layers: Layers, images: Array, labels: Array) -> Array:
    """Cross-entropy, with a weight decay that gives it a minimiser."""
    entropy = optax.softmax_cross_entropy_with_integer_labels(network(layers, images), labels)
    return entropy.mean() + 5e-5 * sum(jnp.sum(weights**2) for weights, _ in layers)


def accuracy(layers: Layers, images: Array, labels: Array) -> Array:
    return 100 * jnp.mean(network(layers, images).argmax(1) == labels)


def poisson_solution(x: Array) -> Array:
    return jnp.sin(jnp.pi * x) + 0.5 * jnp.sin(4 * jnp.pi * x)


def poisson_network(layers: Layers, x: Array) -> Array:
    """The factor imposes u(−1) = u(1) = 0."""
    return (1 - x**2) * network(layers, x[:, None])[:, 0]


def poisson_points() -> Batch:
    return {"x": np.linspace(-1, 1, 256)}


def poisson_loss(layers: Layers, x: Array) -> Array:
    """The mean squared residual of −u″ = f."""

    def slope(x: Array) -> Array:
        return jax.jvp(functools.partial(poisson_network, layers), (x,), (jnp.ones_like(x),))[1]

    source = jnp.pi**2 * (jnp.sin(jnp.pi * x) + 8 * jnp.sin(4 * jnp.pi * x))
    return jnp.mean((jax.jvp(slope, (x,), (jnp.ones_like(x),))[1] + source) ** 2)


def poisson_error(layers: Layers) -> Array:
    """The relative L² error, on a finer grid than the one trained on."""
    x = jnp.linspace(-1, 1, 1001)
    exact = poisson_solution(x)
    return jnp.linalg.norm(poisson_network(layers, x) - exact) / jnp.linalg.norm(exact)
