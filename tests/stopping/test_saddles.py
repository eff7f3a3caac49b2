"""The default finds negative curvature from gradients alone, and finds none at a minimiser."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

import jaxtr


def ridge(x, units, centre, weights, bend):
    """Symmetric in its two halves. With bend < 0 it is lowest, at −bend²/4, off that symmetry."""
    left, right = jnp.split(x / units - centre, 2)
    u, v = left + right, left - right
    return jnp.sum(weights * u**2) + jnp.sum(v[1:] ** 2) + v[0] ** 4 + bend * v[0] ** 2


@pytest.mark.parametrize("half", [1, 8, 150])
@pytest.mark.parametrize(("dtype", "spread"), [(np.float64, 5), (np.float32, 1)])
@given(seed=st.integers(0, 999), bend=st.sampled_from([-1.0, -0.1, 1.0]), centre=st.booleans())
@example(seed=188, bend=-1.0, centre=True)  # In the model's units the ridge is all but flat.
def test_a_symmetric_start_does_not_end_on_the_ridge(half, dtype, spread, seed, bend, centre):
    # Thirty differences can miss a weak direction among hundreds, as docs/convergence.md says.
    assume(half < 100 or bend != -0.1)
    rng = np.random.default_rng(seed)
    units = np.tile(10 ** rng.uniform(-spread, spread, half), 2)
    start = units * (3.0 * centre + np.tile(rng.standard_normal(half), 2))
    args = tuple(np.asarray(a, dtype) for a in (units, 3.0 * centre, rng.uniform(1, 9, half), bend))
    result = jaxtr.minimize(ridge, start.astype(dtype), args)
    assert result.success
    np.testing.assert_allclose(result.fun, -(min(bend, 0) ** 2) / 4, atol=1e-6)


def test_directions_that_a_symmetry_leaves_flat_are_not_taken_for_a_saddle():
    rng = np.random.default_rng(0)
    target = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 12))

    def misfit(factors):
        return jnp.sum((factors[0] @ factors[1].T - target) ** 2)

    result = jaxtr.minimize(misfit, rng.standard_normal((2, 12, 2)))
    assert result.success and result.fun < 1e-20 and result.nhev == 0


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_saddle_next_to_bounds_is_left(start):
    def fun(x):
        return (x[0] + x[1]) ** 2 - (x[0] - x[1]) ** 2

    result = jaxtr.minimize(fun, [start, start], bounds=([-1.0, -1e-12], [1.0, 1.0]))
    assert result.success and result.fun < 0 and np.abs(result.x[0]) == 1
