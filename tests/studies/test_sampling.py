import jax
import numpy as np
import pytest
from scipy import stats

from jaxtr import sample_starts


def draw(seed, count=256, lower=(-1, 10), upper=(3, 11), **options):
    return sample_starts(jax.random.key(seed), count, list(lower), list(upper), **options)


def test_sobol_puts_one_point_in_each_cell_for_any_key():
    first, second = np.asarray(draw(0)), np.asarray(draw(1))
    for points in (first, second):
        for cells in ((16, 16), (256, 1), (1, 256)):
            assert (np.histogram2d(*points.T, cells, [(-1, 3), (10, 11)])[0] == 1).all()
    assert not np.isin(first, second).any()
    np.testing.assert_allclose(jax.jit(lambda: draw(0, count=100))(), first[:100], atol=1e-14)


def test_uniform_points_are_uniform():
    points = np.asarray(draw(0, kind="uniform"))
    assert stats.kstest(((points - [-1, 10]) / [4, 1]).ravel(), "uniform").pvalue > 0.01


def test_a_box_may_be_a_pytree_and_a_corner_a_number():
    upper = {"w": np.full((2, 3), 2, np.float32), "b": 0}
    starts = sample_starts(jax.random.key(0), 5, 0, upper)
    assert (starts["w"].shape, starts["w"].dtype) == ((5, 2, 3), np.float32)
    assert 0 <= starts["w"].min() < 1 < starts["w"].max() <= 2
    assert starts["b"].tolist() == [0] * 5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"count": 0}, "count"),
        ({"kind": "halton"}, "'sobol' or 'uniform'"),
        ({"upper": (3, 9)}, "lower <= upper"),
        ({"upper": (np.inf, 11)}, "finite"),
        ({"upper": (1j, 11)}, "real"),
        ({"upper": (1, 2, 3)}, "shaped like one start"),
        ({"upper": ({"a": 1},)}, "shaped like one start"),
        ({"lower": [0] * 30_000, "upper": [1]}, "kind='uniform'"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(0, **options)
