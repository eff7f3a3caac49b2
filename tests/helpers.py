"""Objectives and method names that several tests share."""

import jax.numpy as jnp
import numpy as np

import jaxtr

OURS = ["auto", "newton", "newton-cg", "lbfgs"]
ENGINES = OURS[1:]  # `auto` is one of these.
PAPERS = ["nmtrn", "atrn", "nntr", "ftrb"]
PRESETS = [name.replace("_", "-") for name in jaxtr.methods.__all__ if "gauss" not in name]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_start(n=2, dtype=float):
    return np.tile([-1.2, 1.0], n // 2).astype(dtype)


def spd_matrix(rng, n, condition=100.0):
    basis, _ = np.linalg.qr(rng.standard_normal((n, n)))
    return basis * np.geomspace(1, condition, n) @ basis.T


def status_of(result):
    return jaxtr.Status(int(result.status))
