"""The dependence that is read from a program, against the zeros of its dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxtr.xla.sparsity import dependence
from jaxtr.xla.sparsity.index_sets import EMPTY, INDEXED, MIXED

RNG = np.random.default_rng(0)
X = RNG.uniform(0.5, 1.5, (8, 3))
SQUARE = RNG.uniform(1, 2, (3, 3)) + 3 * np.eye(3)


def sets_of(function, x, constants=()):
    return dependence.of_outputs(lambda constants, x: function(x, *constants), constants, x)


def lagged(x, reverse=False):
    def step(carry, now):
        return (now, carry[0]), now * carry[1]

    return lax.scan(step, (x[0], jnp.ones(3)), x, reverse=reverse)[1]


PROGRAMS = {
    "slices": lambda x: jnp.sin(x[2::2, :2]) * x[:-2:2, 1:],
    "transposed reshape": lambda x: x.T.reshape(4, 6)[::-1] * lax.reshape(x, (4, 6), (1, 0)),
    "roll": lambda x: jnp.roll(x, 3, 0) * x[:, :1],
    "pad": lambda x: lax.pad(x, x[1, 1], [(-1, 2, 1), (1, -1, 0)]),
    "stack": lambda x: jnp.stack(jnp.unstack(x, axis=1)[::-1], 1) * jnp.tile(x[:2], (4, 1)),
    "split": lambda x: jnp.concatenate(jnp.split(x, [1, 5])[::-1]),
    "short sums": lambda x: x.sum(1)[:, None] * x.prod(0)[None, :],
    "products": lambda x: jnp.einsum("ti,tj->jti", x @ SQUARE, x[::-1]),
    "computed indices": lambda x: x[(3 * jnp.arange(5)) % 8] + x[-1][None, :],
    "scatter": lambda x: x.at[jnp.arange(6) // 2, 1].add(x[2:, 0]),
    "dynamic slices": lambda x: lax.dynamic_update_slice(
        0 * X, lax.dynamic_slice(x, (5, 1), (2, 2)), (1, 0)
    ),
    "convolution": lambda x: jnp.convolve(x[:, 0], np.array([1.0, -2.0, 1.0]), "same"),
    "strided windows": lambda x: lax.reduce_window(x, 0.0, lax.add, (3, 1), (2, 1), "SAME"),
    "solves": lambda x: jnp.linalg.solve(SQUARE, x.T),
    "branches": lambda x: jax.checkpoint(jax.nn.softplus)(jnp.where(x[::-1] > 0, x, 0)),
    "no derivative": lambda x: x * lax.stop_gradient(x[::-1]),
    "scan": lagged,
    "reverse scan": lambda x: lagged(x, reverse=True),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_sets_are_the_jacobians_entries(name):
    sets = sets_of(PROGRAMS[name], X)
    jacobian = np.reshape(jax.jit(jax.jacfwd(PROGRAMS[name]))(X), (-1, X.size))
    assert [list(row[row != EMPTY]) for row in sets] == [[*np.flatnonzero(r)] for r in jacobian]


@pytest.mark.parametrize(
    ("function", "mark"),
    [
        (lambda x, i: x - x.mean(), MIXED),
        (lambda x, i: jnp.cumsum(x), MIXED),
        (lambda x, i: jnp.fft.fft(x).real, MIXED),
        (lambda x, i: lax.scan(lambda c, now: (c + now, c * now), x[0], x)[1][150:], MIXED),
        (lambda x, i: x[i], INDEXED),
        (lambda x, i: x.at[i].add(x), INDEXED),
    ],
)
def test_what_cannot_be_listed_is_marked(function, mark):
    sets = sets_of(function, np.ones(200), (np.arange(200),))
    assert np.all(sets[:, 0] == mark)


def test_a_program_that_cannot_be_traced_tells_nothing():
    def gradient(x):
        return jax.grad(lambda x: jax.pure_callback(np.sum, x[0], x))(x)

    assert sets_of(gradient, np.ones(3)) is None


def iterated(x):
    return lax.while_loop(lambda c: c[0] < 5, lambda c: (c[0] + 1, c[1] * x[:, 1]), (0, x[:, 0]))[1]


def integrated(x):
    return lax.scan(lambda y, _: (y * x[:, 1] / 2, y), x[:, 0], length=200)[1][1:]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: x[jnp.searchsorted(np.arange(7.0), t)] * x[::-1],
        lambda x, t: jax.ops.segment_sum(x, t.astype(int), 7),
        lambda x, t: jnp.exp(x[:, :1] * np.linspace(0, 1, 300)[None, :]).sum(1),
        lambda x, t: iterated(x),
        lambda x, t: integrated(x),
    ],
)
def test_indices_are_read_from_data_and_curves_stay_apart(function):
    x, t = RNG.uniform(0.5, 1.5, (80, 3)), RNG.uniform(0, 6, 80)
    sets = dependence.of_outputs(lambda t, x: function(x, t), t, x, {})
    jacobian = np.reshape(jax.jit(jax.jacfwd(function))(x, t), (-1, x.size))
    assert [list(row[row != EMPTY]) for row in sets] == [[*np.flatnonzero(r)] for r in jacobian]
