"""The properties on which the papers' convergence proofs rest."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import parts
from tests.helpers import rosenbrock, spd_matrix
from tests.parts import formulas
from tests.parts.building import (
    described,
    first_trial,
    iterate,
    joined,
    learnt,
    solved,
    symmetric,
    trial_of,
)

N = 6
generators = st.integers(0, 2**32).map(np.random.default_rng)
magnitudes = st.floats(-6, 6).map(lambda power: 10**power)
spectra = st.lists(st.integers(-20, 100).map(lambda k: k / 10), min_size=N, max_size=N)
starts = st.lists(st.floats(-2, 2, width=16), min_size=N, max_size=N).map(np.array)


@pytest.mark.parametrize("solver", [parts.Steihaug(), parts.Exact()])
@given(rng=generators, spectrum=spectra, size=magnitudes, radius=magnitudes)
def test_a_step_stays_inside_and_gains_the_cauchy_decrease(solver, rng, spectrum, size, radius):
    matrix, grad = symmetric(rng, spectrum)[0], size * rng.standard_normal(N)
    d = joined(solved(solver, matrix, iterate(grad), radius).vector)
    assert np.linalg.norm(d) <= radius * (1 + 1e-10)
    cauchy = formulas.cauchy_decrease(matrix, grad, radius)
    assert -formulas.model_value(matrix, grad, d) >= cauchy * (1 - 1e-8)


@given(rng=generators, condition=st.floats(1, 1e4), size=magnitudes, radius=magnitudes)
def test_scaled_newton_stays_inside_and_gains_a_share_of_it(rng, condition, size, radius):
    matrix, grad = spd_matrix(rng, N, condition), size * rng.standard_normal(N)
    d = joined(solved(parts.ScaledNewton(), matrix, iterate(grad), radius).vector)
    assert np.linalg.norm(d) <= radius * (1 + 1e-10)
    # The cosine of the Newton direction's angle with −g is at least 1/√condition.
    share = 0.5 / condition**0.5
    cauchy = formulas.cauchy_decrease(matrix, grad, radius)
    assert -formulas.model_value(matrix, grad, d) >= share * cauchy


@pytest.mark.parametrize("model", [parts.LBFGS(3), parts.MemorylessBFGS(), parts.DenseBFGS()])
@given(rng=generators, signs=st.lists(st.sampled_from([1, -1]), max_size=7), size=magnitudes)
def test_the_secant_equation_holds_and_b_stays_positive_definite(model, rng, signs, size):
    at = iterate(np.ones(N), value=1.0)
    steps = size * rng.standard_normal((len(signs) + 1, N))
    pairs = [(s, c * spd_matrix(rng, N, 10.0) @ s) for s, c in zip(steps, [*signs, 1], strict=True)]
    state = learnt(model, [first_trial(at), *(trial_of(*pair) for pair in pairs)])
    matrix, (s, y) = np.asarray(described(model, state, at)[0]), pairs[-1]
    assert_allclose(matrix @ s, y, atol=1e-7 * np.linalg.norm(y))
    assert np.linalg.eigvalsh(matrix)[0] > 0


def shifted_rosenbrock(x, shift):
    return rosenbrock(x) + shift


def recorded_run(method, x0, shift):
    """f_k and the reference that each trial met, and the slack that rounding is allowed.

    The record ends where the papers' algorithms do. A run that converges above its best point then
    starts again from there, with a new reference.
    """
    args = (np.float64(shift),)
    result = jaxtr.minimize(
        shifted_rosenbrock, x0, args, method=method, gtol=1e-5, max_steps=60, history=60
    )
    count = np.sum(np.isfinite(np.asarray(result.history.reference)))
    count = min([count, *(1 + np.flatnonzero(np.asarray(result.history.grad_norm) <= 1e-5))])
    values = np.append(shifted_rosenbrock(x0, shift), result.history.value)[: count + 1]
    return values, np.asarray(result.history.reference)[:count], 1e-14 * (1 + np.abs(values).max())


@pytest.mark.parametrize("preset", [jaxtr.methods.nmtrn, jaxtr.methods.nmtrz])
@given(x0=starts, eta=st.floats(0, 0.95), shift=st.sampled_from([0, -50, 1e3]))
@example(  # NMTRZ converges above its best point.
    x0=np.array([-0.5796, -0.822, 0, 0.00855, 0.8384, 0.4072], np.float16).astype(float),
    eta=0.7568566447875977,
    shift=-50,
)
def test_values_stay_below_the_reference_and_it_below_the_first_value(preset, x0, eta, shift):
    values, levels, slack = recorded_run(preset(eta0=eta), x0, shift)
    assert np.all(values[:-1] <= levels)
    assert np.all(values[1:] <= levels + slack)
    assert np.all(levels <= values[0] + slack)


@given(x0=starts, eta=st.floats(0, 0.95), shift=st.sampled_from([0, -50, 1e3]))
def test_the_smoothed_reference_never_rises(x0, eta, shift):
    values, levels, slack = recorded_run(jaxtr.methods.nntr(eta=eta), x0, shift)
    assert np.all(values[:-1] <= levels)
    assert np.all(np.diff(levels) <= slack)
    # It advances after rejected trials too.
    assert_allclose(levels[1:], eta * levels[:-1] + (1 - eta) * values[1:-1], atol=slack)


STIFFNESS = spd_matrix(np.random.default_rng(0), N, 30.0)


def convex_bowl(x):
    """Least at 0, where values and gradients keep their relative accuracy."""
    return x @ STIFFNESS @ x / 2 + jnp.sum(x**3 + x**4)


@pytest.mark.parametrize(
    ("method", "superlinear"),
    [
        ("newton", True),
        ("newton-cg", True),
        (jaxtr.methods.nntr(as_tabulated=True), True),
        ("fatra", False),
    ],
)
def test_local_convergence_is_superlinear_unless_the_model_is_a_scalar(method, superlinear):
    x0 = np.linspace(0.5, 1, N)
    result = jaxtr.minimize(convex_bowl, x0, method=method, gtol=1e-40, history=1000)
    norms = np.asarray(result.history.grad_norm)[np.asarray(result.history.accepted)]
    assert result.success
    # A linear rate needs as many steps for the second twenty digits as for the first.
    early, late = (np.sum((low <= norms) & (norms < 1e20 * low)) for low in (1e-20, 1e-40))
    assert (late <= early / 2) == superlinear
