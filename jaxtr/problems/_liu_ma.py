"""The examples of Liu and Ma (2014). Their first, extended Rosenbrock, is MC-SROSENBR."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.problems._definition import QUADRUPLES, AtLeast, Collection, cycle
from jaxtr.problems._terms import blocks, broyden_residual, index, squares

collection = Collection("NN", "Liu and Ma (2014), a new nonmonotone trust region algorithm")
define = collection.define


@define(
    "POWELL-VARIANT", "Extended Powell, Liu and Ma's variant", cycle(3, -1, 0, 1), QUADRUPLES, 0
)
def powell_variant(x: Array) -> Array:
    """The function that gives the paper's tables: neither the printed nor the standard one."""
    a, b, c, d = blocks(x, 4)
    return jnp.sum((c + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 2 + 10 * (a - d) ** 4)


@define("DIXON", "Extended Dixon", cycle(-2), AtLeast(10), 0)
def dixon(x: Array) -> Array:
    """Variables beyond the last full block of ten do not enter."""
    z = x[: len(x) // 10 * 10].reshape(-1, 10)
    return squares(1 - z[:, 0], 1 - z[:, -1], z[:, :-1] ** 2 - z[:, 1:])


@define("BROYDEN", "Broyden tridiagonal", cycle(-1), AtLeast(2), 0)
def broyden_tridiagonal(x: Array) -> Array:
    return squares(broyden_residual(x))


@define("TRIG", "Trigonometric", lambda n: np.full(n, 1 / (2 * n)), AtLeast(1), 0)
def trigonometric(x: Array) -> Array:
    return squares(len(x) - jnp.sum(jnp.cos(x)) + index(x) * (1 - jnp.cos(x)) - jnp.sin(x))
