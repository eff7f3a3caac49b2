"""Whatever is marked for one kernel must compile, and give the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtr
from jaxtr.core import single_kernel
from tests.helpers import rosenbrock


def product(subscripts, *shapes):
    return (lambda *arrays: jnp.einsum(subscripts, *arrays)), shapes


OPERATIONS = [
    *(
        product("ij,jk", (i, j), (j, k))
        for i, j, k in [(7, 7, 7), (2, 2, 8), (12, 4, 4), (9, 1, 9)]
    ),
    *(product("ij,j", (i, j), (j,)) for i, j in [(3000, 20), (12, 4095), (2, 5000), (9000, 1)]),
    *(product("ji,j", (j, i), (j,)) for i, j in [(3000, 20), (12, 4095), (9000, 2)]),
    product("ij,jk", (300, 20), (20, 1)),
    product("i,i", (4095,), (4095,)),
    product("ij,jkl", (2, 2), (2, 4, 4)),
    product("ijk,k", (30, 30, 9), (9,)),
    product("bij,bj", (3, 2, 1), (3, 1)),
    product("bij,bjk", (9, 3, 3), (9, 3, 3)),
    (lambda a, u, v: a @ u + a @ v, [(40, 40), (40,), (40,)]),
    (lambda a: a.sum(0), [(63, 65)]),
    (lambda a: a.max(), [(4096,)]),
    (lambda a: jnp.cumsum(a), [(4000,)]),
    (lambda a: a[jnp.argsort(a)], [(5,)]),
    (lambda a: a.at[np.array([0, 0, 2])].add(a[:3]), [(5,)]),
    (lambda a: a[np.array([3, 0, 2])], [(5,)]),
]


@pytest.mark.parametrize(("operation", "shapes"), OPERATIONS)
def test_operations_at_the_edge_of_what_is_safe(operation, shapes):
    def loop(arrays):
        def body(carry):
            count, arrays = carry
            factor = 1 + jnp.tanh(jnp.sin(operation(*arrays)).ravel()[:100].mean()) / 100
            return count + 1, [factor * array for array in arrays]

        return lax.while_loop(lambda carry: carry[0] < 2, body, (0, arrays))[1]

    rng = np.random.default_rng(0)
    both = [[rng.random(shape, dtype) / 8 for shape in shapes] for dtype in (np.float32, float)]
    marked = jax.jit(lambda both: [single_kernel.call(loop, arrays) for arrays in both])(both)
    plain = jax.jit(lambda both: [loop(arrays) for arrays in both])(both)
    for ours, theirs in zip(jax.tree.leaves(marked), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_a_small_solve_is_one_kernel():
    if not jax.__version__.startswith("0.10."):
        pytest.skip("Later versions decide for themselves.")
    lowered = jax.jit(lambda x: jaxtr.minimize(rosenbrock, x)).lower(np.zeros(4))
    assert "xla_cpu_small_call" in lowered.as_text()
