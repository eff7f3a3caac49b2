"""Random problems that are known to have a minimiser, or known to have none.

Each is a function of z = rotation·(x / units − offset), with a random factor and constant. All of
one size and dtype share a compiled solve. `python -m tests.stopping.generated` prints the rates of
wrong verdicts over 1,000 of each sort.
"""

import collections
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr

# Functions of u = z[0] and v = z[1]. Every further z adds a convex term that is least at zero.
WITH_MINIMISER = {  # At z = 0.
    "bowl": lambda u, v: u**2 + v**2,
    "wall": lambda u, v: jnp.exp(u) - u + v**2,
    "curved valley": lambda u, v: u**2 + 30 * (v - u**2) ** 2,
    "flat far away": lambda u, v: jnp.sqrt(1 + u**2) + jnp.log(jnp.cosh(v)),
    "likelihood": lambda u, v: u + jnp.exp(-2 * u) * (1 + v**2) / 2,
    "weak prior": lambda u, v: jnp.exp(-u - 5) + np.exp(-5.0).item() * (u + 5) ** 2 / 10 + v**2,
}
WITHOUT_MINIMISER = {
    "exponential slope": lambda u, v: jnp.exp(-u) + v**2,
    "separable classes": lambda u, v: jnp.logaddexp(0, v - u) + jnp.logaddexp(0, -v - u),
    "power-law slope": lambda u, v: 1 / jnp.sqrt(1 + jnp.logaddexp(0, u) ** 2) + v**2,
    "scale runs to zero": lambda u, v: u + jnp.exp(-2 * u) * v**2 / 2,
    "linear slope": lambda u, v: v**2 - u,
    "logarithmic slope": lambda u, v: v**2 - jnp.arcsinh(u),
}
KINDS = {**WITH_MINIMISER, **WITHOUT_MINIMISER}
# How far a success may lie from the minimiser, in z.
TOLERANCES = {np.float64: 1e-6, np.float32: 1e-2}


class Disguise(NamedTuple):
    kind: np.ndarray
    rotation: np.ndarray
    units: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    factor: np.ndarray
    constant: np.ndarray

    def z(self, x):
        return self.rotation @ (x / self.units - self.offset)


def objective(x, disguise):
    z = disguise.z(x)
    rest = jnp.sum(disguise.weights[2:] * (z[2:] ** 2 + z[2:] ** 4 / 10))
    value = jax.lax.switch(disguise.kind, list(KINDS.values()), z[0], z[1]) + rest
    return disguise.factor * (value + disguise.constant)


def draw(seed, kinds, n, dtype):
    """The name of the kind, the start and the disguise."""
    rng = np.random.default_rng(seed)
    name = list(kinds)[rng.integers(len(kinds))]
    is_rotated, has_units, has_offset, has_constant = rng.random(4) < 0.6
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0] if is_rotated else np.eye(n)
    units = 10 ** (rng.uniform(-3, 3) + has_units * rng.uniform(-3, 3, n))
    offset = has_offset * 10 ** rng.uniform(-1, 1.5) * rng.standard_normal(n)
    sizes = 10 ** rng.uniform(-1, 1, n), 10 ** rng.uniform(-6, 6)
    constant = has_constant * rng.standard_normal() * 10 ** rng.uniform(0, 3)
    start = units * (offset + rotation.T @ rng.standard_normal(n))
    arrays = (np.asarray(a, dtype) for a in (rotation, units, offset, *sizes, constant))
    return name, start.astype(dtype), Disguise(np.int32(list(KINDS).index(name)), *arrays)


def verdict(seed, kinds, n, dtype):
    """The kind, one of "right", "false success" and "false failure", and the result."""
    name, start, disguise = draw(seed, kinds, n, dtype)
    result = jaxtr.minimize(objective, start, (disguise,))
    if not result.success:
        return name, "false failure" if name in WITH_MINIMISER else "right", result
    error = np.abs(disguise.z(np.asarray(result.x, float))).max()
    is_there = name in WITH_MINIMISER and error <= TOLERANCES[dtype]
    return name, "right" if is_there else "false success", result


def main(count=1000):
    jax.config.update("jax_enable_x64", True)
    for dtype in TOLERANCES:
        for title, kinds in ("with", WITH_MINIMISER), ("without", WITHOUT_MINIMISER):
            runs = [verdict(seed, kinds, (3, 40)[seed % 2], dtype) for seed in range(count)]
            wrong = collections.Counter((word, name) for name, word, _ in runs if word != "right")
            work = np.percentile([run[2].nfev + run[2].nhev for run in runs], [50, 99, 100])
            print(f"{dtype.__name__}, {title} a minimiser: {wrong.total()} of {count} wrong")
            print(f"  work (median, 99th percentile, most): {work.round()}; {dict(wrong)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
