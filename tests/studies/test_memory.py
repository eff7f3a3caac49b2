"""The default `batch_size` of an accelerator, with the CPU's compiler standing in for its own."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from benchmarks.measuring import peak_bytes
from jaxtr.studies.batch import memory
from tests.studies.shared import HIMMELBLAU_MINIMA, as_an_accelerator, himmelblau, scattered

GIB = 2**30
QUICK = {"method": "fatra", "gtol": 1e-7}  # It compiles fastest.


def kernel_fit(x, points):
    """Two variables, and matrices of 8 MB on the way."""
    kernel = jnp.exp(-(x[0] ** 2) * (points[:, None] - points[None, :]) ** 2)
    return jnp.sum((kernel @ kernel - x[1]) ** 2)


def study(starts, points):
    return jaxtr.multistart(kernel_fit, starts, (points,), **QUICK).results


OUTLINES = jax.ShapeDtypeStruct((4096, 2), float), jax.ShapeDtypeStruct((1000,), float)


def test_the_plan_for_a_large_objective_uses_the_device_and_fits_in_it():
    with as_an_accelerator(16 * GIB):
        planned = peak_bytes(jax.jit(study).lower(*OUTLINES).compile())
    assert 2 * GIB < planned < 16 * GIB


def test_the_width_follows_the_limit_and_one_compilation_serves_them_all(caplog):
    widths = []
    for index, limit in enumerate([16 * GIB, 4 * GIB, GIB // 1024, 2**20 * GIB]):
        with as_an_accelerator(limit) as chosen, jax.log_compiles(index > 0):
            jax.eval_shape(lambda *arrays: study(*arrays), *OUTLINES)
        widths += chosen
    assert widths[1:] == [widths[0] // 4, 1, 4096]
    assert "Compiling" not in caplog.text


def test_a_plain_call_of_a_small_objective_is_wide_and_right():
    with as_an_accelerator(GIB) as chosen:
        results = jaxtr.multistart(himmelblau, scattered(9), **QUICK).results
    assert chosen == [4096]
    distances = np.linalg.norm(np.asarray(results.x)[:, None] - HIMMELBLAU_MINIMA, axis=2)
    assert distances.min(axis=1).max() < 1e-6


def test_an_objective_that_cannot_be_compiled_alone_gets_a_narrow_batch():
    def member(centre):
        def fun(x):
            return (x - jax.lax.pmean(centre * x, "members")) ** 2

        return jaxtr.multistart(fun, [0.0, 1.0, 2.0], **QUICK).results.x

    with as_an_accelerator(GIB) as chosen:
        jax.eval_shape(jax.vmap(member, axis_name="members"), jnp.ones(2))
    assert chosen == [16]


@pytest.mark.parametrize("stats, limit", [({"bytes_limit": 7}, 7), ({}, 4 * GIB), (None, 4 * GIB)])
def test_the_limit_is_the_devices_own_or_that_of_a_small_one(stats, limit):
    assert memory.limit_of(types.SimpleNamespace(memory_stats=lambda: stats)) == limit
