"""Likelihoods on resampled data, each with a test of whether its estimate exists.

That truth comes from a linear program or a closed form, and owes nothing to any minimiser. The data
sets are those that statsmodels and scikit-learn ship, or seeded draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from jax.scipy.special import gammaln, logsumexp
from scipy import optimize
from sklearn import datasets


class Resamples(NamedTuple):
    fun: Callable[..., Any]  # (x, *data).
    start: np.ndarray
    data: tuple[np.ndarray, ...]  # With a row for each resample.
    has_estimate: np.ndarray
    # Resamples on which the two outcomes differ by less than float32 can see.
    is_close: np.ndarray | bool = False


def can_recede(falling: np.ndarray, level: np.ndarray | None = None) -> bool:
    """Whether some direction has `falling`·d ≥ 0, not all zero, and `level`·d = 0."""
    falling = np.unique(falling, axis=0)
    equal = {} if level is None or not len(level) else {"A_eq": level, "b_eq": 0 * level[:, 0]}
    rows = np.concatenate([-falling, falling])
    limits = np.repeat([0.0, 1.0], len(falling))
    found = optimize.linprog(-falling.sum(0), rows, limits, bounds=(None, None), **equal)
    return bool(-found.fun > 1e-6)


def _rows(count: int, size: int, population: int) -> np.ndarray:
    return np.random.default_rng(0).integers(population, size=(count, size))


def _with_constant(columns: Any) -> np.ndarray:
    return np.column_stack([np.ones(len(columns)), columns])


def logistic_loss(b: jax.Array, design: jax.Array, y: jax.Array) -> jax.Array:
    z = design @ b
    return jnp.sum(jnp.logaddexp(0, z) - y * z)


def _logistic(design: np.ndarray, y: np.ndarray, count: int, size: int) -> Resamples:
    rows, signed = _rows(count, size, len(y)), (2 * y - 1)[:, None] * design
    exists = np.array([not can_recede(signed[each]) for each in rows])
    return Resamples(logistic_loss, np.zeros(design.shape[1]), (design[rows], y[rows]), exists)


def spector(count: int) -> Resamples:
    data = sm.datasets.spector.load_pandas()
    return _logistic(_with_constant(data.exog), data.endog.to_numpy(), count, 32)


def tumours(count: int) -> Resamples:
    """Raw measurements, from 0.1 to 1,000 in size."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return _logistic(_with_constant(x[:, [1, 3, 4, 7]]), y.astype(float), count, 60)


def affairs(count: int) -> Resamples:
    """With 30 dummies, some of them for small groups."""
    data = sm.datasets.fair.load_pandas().data
    factors = ["rate_marriage", "age", "yrs_married", "religious", "educ", "occupation"]
    dummies = [data[name].to_numpy()[:, None] == np.unique(data[name])[1:] for name in factors]
    y = (data.affairs > 0).to_numpy(float)
    return _logistic(_with_constant(np.concatenate(dummies, 1)), y, count, 700)


def poisson_loss(b: jax.Array, design: jax.Array, y: jax.Array) -> jax.Array:
    z = design @ b
    return jnp.sum(jnp.exp(z) - y * z)


def visits(count: int) -> Resamples:
    """A group in which nobody saw a doctor has no finite rate."""
    data = sm.datasets.randhie.load_pandas().data
    design = _with_constant(data[["lncoins", "idp", "disea", "hlthg", "hlthf", "hlthp"]])
    y = data.mdvis.to_numpy(float)
    rows = _rows(count, 40, len(y))
    exists = [not can_recede(-design[r][y[r] == 0], design[r][y[r] > 0]) for r in rows]
    return Resamples(poisson_loss, np.zeros(7), (design[rows], y[rows]), np.array(exists))


def multinomial_loss(w: jax.Array, design: jax.Array, classes: jax.Array) -> jax.Array:
    z = jnp.pad(design @ w.reshape(design.shape[1], -1), ((0, 0), (1, 0)))
    return jnp.sum(logsumexp(z, 1) - jnp.sum(classes * z, 1))


def wines(count: int) -> Resamples:
    x, y = datasets.load_wine(return_X_y=True)
    design, classes, rows = _with_constant(x[:, [0, 6]]), np.eye(3)[y], _rows(count, 60, len(y))
    margins = np.einsum("ni,nkc->nkic", design, (classes[:, None] - np.eye(3))[:, :, 1:])
    exists = np.array([not can_recede(margins[each].reshape(-1, 6)) for each in rows])
    return Resamples(multinomial_loss, np.zeros(6), (design[rows], classes[rows]), exists)


def negative_binomial_loss(p: jax.Array, y: jax.Array) -> jax.Array:
    """In the logarithms of the mean and of the dispersion α."""
    mean, r = jnp.exp(p[0]), jnp.exp(-p[1])
    coefficient = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return -jnp.sum(coefficient + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))


def dispersion(count: int) -> Resamples:
    """α has a positive estimate just if the variance exceeds the mean (Levin and Reeds, 1977)."""
    y = np.random.default_rng(0).poisson(4, (count, 100)).astype(float)
    excess = y.var(1) / y.mean(1) - 1
    return Resamples(negative_binomial_loss, np.array([1.0, 0]), (y,), excess > 0, excess < 0.2)


def one_way_loss(p: jax.Array, y: jax.Array) -> jax.Array:
    """In the mean and the logarithms of the variances within and between equal groups."""
    groups, size = y.shape
    means, within = y.mean(1), jnp.exp(p[1])
    total = within + size * jnp.exp(p[2])
    squares = (
        jnp.sum((y - means[:, None]) ** 2) / within + size * jnp.sum((means - p[0]) ** 2) / total
    )
    return (groups * ((size - 1) * p[1] + jnp.log(total)) + squares) / 2


def variance_component(count: int) -> Resamples:
    """The variance between groups has a positive estimate just if their means scatter enough."""
    flow = sm.datasets.nile.load_pandas().data.volume.to_numpy(float) / 100
    y = flow[_rows(count, 40, len(flow))].reshape(count, 8, 5)
    excess = 5 * y.mean(2).var(1) / y.var(2, ddof=1).mean(1) - 1
    return Resamples(one_way_loss, np.array([9.0, 0, 0]), (y,), excess > 0, abs(excess) < 0.01)


STUDIES = {
    "Logistic, `spector`": spector,
    "Logistic, breast cancer": tumours,
    "Logistic, `fair`": affairs,
    "Poisson, `randhie`": visits,
    "Multinomial, wine": wines,
    "Negative binomial": dispersion,
    "Variance component, Nile": variance_component,
}
