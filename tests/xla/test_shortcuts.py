from collections import OrderedDict

import jax.numpy as jnp
import numpy as np

import jaxtr
from jaxtr.driver.compiling import compiled
from jaxtr.xla import shortcuts


def test_an_accelerators_way_makes_the_same_run(monkeypatch):
    # A matrix of over 4,096 entries meets every shortcut.
    weights = jnp.linspace(1, 30, 70 * 60).reshape(70, 60)

    def solve():
        def fun(x):
            return jnp.sum(weights * (jnp.cosh(x - 1) + (x - jnp.roll(x, 1)) ** 2))

        return jaxtr.minimize(fun, 3 * jnp.sin(weights), method="lbfgs", gtol=1e-8, history=20)

    usual = solve()
    monkeypatch.setattr(compiled, "_entries", OrderedDict())
    monkeypatch.setattr(shortcuts, "on_a_cpu", lambda branching, elsewhere: elsewhere())
    selecting = solve()
    assert selecting.success and abs(selecting.nfev - usual.nfev) <= 2
    np.testing.assert_allclose(selecting.history.value, usual.history.value, rtol=1e-10)
    np.testing.assert_allclose(selecting.x, 1, atol=1e-7)
