"""The band that is found for the forms in which people write a chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxtr.core.sparsity import band_of
from jaxtr.driver.compiling import tracing

T = 150
RNG = np.random.default_rng(0)
FEATURES, WEIGHTS = RNG.normal(size=(T, 2)), RNG.normal(size=(T, T))
SEEN, EARLIER = RNG.permutation(T)[:40], np.arange(T - 1)


def dynamics(u, v):
    """A row of its Hessian reaches both series at the times before and after."""
    return jnp.sum((jnp.diff(u) * v[1:]) ** 2 + jnp.cosh(jnp.diff(v) - u[:-1] * u[1:]))


def walk(u, stiffness=1.0):
    return jnp.sum(jnp.cosh(stiffness * jnp.diff(u)))


def by_scan(x):
    stiffness = x[0]

    def step(carry, now):
        return (carry[0] + jnp.cosh(stiffness * (now - carry[1])), now), None

    return lax.scan(step, (0.0, x[1]), x[2:])[0][0]


def ones(*shape):
    return np.ones(shape)


# The function, its start, the widest acceptable band, and the number of global variables.
FORMS = {
    "flat": (lambda x: jnp.sum(jnp.diff(x, 2) ** 2), ones(T), 2, 0),
    "(T, k)": (lambda x: dynamics(*x.T), ones(T, 2), 3, 0),
    "chosen columns": (lambda x: dynamics(*x[:, np.array([1, 0])].T), ones(T, 2), 3, 0),
    "first state held": (
        lambda x: walk(
            jnp.ones(6 * T)
            .at[np.arange(6, 6 * T)]
            .set(x, unique_indices=True)
            .reshape(T, 6)
            .T.cumsum(0)
        ),
        ones(6 * T - 6),
        22,
        0,
    ),
    "(k, T)": (lambda x: dynamics(*x), ones(2, T), 3, 0),
    "dict": (lambda x: dynamics(**x), {"u": ones(T), "v": ones(T)}, 3, 0),
    "blocks": (lambda x: dynamics(x[:T], x[T:]), ones(2 * T), 4, 0),
    "controls": (
        lambda x: jnp.sum((jnp.diff(x["state"], axis=0) - jnp.sin(x["push"])[:, None]) ** 2),
        {"push": ones(T - 1), "state": ones(T, 2)},
        3,
        0,
    ),
    "ring": (lambda x: jnp.sum(jnp.cosh(x - jnp.roll(x, 1))), ones(T), 2, 0),
    "globals first": (lambda x: walk(x[3:] + FEATURES @ x[:2], x[2]), ones(T + 3), 1, 3),
    "globals by name": (lambda x: walk(x["u"], x["a"]), {"a": ones(), "u": ones(T)}, 1, 1),
    "scan": (by_scan, ones(T), 1, 1),
    "observed at indices": (lambda x: walk(x) + jnp.sum(x[SEEN] ** 4), ones(T), 4, 0),
    "coupled by indices": (
        lambda x: jnp.sum(jnp.cosh(x["a"] * (x["u"][:, EARLIER + 1] - x["u"][::-1, EARLIER]))),
        {"a": ones(), "u": ones(2, T)},
        8,
        1,
    ),
}


def pattern_of(fun, x):
    x = jax.tree.map(jnp.asarray, x)
    return band_of(tracing.trace(fun, x, (), False), x)


@pytest.mark.parametrize("name", FORMS)
def test_the_band_is_narrow_and_holds_the_whole_hessian(name):
    fun, x, widest, count = FORMS[name]
    pattern = pattern_of(fun, x)
    assert pattern.bandwidth <= widest and pattern.globals == count

    flat, unravel = ravel_pytree(x)
    hessian = jax.jit(jax.hessian(lambda flat: fun(unravel(flat))))(RNG.normal(size=flat.size))
    order = np.arange(flat.size) if pattern.order is None else pattern.order
    assert sorted(order) == list(range(flat.size))
    chain = order[: flat.size - count]
    rows, columns = np.nonzero(np.asarray(hessian)[np.ix_(chain, chain)])
    assert 0 < np.abs(rows - columns).max() <= pattern.bandwidth


@pytest.mark.parametrize(
    ("fun", "x"),
    [
        (lambda x: jnp.sum(jnp.tanh(WEIGHTS @ x) ** 2) + jnp.sum(x**2), ones(T)),
        (lambda x: jnp.sum(jnp.cosh(x)), ones(T)),
        (lambda x: jnp.sum(jnp.cosh(x[:, None] - x[None, :])), ones(T)),
        (lambda x: walk(x) + walk(x.T), ones(70, 70)),
        (lambda x: jnp.sum(lax.scan(lambda s, u: (jnp.sin(s) + u, s**2), 0.0, x)[1]), ones(T)),
        (lambda x: jnp.sum((x[0][SEEN] * x[1][SEEN]) ** 2), (ones(T, 3), ones(2 * T, 3))),
    ],
    ids=["dense", "separable", "all pairs", "grid", "shooting", "embeddings"],
)
def test_no_band_is_claimed_where_there_is_none(fun, x):
    assert pattern_of(fun, x) is None
