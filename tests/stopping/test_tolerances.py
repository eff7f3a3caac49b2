"""`xtol` and `ftol`, alone and with the other tests."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxtr
from tests.hard_inputs import wrong_sign
from tests.helpers import spd_matrix


def bowl(x, matrix, answer):
    z = x / answer - 1
    return z @ matrix @ z + jnp.sum(z**4)


@given(seed=st.integers(0, 999), digits=st.floats(2, 6))
def test_xtol_gives_its_digits_in_any_units_for_less_work(seed, digits):
    rng = np.random.default_rng(seed)
    args = (spd_matrix(rng, 20), 10 ** rng.uniform(-3, 3, 20))
    loose, tight = (
        jaxtr.minimize(bowl, args[1] / 2, args, method="lbfgs", xtol=xtol)
        for xtol in (10**-digits, 1e-12)
    )
    assert loose.success and loose.nfev < tight.nfev
    np.testing.assert_allclose(loose.x, args[1], rtol=10**-digits)


def test_a_relu_network_ends_with_ftol():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((200, 3))
    targets = np.sin(inputs.sum(1)) + 0.1 * rng.standard_normal(200)

    def loss(w):
        hidden = jax.nn.relu(inputs @ w[:3] + w[3:4])
        return jnp.mean((hidden @ w[4] - targets) ** 2)

    start = 0.5 * rng.standard_normal((5, 16))
    rough, fine = (jaxtr.minimize(loss, start, ftol=ftol) for ftol in (1e-3, 1e-6))
    assert rough.success and fine.success and rough.nfev < fine.nfev
    assert fine.nfev + fine.nhev < 5000 and fine.fun <= rough.fun < 0.05


def test_ftol_takes_neither_a_wrong_gradient_nor_a_steady_fall_for_success():
    def fun(x, index):
        return jax.lax.switch(index, [wrong_sign, jnp.negative, jnp.log], x)

    for index in range(3):
        assert not jaxtr.minimize(fun, 1.0, (np.int32(index),), method="lbfgs", ftol=1e-3).success


def test_the_first_test_that_holds_ends_the_run():
    args = (spd_matrix(np.random.default_rng(0), 20), np.ones(20))

    def solve(**tests):
        return jaxtr.minimize(bowl, np.zeros(20), args, method="lbfgs", **tests)

    by_gradient, by_x = solve(gtol=1.0, xtol=1e-9), solve(gtol=0.0, xtol=1e-9)
    assert by_gradient.success and 1e-3 < np.abs(by_gradient.grad).max() <= 1
    assert by_x.success and np.abs(by_x.x - 1).max() < 1e-9
