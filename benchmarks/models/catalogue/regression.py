"""Likelihoods with a linear predictor."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit
from sklearn import datasets

from benchmarks.models.catalogue.model import Objective, standardised, zero_start


def raw_logit(rng: np.random.Generator) -> Objective:
    """Ridge logistic regression on the breast cancer data, whose features are left unscaled."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    design, signs = _with_intercept(features), 1.0 - 2 * labels

    def loss(coefficients: jax.Array) -> jax.Array:
        misfit = jnp.sum(jax.nn.softplus(signs * (design @ coefficients)))
        return misfit + jnp.sum(coefficients[1:] ** 2) / 2

    return Objective(loss, zero_start(design.shape[1]))


def softmax(rng: np.random.Generator) -> Objective:
    """Ridge multinomial regression on the digits."""
    pixels, labels = datasets.load_digits(return_X_y=True)
    design, one_hot = _with_intercept(pixels / 16), np.eye(10)[labels]

    def loss(weights: jax.Array) -> jax.Array:
        log_probabilities = jax.nn.log_softmax(design @ weights.reshape(-1, 10))
        return -jnp.sum(one_hot * log_probabilities) + jnp.sum(weights[10:] ** 2) / 2

    return Objective(loss, zero_start(10 * design.shape[1]))


def random_effects(rng: np.random.Generator) -> Objective:
    """Poisson regression with a non-centred intercept for each of 100 groups."""
    groups = rng.integers(100, size=2000)
    features = rng.normal(size=(2000, 8))
    true_effects = 0.5 * rng.normal(size=100)
    counts = rng.poisson(np.exp(true_effects[groups] + 0.2 * features.sum(axis=1)))

    def loss(x: jax.Array) -> jax.Array:
        intercept, log_spread, slopes, effects = x[0], x[1], x[2:10], x[10:]
        log_rates = intercept + features @ slopes + jnp.exp(log_spread) * effects[groups]
        return jnp.sum(jnp.exp(log_rates) - counts * log_rates) + jnp.sum(x**2) / 2

    return Objective(loss, zero_start(110))


def cox_survival(rng: np.random.Generator) -> Objective:
    """Cox's partial likelihood for 400 censored patients, with covariates in clinical units."""
    age = rng.normal(62, 10, 400)
    pressure = 100 + 0.5 * age + rng.normal(0, 15, 400)
    body_mass, marker = rng.normal(27, 4, 400), rng.lognormal(0, 0.6, 400)
    conditions = rng.random((400, 4)) < [0.5, 0.5, 0.25, 0.1]
    covariates = np.column_stack([age, pressure, body_mass, marker, conditions])
    covariates -= covariates.mean(axis=0)
    hazards = np.exp(covariates @ [0.04, 0.01, 0.02, 0.3, -0.5, 0.2, 0.6, 0.8])
    deaths, dropouts = rng.exponential(1 / hazards), rng.exponential(2, 400)
    latest_first = np.argsort(-np.minimum(deaths, dropouts))
    covariates, died = covariates[latest_first], (deaths < dropouts)[latest_first]

    def loss(coefficients: jax.Array) -> jax.Array:
        log_hazards = covariates @ coefficients
        at_risk = jnp.cumsum(jnp.exp(log_hazards))  # cumlogsumexp takes far longer to compile.
        return jnp.sum(died * (jnp.log(at_risk) - log_hazards))

    return Objective(loss, zero_start(8))


def ordinal_regression(rng: np.random.Generator) -> Objective:
    """Proportional odds for the quartile of disease progression in the diabetes data."""
    features, progression = datasets.load_diabetes(return_X_y=True)
    design = standardised(features).astype(np.float32)
    grades = np.digitize(progression, np.quantile(progression, [0.25, 0.5, 0.75]))

    def loss(x: jax.Array) -> jax.Array:
        scores, gaps = design @ x[:10], jnp.exp(x[11:])
        cuts = jnp.cumsum(jnp.concatenate([x[10:11], gaps]))
        # σ(b) - σ(a) = σ(b) σ(-a) (1 - exp(a - b)), which does not cancel in the tails.
        below_upper = (grades < 3) * jax.nn.log_sigmoid(cuts[np.minimum(grades, 2)] - scores)
        above_lower = (grades > 0) * jax.nn.log_sigmoid(scores - cuts[np.maximum(grades - 1, 0)])
        widths = np.bincount(grades)[1:3] * jnp.log(-jnp.expm1(-gaps))
        return -jnp.sum(below_upper + above_lower) - jnp.sum(widths)

    return Objective(loss, zero_start(13))


def bradley_terry(rng: np.random.Generator) -> Objective:
    """The strengths of 29 teams and the home advantage, from 800 games that favour a few teams."""
    popularity = 1 / np.arange(1, 30)
    home = rng.choice(29, size=800, p=popularity / popularity.sum()).astype(np.int32)
    away = (home + rng.integers(1, 6, size=800).astype(np.int32)) % 29
    true_strengths = rng.normal(size=29)
    home_won = rng.random(800) < expit(0.3 + true_strengths[home] - true_strengths[away])
    signs = np.where(home_won, -1, 1).astype(np.float32)

    def loss(x: jax.Array) -> jax.Array:
        advantage, strengths = x[0], x[1:]
        margins = advantage + strengths[home] - strengths[away]
        return jnp.sum(jax.nn.softplus(signs * margins)) + jnp.sum(strengths**2) / 8

    return Objective(loss, zero_start(30))


def _with_intercept(features: NDArray) -> NDArray:
    return np.column_stack([np.ones(len(features)), features])
