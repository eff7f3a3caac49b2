"""Small models on which a verdict is easy to get wrong.

Each reads the first few variables, and a bowl takes the rest. So they share one compiled solve, and
can be tried at any size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

import jaxtr

RNG = np.random.default_rng(0)
DESIGN = RNG.standard_normal((200, 40))
RESPONSE = DESIGN[:, :10] @ RNG.standard_normal(10) + RNG.standard_normal(200)
GROUP, COIN, COVARIATE = np.arange(60) % 3, RNG.random(60) < 0.5, RNG.standard_normal(60)


def like(x, data):
    return jnp.asarray(np.asarray(data, float), x.dtype)


def squares(residual):
    return lambda p: jnp.sum(residual(p) ** 2) / 2


def equal_samples(p):
    return 5 * (p[1] + ((2.5 - p[0]) / jnp.exp(p[1])) ** 2 / 2)


def eight_schools(p):
    effects, errors = like(p, [[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    theta, mean, log_scale = p[:8], p[8], p[9]
    prior = log_scale + ((theta - mean) / jnp.exp(log_scale)) ** 2 / 2
    return jnp.sum(((effects - theta) / errors) ** 2 / 2 + prior) + mean**2 / 50


def logistic(columns, labels, ridge=0.0):
    def loss(b):
        z = like(b, np.stack(columns, 1)) @ b[: len(columns)]
        penalty = ridge * jnp.sum(b[: len(columns)] ** 2)
        return jnp.sum(jnp.logaddexp(0, z) - like(b, labels) * z) + penalty

    return loss


def groups(all_ones, ridge=0.0):
    """One of three groups has a single class. The first is the baseline, with no variable."""
    columns = [np.ones(60), GROUP == 1, GROUP == 2, COVARIATE]
    return logistic(columns, COIN | (all_ones == GROUP), ridge)


def distant_peak(p):
    t = like(p, np.linspace(500, 600, 101))
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) - 7 * jnp.exp(-(((t - 550) / 9) ** 2))


def step(p):
    t = np.arange(20)
    return jnp.where(like(p, t) > p[0], p[1], 0) - like(p, 3 * (t > 12.5))


def unix_times(p):
    k = np.arange(50)
    return p[0] * like(p, 1.7e9 + 60 * k) + p[1] - like(p, 20 + k / 5)


def dose_response(hill):
    dose = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
    measured = 100 / (1 + (dose / 2) ** hill)
    return lambda p: p[0] / (1 + (like(p, dose) / p[1]) ** p[2]) - like(p, measured)


def maximum_entropy(x):
    features = like(x, [[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]])
    return logsumexp(features @ x[:3]) - like(x, [1, 0.3, 0.5]) @ x[:3]


def margins(w):
    signed = np.sign(DESIGN[:30, :1]) * DESIGN[:30, :5]
    return jnp.sum(jnp.maximum(0, 1 - like(w, signed) @ w[:5]) ** 2)


FITS = {
    "scale runs to zero": (equal_samples, [0, 0]),
    "eight schools": (eight_schools, [0] * 10),
    "separable": (logistic([np.ones(8), np.arange(1, 9)], np.arange(1, 9) >= 5), [0, 0]),
    "one group separable": (groups(1), [0] * 4),
    "baseline separable": (groups(0), [0] * 4),
    "separable, with a weak prior": (groups(0, ridge=1e-4), [0] * 4),
    "distant peak": (squares(distant_peak), [1, 1, 1]),
    "step": (squares(step), [5, 1]),
    "unix times": (squares(unix_times), [1, 1]),
    "NaN Hessian": (squares(dose_response(1.3)), [90, 5, 3]),
    "ignored direction": (maximum_entropy, [0, 0, 0]),
    "margins": (margins, [0] * 5),
}


def any_fit(x, index):
    def padded(fun, start):
        return lambda x: fun(x) + jnp.sum((x[len(start) :] - 1) ** 2)

    return jax.lax.switch(index, [padded(*fit) for fit in FITS.values()], x)


def solve(name, n, dtype):
    start = np.pad(FITS[name][1], (0, n - len(FITS[name][1]))).astype(dtype)
    return jaxtr.minimize(any_fit, start, (np.int32(list(FITS).index(name)),))


def work(result):
    return int(result.nfev + result.nhev)
