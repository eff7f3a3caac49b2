"""A stand-in gives what its operation gives, and whatever is not understood has none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxtr.xla import stand_ins
from jaxtr.xla.kernel_operations import is_safe, is_small, stand_in_for
from jaxtr.xla.programs import jaxprs
from jaxtr.xla.reductions import LIBRARY_REDUCES_FROM

ROWS = lax.ScatterDimensionNumbers((1,), (0,), (0,))
FLOATS = st.sampled_from([np.float32, np.float64])
SEEDS = st.integers(0, 2**31)
MODES = st.sampled_from(["clip", "drop", "promise_in_bounds"])
INDEX_TYPES = st.sampled_from([np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64])


def awkward(rng, shape, dtype):
    """Zeros of either sign, small whole numbers, whose sums are exact, and a few infs and NaNs."""
    values = [0.0, -0.0, 1, -1, 2, -3, 5, np.inf, -np.inf, np.nan]
    odds = np.array([20, 20, 10, 10, 10, 10, 10, 1, 1, 1])
    return rng.choice(values, shape, p=odds / odds.sum()).astype(dtype)


def assert_same_with_stand_ins(operation, *arrays, signed_zeros=True):
    def find(equation):
        return stand_ins.find(equation, LIBRARY_REDUCES_FROM)

    original = jax.make_jaxpr(operation)(*arrays)
    replaced = jaxprs.replaced(original, find)
    assert replaced is not original and all(map(is_safe, jaxprs.equations(replaced)))

    @jax.jit
    def both(*arrays):
        return [jax.extend.core.jaxpr_as_fun(jaxpr)(*arrays)[0] for jaxpr in (replaced, original)]

    found, expected = map(np.asarray, both(*arrays))
    np.testing.assert_array_equal(found, expected, strict=True)
    if signed_zeros:
        np.testing.assert_array_equal(*(np.signbit(a[expected == 0]) for a in (found, expected)))


@settings(max_examples=40)
@given(st.data(), SEEDS, FLOATS, INDEX_TYPES, MODES, st.booleans())
def test_scatters_of_any_layout(data, seed, dtype, index_type, mode, adds):
    """Windows overlap and stick out, and indices repeat or lie out of range on either side."""
    rng = np.random.default_rng(seed)
    roles = data.draw(st.lists(st.sampled_from(["entry", "window", "whole"]), max_size=2))
    roles = list(rng.permutation([*roles, rng.choice(["entry", "window"])]))
    shape = rng.integers(1, 5, len(roles))
    indexed = rng.permutation([axis for axis, role in enumerate(roles) if role != "whole"])
    window = [rng.integers(1, n + 1) for n, r in zip(shape, roles, strict=True) if r != "entry"]
    counts = list(rng.integers(1, 5, rng.integers(0, 3)))
    rank = len(window) + len(counts)
    window_axes = sorted(rng.permutation(rank)[: len(window)].tolist())
    lengths = {True: iter(window), False: iter(counts)}
    axes = lax.ScatterDimensionNumbers(
        tuple(window_axes),
        tuple(axis for axis, role in enumerate(roles) if role == "entry"),
        tuple(indexed.tolist()),
    )

    def scatter(*arrays):
        return (lax.scatter_add if adds else lax.scatter)(*arrays, axes, mode=mode)

    indices = rng.choice([0, 0, 0, 0, 1, 1, 1, 2, 3, 4, -1, 2**32], (*counts, len(indexed)))
    updates = awkward(rng, [next(lengths[axis in window_axes]) for axis in range(rank)], dtype)
    arrays = (awkward(rng, shape, dtype), indices.astype(index_type), updates)
    if data.draw(st.booleans()):
        scatter, arrays = jax.vmap(scatter), [np.stack([a, np.roll(a, 1)]) for a in arrays]
    assert_same_with_stand_ins(scatter, *arrays)


@pytest.mark.parametrize("index_type", [np.int64, np.uint64])
def test_an_index_beyond_32_bits_is_out_of_range(index_type):
    def scatter(target, indices):
        return lax.scatter(target, indices, jnp.ones((2, 3)), ROWS, mode="drop")

    assert_same_with_stand_ins(scatter, np.zeros((2, 3)), np.array([[1], [2**32]], index_type))


@settings(max_examples=10)
@given(SEEDS, FLOATS, MODES)
def test_the_gradient_of_indexing_adds_in_the_same_order(seed, dtype, mode):
    def gradient(x, indices, weights):
        return jax.grad(lambda x: jnp.sum(weights * x.at[:, indices].get(mode=mode)))(x)

    rng = np.random.default_rng(seed)
    x, weights = np.ones((2, 4), dtype), rng.standard_normal((2, 50)).astype(dtype)
    assert_same_with_stand_ins(gradient, x, rng.integers(-6, 6, 50), weights)


@settings(max_examples=40)
@given(SEEDS, FLOATS, st.sampled_from([None, "default", "high", "highest"]), st.booleans())
def test_products_of_any_layout(seed, dtype, precision, states_its_type):
    rng = np.random.default_rng(seed)
    batch, summed = (rng.integers(1, 4, rng.integers(0, most)).tolist() for most in (2, 3))

    def operand():
        shape = np.array([*batch, *summed, *rng.integers(1, 4, rng.integers(0, 3))], int)
        order = rng.permutation(len(shape))
        places = np.argsort(order).tolist()
        array = awkward(rng, shape[order], dtype)
        return array, places[len(batch) : len(batch) + len(summed)], places[: len(batch)]

    arrays, *axes = zip(operand(), operand(), strict=True)

    def product(left, right):
        return lax.dot_general(left, right, axes, precision, dtype if states_its_type else None)

    # XLA itself adds several negative zeros to 0 or to -0, depending on the layout.
    assert_same_with_stand_ins(product, *arrays, signed_zeros=np.prod(summed) == 1)


def matmul(dtype=np.float32, rows=9, **options):
    return lambda a: lax.dot(a[:rows].astype(dtype), a.astype(dtype), **options)


INDEX = np.array([2, 0, 2])
ROUNDING = lax.DotAlgorithm(jnp.bfloat16, jnp.bfloat16, np.float32)
LEFT_ALONE = {
    "identity applied": lambda a: a.at[1].apply(lambda v: v),
    "constant applied": lambda a: a.at[1].apply(lambda v: 2.0),
    "sum applied": lambda a: a.at[1].apply(lambda v: v + v),
    "multiplied": lambda a: a.at[INDEX].multiply(2.0),
    "largest": lambda a: a.at[INDEX].max(2.0),
    "half precision": lambda a: a.astype(np.float16).at[INDEX].add(2.0),
    "complex": lambda a: a.astype(complex).at[INDEX].add(2.0),
    "no updates": lambda a: lax.scatter_add(a, INDEX[:0, None], a[:0], ROWS),
    "named algorithm": matmul(precision=lax.DotAlgorithmPreset.BF16_BF16_F32),
    "algorithm": matmul(precision=ROUNDING),
    "narrower result": matmul(np.float64, preferred_element_type=np.float32),
    "wider result": matmul(preferred_element_type=np.float64),
    "flags": matmul(bool),
    "no rows": matmul(rows=0),
}


def main_equation(operation):
    equations = jaxprs.equations(jax.make_jaxpr(operation)(np.ones((9, 9))))
    return next(each for each in equations if each.primitive.name.startswith(("scatter", "dot")))


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_other_scatters_and_products_are_left_alone(name):
    assert not is_small(main_equation(LEFT_ALONE[name]))


@pytest.mark.parametrize("operation", [matmul(), lambda a: a.at[INDEX].add(2.0)])
def test_an_unknown_parameter_or_an_effect_rules_a_stand_in_out(operation):
    equation = main_equation(operation)
    effects = jax.make_jaxpr(lambda: jax.debug.print("effect"))().effects
    assert stand_in_for(equation)
    assert not stand_in_for(equation.replace(params=equation.params | {"novel": None}))
    assert not stand_in_for(equation.replace(effects=effects))
