"""The memory of a dense Hessian or Jacobian follows the objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr.core import objective
from jaxtr.xla.programs import cost


def test_auto_needs_little_more_memory_than_lbfgs_on_many_rows():
    def fun(effects, group, y):
        return jnp.sum((effects[group] - y) ** 2)

    def memory(method):
        solve = jax.jit(lambda *data: jaxtr.minimize(fun, np.zeros(100), data, method=method).x)
        rows = (jax.ShapeDtypeStruct((10**7,), dtype) for dtype in (np.int32, float))
        return solve.lower(*rows).compile().memory_analysis().temp_size_in_bytes

    assert memory("auto") < 5 * memory("lbfgs")


@pytest.mark.parametrize(("free", "loops"), [(10**6, 0), (2500, 1), (1, 1)])
def test_the_matrix_is_the_same_in_batches_of_any_size(monkeypatch, free, loops):
    monkeypatch.setattr(objective, "_FREE_ENTRIES", free)
    data = np.random.default_rng(0).standard_normal((200, 7))

    def gram():
        return objective.dense_matrix(lambda v: (2 * (data @ v[0]) @ data,), (jnp.zeros(7),))

    assert str(jax.make_jaxpr(gram)()).count("scan") == loops
    np.testing.assert_allclose(jax.jit(gram)(), 2 * data.T @ data)


def test_work_on_the_data_alone_is_not_counted():
    product = jax.jit(lambda data, v: jnp.sin(data) @ v)
    jaxpr = jax.make_jaxpr(product)(np.ones((300, 20)), np.ones(20)).jaxpr
    assert 300 <= cost.entries_computed(jaxpr, jaxpr.invars[1:]) <= 600
