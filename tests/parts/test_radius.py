"""Each radius rule against a sequence worked by hand."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtr import parts
from tests.parts.building import iterate, quadratic_of, split, trial_of

MATRIX = np.diag([1.0, 4.0])
GRAD = np.array([3.0, 4.0])  # ‖g‖ = 5, gᵀBg = 73 and B⁻¹g = (3, 1).
REJECTED = -1.0


@jax.jit
def first_radius(rule, matrix, at, units=None):
    return rule.init(quadratic_of(matrix, at, units=units))


@jax.jit
def next_radius(rule, state, radius, trial, matrix, at):
    return rule.update(state, radius, trial, quadratic_of(matrix, at))


def outcome(ratio, length=1.0, s=(0.0, 1.0), **fields):
    passed = ratio != REJECTED
    verdict = {"ratio": ratio, "length": length, "successful": passed, "accepted": passed}
    return trial_of(np.array(s), np.ones(2), **(verdict | fields))


def radii(rule, trials, grads=None, matrix=MATRIX, x=None):
    grads = grads or [GRAD] * (len(trials) + 1)
    radius, state = first_radius(rule, matrix, iterate(grads[0], x))
    found = [radius]
    for trial, grad in zip(trials, grads[1:], strict=True):
        radius, state = next_radius(rule, state, radius, trial, matrix, iterate(grad, x))
        found.append(radius)
    return np.array(found)


def test_capped_four_band():
    trials = map(outcome, [0.9, REJECTED, 0.19, 0.2, 0.79, 0.8, 0.9, 0.9, 0.9])
    expected = [10, 10, 2.5, 1.25, 1.25, 1.25, 2.5, 5, 10, 10]
    assert_allclose(radii(parts.CappedFourBand(), list(trials)), expected)


def test_bands_take_other_constants():
    rule = parts.CappedFourBand(8.0, parts.Bands(0.4, 0.6, reject=0.125, shrink=0.75, grow=4.0))
    assert_allclose(radii(rule, list(map(outcome, [REJECTED, 0.3, 0.7]))), [8, 1, 0.75, 3])


def test_step_four_band():
    script = [(0.9, 4.0), (0.9, 8.0), (0.5, 16.0), (0.1, 16.0), (REJECTED, 4.0), (REJECTED, np.nan)]
    found = radii(parts.StepFourBand(), [outcome(*row) for row in script])
    assert_allclose(found, [10, 10, 16, 16, 16, 1, 0.25])


def test_gradient_memory_uses_the_point_left_and_ignores_rejections():
    # η = 0.8, 0.4, 0.6, 0.5, 0.55 and G = 10, 7, 3.8, 2, 1.55 at the accepted points.
    script = [(0.9,), (REJECTED, 4.0), (0.5,), (REJECTED, 2.0), (0.1,), (REJECTED, 8.0), (0.1,)]
    norms = [10, 5, 5, 2, 2, 2, 2, 1, 1]
    trials = [outcome(*row) for row in [*script, (0.9,)]]
    rule = parts.GradientMemory(parts.Averaging(0.8), window=1)
    found = radii(rule, trials, [[0.0, norm] for norm in norms])
    assert_allclose(found, [10, 20, 1, 7, 0.5, 1.9, 2, 2, 3.1])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (parts.TwoBand(), [2, 2.5, 3.125, 0.78125]),
        (parts.TwoBand(cap=2.5), [2, 2.5, 2.5, 0.625]),
        (parts.TwoBand(from_step=True), [2, 2, 1, 0.1]),
    ],
)
def test_two_band(rule, expected):
    trials = [outcome(0.3, 1.6), outcome(0.9, 0.8), outcome(REJECTED, 0.4)]
    assert_allclose(radii(rule, trials), expected)


def test_two_band_shrinks_after_a_step_that_only_a_line_search_saved():
    assert_allclose(radii(parts.TwoBand(), [outcome(REJECTED, accepted=True)]), [2, 0.5])


@pytest.mark.parametrize(
    ("rule", "matrix", "base"),
    [
        (parts.ZhangZhangLiao(), np.diag([0.5, 4.0]), 10.0),
        (parts.ZhangZhangLiao(), np.diag([-1.75, 4.0]), 20.0),  # B + 2I.
        (parts.ZhangZhangLiao(), np.diag([-2.0, 4.0]), 5.0),  # B + 3I.
        (parts.ShiGuo("newton"), MATRIX, 10**0.5),
        (parts.ShiGuo("gradient"), MATRIX, 125 / 73),
        (parts.ShiGuo("gradient"), -1.5 * np.eye(2), 10.0),  # B + 2I.
    ],
)
def test_a_base_radius_shrinks_on_rejection_and_returns_at_the_next_iterate(rule, matrix, base):
    trials = [outcome(REJECTED), outcome(REJECTED), outcome(0.5)]
    found = radii(rule, trials, [GRAD, GRAD, GRAD, 2 * GRAD], matrix)
    assert_allclose(found / base, [1, 0.75, 0.5625, 2])


def test_kamandi():
    a = 125 / 73
    trials = [
        outcome(REJECTED),
        outcome(0.5, s=(-2.0, 0.0)),  # Still downhill, so q = s: 3/1.
        outcome(0.5, s=(-2.0, 0.0)),  # 1.7·3 is more.
        outcome(0.5, s=(2.0, 0.0)),  # Uphill, so q = −g.
        outcome(0.5, s=(2.0, 0.0)),
    ]
    found = radii(parts.Kamandi(), trials, [GRAD] * 4 + [10 * GRAD, 1e3 * GRAD])
    assert_allclose(found, [a, 0.35 * a, 3, 5.1, 10 * a, 100])


def test_gradient_over_curvature():
    trials = list(map(outcome, [REJECTED, 0.75, 0.76, 0.9, 0.24, 0.25, 0.5]))
    found = radii(parts.GradientOverCurvature(max_factor=10.0), trials, [GRAD] * 7 + [1e3 * GRAD])
    assert_allclose(found, [1.25, 0.25, 1.25, 6.25, 12.5, 2.5, 2.5, 100])


def test_gradient_over_curvature_takes_the_norm_of_an_indefinite_matrix():
    assert_allclose(radii(parts.GradientOverCurvature(), [], matrix=np.diag([-10.0, 4.0])), [0.5])


# Its constants are tuned on benchmarks, so the tests give their own.
SCALE_FREE = parts.ScaleFree(initial=2.0, grow=3.0, good=0.7, poor=0.1, shrink=0.5)


def test_scale_free_follows_the_quality_of_accepted_steps():
    script = [(5.0, 0.8), (1.0, 0.8), (15.0, 0.5), (8.0, 0.05), (4.0, 1.0), (12.0, 1.0)]
    trials = [outcome(0.5, length, decrease=gain) for length, gain in script]
    assert_allclose(radii(SCALE_FREE, trials, x=GRAD), [10, 15, 15, 15, 4, 12, 72])


def test_scale_free_shrinks_to_the_minimum_of_a_parabola_and_then_ever_faster():
    # The parabola with slope −1 at 0 that has risen by 1 at 1 is least at ¼.
    parabola = outcome(REJECTED, 8.0, slope=-1.0, decrease=-1.0)
    walls = [outcome(REJECTED, length, slope=-1.0, finite=False) for length in (2.0, 2**-4)]
    assert_allclose(radii(SCALE_FREE, [parabola, *walls], x=GRAD), [10, 2, 2**-4, 2**-11])


@pytest.mark.parametrize(("x", "expected"), [([6.0, 2.0], 10.0), ([0.0, 0.0], 10**0.5 / 2)])
def test_scale_free_starts_in_the_units_of_the_model(x, expected):
    # In the units (2, ½), x = (3, 4), g = (6, 2) and B = diag(4, 1).
    radius, _ = first_radius(SCALE_FREE, MATRIX, iterate(GRAD, x), split(np.array([2.0, 0.5])))
    assert_allclose(radius, expected)
