"""Whatever is marked for one kernel must compile, and give the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtr
from jaxtr.xla import jaxprs, single_kernel
from jaxtr.xla.kernel_operations import is_safe, stand_in_for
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
    (lambda a: a.sum(2), [(38, 38, 3)]),
    (lambda a: a.at[np.array([1, 0])].apply(jnp.cos), [(5,)]),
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


INDEX = np.array([2, 0, 2, 9])  # With a repeat, and one out of range.
REPLACED = {
    "scatter-add": (lambda a, u: a.at[INDEX].add(u), [(5,), (4,)]),
    "clipped": (lambda a, u: a.at[INDEX].add(u, mode="clip"), [(5,), (4,)]),
    "rows": (lambda a, u: a.at[INDEX].add(u), [(5, 3), (4, 3)]),
    "columns": (lambda a, u: a.at[:, INDEX[1:]].set(u), [(2, 5), (2, 3)]),
    "window": (lambda a, u: a.at[1:4, 2].set(u), [(5, 3), (3,)]),
    "batched": (jax.vmap(lambda a, u: a.at[jnp.argmax(u)].add(u[0])), [(4, 5), (4, 3)]),
    "matrices": product("ij,jk", (9, 4), (4, 12)),
    "batch of matrices": product("ibj,kjb->bik", (2, 3, 4), (5, 4, 3)),
    "two contractions": product("ijk,kjl", (9, 2, 3), (3, 2, 8)),
    "row sums": (lambda a: a.sum((1, 3)), [(5, 1, 4, 300)]),
    "across the cut": (lambda a: a.sum((0, 1)), [(2, 1500, 3)]),
    "beside the cut": (lambda a: a.max(0), [(3, 1500, 2)]),
}


@pytest.mark.parametrize("name", REPLACED)
def test_stand_ins_compute_what_they_replace(name):
    operation, shapes = REPLACED[name]
    rng = np.random.default_rng(0)
    arrays = [jnp.asarray(rng.standard_normal(shape)) for shape in shapes]
    function, inputs, output, jaxpr = jaxprs.hoist(lambda arrays: operation(*arrays), arrays)
    replaced = jaxprs.replaced(jaxpr, stand_in_for)
    assert not all(map(is_safe, jaxprs.equations(jaxpr)))
    assert all(map(is_safe, jaxprs.equations(replaced)))
    found = jaxprs.as_function(replaced, output)(inputs, arrays)
    np.testing.assert_allclose(found, function(inputs, arrays), atol=1e-12)


DATA = np.random.default_rng(0).standard_normal((60, 40))


def test_large_constants_do_not_abort_the_compiler():
    def fun(x):
        return jnp.sum((DATA @ x - 1) ** 2)

    expected = np.linalg.lstsq(DATA, np.ones(60))[0]
    np.testing.assert_allclose(jaxtr.minimize(fun, np.zeros(40)).x, expected, atol=1e-9)
    start = np.linspace(1, 2, 1500)
    found = jax.jit(lambda: jaxtr.minimize(lambda x: jnp.sum(jnp.cosh(x)), start, method="lbfgs"))()
    np.testing.assert_allclose(found.x, 0, atol=1e-9)


def test_arguments_that_simplify_away_do_not_abort_the_compiler():
    def fun(x, unused, counts):
        return (x - 2) ** 2 + jnp.where(False, unused.sum(), 0) + jnp.sum(0 * counts)

    batch = jax.vmap(lambda x0: jaxtr.minimize(fun, x0, (DATA, np.arange(5))).x)
    np.testing.assert_allclose(batch(np.arange(3.0)), 2)
    np.testing.assert_allclose(jaxtr.minimize(fun, 0.0, (DATA, np.arange(5))).x, 2)


def indexed(x):
    return rosenbrock(x[np.array([3, 0, 0, 2, 1])]) + jnp.sum((DATA[:9, :4] @ x) ** 2)


@pytest.mark.parametrize("fun", [rosenbrock, indexed])
@pytest.mark.parametrize("driver", ["minimize", "vmap", "multistart"])
def test_a_small_solve_is_one_kernel(fun, driver):
    if not jax.__version__.startswith("0.10."):
        pytest.skip("Later versions decide for themselves.")
    solve = {
        "minimize": lambda starts: jaxtr.minimize(fun, starts[0]),
        "vmap": jax.vmap(lambda x: jaxtr.minimize(fun, x)),
        "multistart": lambda starts: jaxtr.multistart(fun, starts).results,
    }[driver]
    program = jax.jit(solve).lower(np.zeros((3, 4))).compile().as_text()
    entry = program[program.index("ENTRY") :]
    assert "xla_cpu_small_call" in entry and " while(" not in entry
