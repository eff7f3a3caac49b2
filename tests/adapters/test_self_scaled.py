"""The model against its defining formula, which updates B rather than its inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr import parts
from tests.helpers import spd_matrix


@pytest.mark.parametrize("curvature, scaled", [(0.3, True), (3.0, False)])
def test_update_matches_the_direct_formula(curvature, scaled):
    rng = np.random.default_rng(0)
    b, g = spd_matrix(rng, 5, 2.0), rng.standard_normal(5)
    s = -0.5 * np.linalg.solve(b, g)
    y = curvature * spd_matrix(rng, 5, 2.0) @ s
    tau = min(1, s @ y / (s @ b @ s))
    assert (tau < 1) == scaled
    expected = tau * (b - np.outer(b @ s, b @ s) / (s @ b @ s)) + np.outer(y, y) / (s @ y)

    @jax.jit
    def updated(s, y):
        model, one = parts.SelfScaledBFGS(), jnp.ones(())
        old, new = parts.Iterate((0 * s,), one, (g,), one), parts.Iterate((s,), one, (g + y,), one)
        trial = parts.Trial(*[None] * len(parts.Trial._fields))._replace(
            old=old, new=new, s=(s,), y=(y,), slope=g @ s, curvature=s @ y, length=one, decrease=one
        )
        trial = trial._replace(predicted=-g @ s - s @ b @ s / 2, first=one < 0, probe=one < 0)
        trial = trial._replace(finite=one > 0, accepted=one > 0)
        state = model.init((s,))._replace(matrix=np.linalg.inv(2 * b), gamma=2 * one, pairs=1)
        return model.quadratic(model.update(state, trial), new).matrix()

    np.testing.assert_allclose(updated(s, y), expected, atol=1e-12)
