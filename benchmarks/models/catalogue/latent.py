"""Models with hidden factors or hidden classes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from numpy.typing import NDArray
from scipy.special import expit
from sklearn import datasets

from benchmarks.models.catalogue.model import Objective, normal_start, standardised

_VARIANCE_FLOOR = 1e-6  # Keeps the likelihood finite when a component collapses onto one value.


def factorisation(rng: np.random.Generator) -> Objective:
    """Two ridge-penalised factors of rank 5 for a noisy 200 x 150 matrix."""
    signal = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 150))
    observed = signal + 0.3 * rng.normal(size=signal.shape)

    def loss(factors: dict[str, jax.Array]) -> jax.Array:
        left, right = factors["left"], factors["right"]
        ridge = jnp.sum(left**2) + jnp.sum(right**2)
        return jnp.sum((left @ right - observed) ** 2) / 2 + 0.05 * ridge

    like = {"left": np.zeros((200, 5)), "right": np.zeros((5, 150))}
    return Objective(loss, normal_start(1750, 0.1), like=like)


def factor_analysis(rng: np.random.Generator) -> Objective:
    """Three Gaussian factors for the correlations of the wine data."""
    correlations = np.corrcoef(datasets.load_wine().data, rowvar=False)

    def loss(parameters: tuple[jax.Array, jax.Array]) -> jax.Array:
        log_uniquenesses, loadings = parameters
        covariance = loadings @ loadings.T + jnp.diag(jnp.exp(log_uniquenesses))
        _, log_determinant = jnp.linalg.slogdet(covariance)
        return log_determinant + jnp.trace(jnp.linalg.solve(covariance, correlations))

    return Objective(loss, normal_start(52, 0.1), like=(np.zeros(13), np.zeros((13, 3))))


def item_response(rng: np.random.Generator) -> Objective:
    """Two-parameter logistic items, 12 put to 300 people whose abilities are integrated out."""
    true_slopes, true_difficulties = rng.lognormal(0, 0.3, 12), rng.normal(size=12)
    chances = expit(true_slopes * (rng.normal(size=(300, 1)) - true_difficulties))
    answers = (rng.random(chances.shape) < chances).astype(np.float32)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    abilities = nodes.astype(np.float32)[None]
    log_weights = np.log(weights / weights.sum()).astype(np.float32)[None]

    def loss(x: jax.Array) -> jax.Array:
        log_slopes, difficulties = x.reshape(2, 12, 1)
        logits = jnp.exp(log_slopes) * (abilities - difficulties)
        given_ability = answers @ logits - jax.nn.softplus(logits).sum(axis=0, keepdims=True)
        return -jnp.sum(jax.nn.logsumexp(given_ability + log_weights, axis=1)) + jnp.sum(x**2) / 8

    return Objective(loss, normal_start(24, 0.1))


def iris_mixture(rng: np.random.Generator) -> Objective:
    """Three axis-aligned Gaussians for the irises, started on three random flowers."""
    return _gaussian_mixture(*datasets.load_iris(return_X_y=True))


def wine_mixture(rng: np.random.Generator) -> Objective:
    """Three axis-aligned Gaussians for the wines, by alcohol, flavanoids, colour and proline."""
    features, cultivars = datasets.load_wine(return_X_y=True)
    return _gaussian_mixture(standardised(features[:, [0, 6, 9, 12]]), cultivars)


def _gaussian_mixture(points: NDArray, labels: NDArray) -> Objective:
    classes = [points[labels == label] for label in np.unique(labels)]
    count = len(classes)

    def loss(x: jax.Array) -> jax.Array:
        log_shares = jax.nn.log_softmax(x[:count])
        means, log_spreads = x[count:].reshape(2, 1, count, -1)
        spreads = jnp.sqrt(jnp.exp(2 * log_spreads) + _VARIANCE_FLOOR)
        log_densities = norm.logpdf(points[:, None], means, spreads).sum(axis=-1)
        return -jnp.sum(jax.nn.logsumexp(log_densities + log_shares[None], axis=1))

    def start(rng: np.random.Generator) -> NDArray:
        means = points[rng.integers(len(points), size=count)].ravel()
        return np.concatenate([np.zeros(count), means, np.zeros_like(means)])

    from_labels = [
        np.zeros(count),
        *(members.mean(axis=0) for members in classes),
        *(np.log(members.std(axis=0)) for members in classes),
    ]
    return Objective(loss, start, np.concatenate(from_labels))
