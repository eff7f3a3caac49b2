"""Each reference value and η schedule against a sequence worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtr import parts
from jaxtr.core.method import advance_reference


@jax.jit
def levels(reference, values, grad_norms):
    def advance(state, seen):
        state = advance_reference(reference, state, *seen)
        return state, state.level

    start = reference.init(values[0])
    return jnp.append(start.level, jax.lax.scan(advance, start, (values[1:], grad_norms[1:]))[1])


@jax.jit
def etas(schedule, grad_norms):
    def advance(state, grad_norm):
        return schedule.update(state, grad_norm), state.eta

    return jax.lax.scan(advance, schedule.init(grad_norms.dtype), grad_norms)[1]


FALLING = [16, 8, 10, 4, 2]
HALVING = parts.Averaging(0.8)  # 0.8, 0.4, 0.6, 0.5, 0.55.

SEQUENCES = [
    (parts.Monotone(), FALLING, FALLING),
    (parts.Max(2), FALLING, [16, 16, 16, 10, 10]),
    (parts.Max(0), FALLING, FALLING),
    (parts.Convex(0.5, 2), FALLING, [16, 12, 13, 7, 6]),
    (parts.Convex(HALVING, 2), FALLING, [16, 11.2, 13.6, 7, 6.4]),
    # 8 + ¼·2·8, 10 + ¼·1.6·6, 4 + ¼·2.5·6, 2 + ¼·5·8.
    (parts.Extended(0.25, 2), FALLING, [16, 12, 12.4, 7.75, 12]),
    # The cap at f_0, then f_k = 0, then f_l = 0.
    (parts.Extended(0.25, 1), [16, 1e-300, 8, 0, -2], [16, 16, 8, 2, -2]),
    (parts.Extended(0.25, 1), [4, -2, -4, -8, -8], [4, 1, -3.75, -7.5, -8]),
    # Q = 1, 3/2, 7/4, 15/8, 31/16.
    (parts.Average(0.5), FALLING, [16, 32 / 3, 72 / 7, 104 / 15, 136 / 31]),
    # Q = 1, 1.8, 1.72, 2.032, 2.016: each step takes the η before it.
    (parts.Average(HALVING), FALLING, [16, 104 / 9, 458 / 43, 937 / 127, 1187 / 252]),
    (parts.Smoothed(0.25), FALLING, [16, 10, 10, 5.5, 2.875]),
    (parts.Smoothed(HALVING), FALLING, [16, 11.2, 10.72, 7.36, 4.948]),
    (parts.Relaxed(parts.Max(2)), FALLING, [24, 20, 18, 10.625, 10.3125]),
    (parts.Relaxed(parts.Max(2)), [4, -2, -4, -8, -8], [6, 5, 4.5, -2, -4]),
]


@pytest.mark.parametrize(("reference", "values", "expected"), SEQUENCES)
def test_reference_by_hand(reference, values, expected):
    assert_allclose(levels(reference, np.array(values, float), np.ones(5)), expected, rtol=1e-13)


def test_the_default_window_holds_eleven_values():
    values = -np.arange(13.0)
    assert levels(parts.Max(), values, np.ones(13)).tolist() == [0] * 11 + [-1, -2]


@pytest.mark.parametrize(
    "rule", [parts.Smoothed(0.25), parts.Average(0.5), parts.Extended(0.25, 2)]
)
def test_a_value_above_the_reference_lifts_it(rule):
    """A filter or a relaxation may accept such a value. From there, short steps must still pass."""
    assert levels(rule, np.array([16.0, 8, 8, 8, 20]), np.ones(5))[-1] == 20


def test_the_gradient_norm_reaches_a_nested_schedule():
    reference = parts.Relaxed(parts.Convex(parts.Switch(0.3), 2), decay=0.0)
    found = levels(reference, np.array(FALLING, float), np.array([1, 0, 1, 0, 1.0]))
    assert_allclose(found, [16, 8 + 0.21 * 8, 13, 4 + 6 * (1 / 3 + 0.01), 6])


@pytest.mark.parametrize(
    ("schedule", "grad_norms", "expected"),
    [
        (parts.Constant(0.3), [1, 0, 1], [0.3, 0.3, 0.3]),
        (parts.Switch(), [1, 1, 0.01, 0.011, 0], [0.2, 0.5, 0.5, 1 / 3 + 0.01, 0.5]),
        (parts.Switch(0.9), [1, 0, 0, 0, 0], [0.9, 0.891, 0.604, 1.238 / 3, 2.566 / 9]),
        (parts.Averaging(0.8), [1] * 5, [0.8, 0.4, 0.6, 0.5, 0.55]),
        (parts.Averaging(0.8, theta=0.25), [1] * 5, [0.8, 0.2, 0.65, 0.3125, 0.565625]),
        (parts.Staircase(), [1] * 90, [0.95] * 21 + [0.5] * 20 + [0.25] * 20 + [0.01] * 29),
    ],
)
def test_schedule_by_hand(schedule, grad_norms, expected):
    assert_allclose(etas(schedule, np.array(grad_norms, float)), expected, rtol=1e-13)


def test_averaging_tends_to_two_thirds_of_its_start():
    assert_allclose(etas(parts.Averaging(0.9), np.ones(60))[-1], 0.6)
