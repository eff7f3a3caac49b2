import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtr.algebra import vectors

SIZES = [3, 100, 5000]  # One for each way of adding up.
norm_and_dots, max_abs = jax.jit(vectors.norm_and_dots), jax.jit(vectors.max_abs)


def drawn(seed, n, dtype=float):
    return tuple(np.random.default_rng(seed).standard_normal(s).astype(dtype) for s in (n, (2, 2)))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(share=st.floats(-0.92, 0.94), seed=st.integers(0, 99))
def test_a_norm_is_accurate_over_the_whole_range(n, dtype, share, seed):
    size, v = float(np.finfo(dtype).max) ** share, drawn(seed, n, dtype)
    scaled = tuple(dtype(size) * leaf for leaf in v)
    norm, dot = norm_and_dots(scaled, (v, v))
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(norm, math.hypot(*np.append(*scaled)), rtol=tolerance)
    np.testing.assert_allclose(dot, math.fsum(np.append(*v) ** 2), rtol=tolerance)
    assert max_abs(scaled) == np.abs(np.append(*scaled)).max()


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_one_bad_entry_spoils_a_norm(n, poison, size):
    v = (size * drawn(0, n)[0],)
    v[0][n // 2] = poison
    assert not np.isfinite(norm_and_dots(v)[0])


@pytest.mark.parametrize("n", SIZES)
def test_sums_that_save_memory_are_the_same_sums(n):
    vs = drawn(0, n), drawn(1, n)
    expected = [math.fsum(np.append(*v)) for v in vs]
    np.testing.assert_allclose(vectors.totals(*vs, save_memory=True), expected, rtol=1e-12)


@pytest.mark.parametrize("shape", [(), (1,), (2,)])
@pytest.mark.parametrize("entry", [0.0, 1e-200, 1e200])
def test_a_norm_of_few_entries_whose_arithmetic_the_compiler_rearranges(shape, entry):
    norm, _ = jax.jit(lambda a: vectors.norm_and_dots((2 * a,), ((a,), (a,))))(
        np.full(shape, entry)
    )
    np.testing.assert_allclose(norm, 2 * entry * math.prod(shape) ** 0.5)
