"""Every preset reaches every status."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxtr
from jaxtr import Status
from tests.hard_inputs import wrong_sign
from tests.helpers import PRESETS, rosenbrock, status_of


def never_exactly_stationary(x):
    return jnp.sum((x**2 - 2) ** 2 + 1e-20 * x)


OBJECTIVES = [
    rosenbrock,
    never_exactly_stationary,
    lambda x: jnp.sum(wrong_sign(x)),
    lambda x: jnp.sum(jnp.log(x)),
    lambda x: jnp.log(jnp.maximum(x[0] + 2, 0)),
]


@pytest.mark.parametrize("method", PRESETS)
def test_every_status(method):
    halt_at = [np.inf]

    def fun(x, index):
        return lax.switch(index, OBJECTIVES, x)

    def callback(state):
        return state.nit >= halt_at[0]

    def solve(index, gtol=1e-6, max_steps=5000):
        options = {"gtol": gtol, "max_steps": max_steps, "callback": callback}
        result = jaxtr.minimize(fun, [-1.2, 1.0], (np.int32(index),), method=method, **options)
        assert np.isfinite(result.x).all()
        assert result.success == (result.status == Status.CONVERGED)
        return result

    assert status_of(solve(0)) == Status.CONVERGED
    assert status_of(solve(0, max_steps=3)) == Status.STEP_LIMIT
    at_the_limit = solve(1, gtol=0.0)
    assert status_of(at_the_limit) == Status.PRECISION_LIMIT
    np.testing.assert_allclose(np.abs(at_the_limit.x), np.sqrt(2), rtol=1e-7)
    assert status_of(solve(2)) == Status.STALLED
    assert status_of(solve(3)) == Status.NON_FINITE
    assert status_of(solve(4)) == Status.UNBOUNDED
    halt_at[0] = 2
    halted = solve(0)
    assert status_of(halted) == Status.CALLBACK and halted.nit == 2
