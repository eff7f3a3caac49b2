"""A decay curve, its data, and its fit by SciPy."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 40)
START = np.array([1.0, 1.0, 0.0])
CLEAN = 2.5 * np.exp(-1.3 * T) + 0.5
NOISY = CLEAN + 0.05 * np.random.default_rng(0).standard_normal(T.size)
SPOILT = NOISY + 3.0 * (np.arange(T.size) % 9 == 4)


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T.astype(p.dtype)) + p[2] - y


def decay_jacobian(p):
    fall = np.exp(-p[1] * T)
    return np.stack([fall, -p[0] * T * fall, np.ones_like(T)], axis=1)


def by_scipy(y, start=START, **keywords):
    return scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * T) + p[2] - y,
        np.asarray(start),
        decay_jacobian,
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
        **keywords,
    )


def linear(x, matrix, b):
    return matrix @ x - b
