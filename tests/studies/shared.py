"""Objectives with known minima, and a comparison with `minimize`."""

import contextlib
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr
from jaxtr.studies import multistart
from jaxtr.studies.batch import memory, pace, pieces, threads

# From Himmelblau's equations x² + y = 11 and x + y² = 7, which reduce to a quartic in x.
_ROOTS = np.sort(np.roots([1, 0, -22, 1, 114]).real)
HIMMELBLAU_MINIMA = np.stack([_ROOTS, 11 - _ROOTS**2], axis=1)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def scattered(count):
    return np.random.default_rng(0).uniform(-5, 5, (count, 2))


def assert_matches_solo(results, fun, starts, **options):
    for index, start in enumerate(starts):
        solo = jaxtr.minimize(fun, start, **options)
        lane = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], results)
        assert (lane.status, lane.nit, lane.nfev) == (solo.status, solo.nit, solo.nfev)
        for found, wanted in zip(
            *map(jax.tree.leaves, ((lane.x, lane.fun), (solo.x, solo.fun))), strict=True
        ):
            np.testing.assert_allclose(found, wanted, atol=1e-8)


def made_up_study(x, fun, status=0, grad=0.0, starts=None):
    x, fun = jnp.asarray(x), jnp.asarray(fun)
    counts = [jnp.ones(len(fun), int)] * 4
    status = jnp.broadcast_to(jnp.asarray(status), fun.shape)
    results = jaxtr.Result(x, fun, jnp.full_like(x, grad), None, status, *counts, None)
    spread = np.linspace(-2, 2, x.size).reshape(x.shape)
    return jaxtr.Study(results, spread if starts is None else starts)


@contextlib.contextmanager
def as_an_accelerator(limit):
    """`multistart` takes the CPU for a device of so many bytes. Gives the widths that it chose."""
    chosen, choose = [], memory.fitting_width

    def noted(*arguments):
        chosen.append(choose(*arguments))
        return chosen[-1]

    with (
        mock.patch.object(multistart, "_is_cpu", return_value=False),
        mock.patch.multiple(memory, limit_of=lambda device: limit, fitting_width=noted),
    ):
        yield chosen


def assert_same(found, wanted, rows=slice(None)):
    """Bit for bit, in these rows."""
    for pair in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        arrays = [np.atleast_1d(leaf)[rows] for leaf in pair]
        np.testing.assert_array_equal(*arrays, strict=True)


@contextlib.contextmanager
def timed_by_work(seconds_each, cores=1, after_each=lambda clock: None):
    """Time passes only with each evaluation or product. Gives the clock, as `now` and `slices`."""
    clock, advance = types.SimpleNamespace(now=1.0, slices=0), pieces.Piece.advance

    def timed(piece, *operands):
        output = advance(piece, *operands)
        if len(piece.indices):
            clock.now += seconds_each * output[1]
            clock.slices += 1
            after_each(clock)
        return output

    def sleep(seconds):
        clock.now += max(seconds, seconds_each / 10)

    time = types.SimpleNamespace(perf_counter=lambda: clock.now, sleep=sleep)
    with (
        mock.patch.object(pieces.Piece, "advance", timed),
        mock.patch.object(pace, "time", time),
        mock.patch.multiple(threads, time=time, cores=lambda: cores),
    ):
        yield clock
