"""Whatever is marked for one kernel must compile, and give the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxtr
from jaxtr.xla import single_kernel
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
    (
        lambda a: a.at[np.arange(3000) % 9, np.arange(3000) % 7].get(mode="fill", fill_value=0),
        [(5, 5)],
    ),
    (lambda a: a.at[np.arange(4095) % 9].set(a[0]), [(5,)]),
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


def repeat(step):
    """A function that applies `step` three times, in a loop that may become a kernel."""

    def loop(x, *args):
        def body(carry):
            return carry[0] + 1, step(carry[1], *args)

        return single_kernel.call(lambda x: lax.while_loop(lambda c: c[0] < 3, body, (0, x)), x)[1]

    return loop


def gain(x, index):
    return x.at[index].add(x[0] * x[index])


def gained_thrice(x, index):
    return gain(gain(gain(x, index), index), index)


@pytest.mark.parametrize("update", [lambda v: v, lambda v: 2.0, jnp.cos])
def test_a_function_applied_to_an_entry_is_not_taken_for_an_assignment(update):
    x = jnp.array([1.0, 5.0, 3.0])
    found = jax.jit(repeat(lambda x: x.at[1].apply(update)))(x)
    np.testing.assert_allclose(found, [1, update(update(update(5.0))), 3], rtol=1e-14)


def test_checkify_sees_inside():
    errors = checkify.index_checks | checkify.nan_checks
    x, solve = jnp.array([0.5, 2.0]), jax.jit(repeat(gain))
    checked = jax.jit(checkify.checkify(solve, errors))
    error, found = checked(x, jnp.array([1]))
    assert error.get() is None
    np.testing.assert_array_equal(found, [0.5, 2 * 1.5**3])
    assert "index 7 is out of bounds" in checked(x, jnp.array([7]))[0].get()
    assert "nan generated" in checked(jnp.array([0.0, np.inf]), jnp.array([1]))[0].get()

    batch = checkify.checkify(jax.vmap(solve, (None, 0)), errors)
    assert "index 7 is out of bounds" in batch(x, jnp.array([[1], [7]]))[0].get()


def test_a_check_of_the_users_is_kept():
    def step(x):
        checkify.check(x < 2, "too large")
        return x + 1

    checked = jax.jit(checkify.checkify(repeat(step)))
    assert checked(-1.0)[0].get() is None
    assert "too large" in checked(0.0)[0].get()


@pytest.mark.parametrize("shape", ["3, n", "rows, 4"])
def test_export_with_symbolic_shapes(shape):
    x, index = np.linspace(0, 1, 12).reshape(3, 4), np.array([1, 1, 2])
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), x.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(lambda x: repeat(gain)(x, index))))(spec)
    expected = jax.jit(jax.vmap(gained_thrice, (0, None)))(x, index)
    np.testing.assert_allclose(exported.call(x), expected, rtol=1e-14)


def test_other_platforms_get_the_loop_as_written():
    export = jax.export.export(jax.jit(repeat(gain)), platforms=["cuda"])
    program = export(np.ones(3), np.array([1, 1])).mlir_module()
    assert "stablehlo.scatter" in program and "xla_cpu_small_call" not in program


@pytest.mark.parametrize("rows", [0, 2])
def test_nested_vmap_along_any_axis_and_over_no_rows(rows):
    def mapped(fun):
        return jax.jit(jax.vmap(jax.vmap(fun, (1, None)), (None, 0)))

    x, index = np.linspace(0, 1, 3 * rows).reshape(3, rows), np.array([[1, 1], [2, 0]])
    found = mapped(repeat(gain))(x, index)
    assert found.shape == (2, rows, 3)
    np.testing.assert_allclose(found, mapped(gained_thrice)(x, index), rtol=1e-14)


def test_forward_derivatives_pass_through():
    x, index = np.linspace(0.5, 1, 3), np.array([1, 1])
    found, expected = (jax.jit(jax.jacfwd(f))(x, index) for f in (repeat(gain), gained_thrice))
    np.testing.assert_allclose(found, expected, rtol=1e-14)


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
        return (x - 2) ** 2 + jnp.where(False, unused.sum(), 0) + jnp.sum(0 * counts).astype(float)

    batch = jax.vmap(lambda x0: jaxtr.minimize(fun, x0, (DATA, np.arange(5))).x)
    np.testing.assert_allclose(batch(np.arange(3.0)), 2)
    np.testing.assert_allclose(jaxtr.minimize(fun, 0.0, (DATA, np.arange(5))).x, 2)


def test_a_batched_operand_that_nothing_reads_does_not_abort_the_compiler():
    solve = jax.jit(jax.vmap(repeat(lambda x, unused: x + jnp.where(False, unused.sum(), 1))))
    np.testing.assert_array_equal(solve(np.arange(60.0), DATA), np.arange(3.0, 63))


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


@pytest.mark.parametrize("limit", [0, 1, 7])
def test_a_loop_can_be_kept_in_separate_kernels(limit):
    def compiled(is_below):
        def count_up(limit):
            return lax.while_loop(lambda k: is_below(k, limit), lambda k: k + 2, 0 * limit)

        return jax.jit(count_up).lower(np.int32(limit)).compile()

    plain, separate = compiled(jnp.less), compiled(single_kernel.below_in_separate_kernels)
    assert separate(np.int32(limit)) == limit + limit % 2
    if not jax.__version__.startswith("0.10."):
        assert "xla_cpu_small_call" in plain.as_text()
        assert "xla_cpu_small_call" not in separate.as_text()


def test_a_constant_that_xla_copies_does_not_abort_the_compiler():
    """XLA would move the counts' first value into the kernel, and still pass it a copy."""

    def fun(x, centre):
        return jnp.sum(
            jnp.linspace(1, 30, x.size, dtype=x.dtype) * (x - centre) ** 2 + (x - centre) ** 4
        )

    def half_square(centre):
        found = jaxtr.minimize(fun, jnp.zeros_like(centre), (centre,), method="lbfgs")
        return jnp.sum(found.x**2) / 2

    centre = np.linspace(1, 2, 900, dtype=np.float32)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(jax.grad(half_square))(centre), centre, rtol=1e-3)


@pytest.mark.parametrize("length", [0, 1, 2])
@pytest.mark.parametrize("is_constant", [False, True])
def test_a_start_that_nothing_reads_does_not_abort_the_compiler(length, is_constant):
    def last_doubled(start, rows):
        def loop(both):
            return lax.scan(lambda _, row: (2 * row, None), *both)[0]

        return single_kernel.call(loop, (jnp.ones(()) if is_constant else start, rows))

    rows = np.arange(3.0, 3 + length)
    assert jax.jit(last_doubled)(np.ones(()), rows) == (2 * rows[-1] if length else 1)
