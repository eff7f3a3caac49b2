"""The covariance of constrained estimates, against closed forms."""

import jax.numpy as jnp
import numpy as np

import jaxtr
from jaxtr import Constraint


def test_shares_that_sum_to_one_have_the_multinomial_covariance():
    counts = np.array([20.0, 30, 50])
    shares = counts / 100
    constraints = [Constraint(jnp.sum, 1, 1), Constraint(lambda p: p[0], upper=0.9)]
    found = jaxtr.covariance(
        lambda p: -counts @ jnp.log(p), shares, likelihood=True, constraints=constraints
    )
    np.testing.assert_allclose(found, (np.diag(shares) - np.outer(shares, shares)) / 100)


def test_a_direction_gets_its_curvature_from_the_constraint():
    """The mean direction of a von Mises sample: the likelihood itself is linear."""
    options = {"likelihood": True, "constraints": Constraint(lambda x: x @ x, 1, 1)}
    error = jaxtr.standard_errors(
        lambda x: -x @ np.array([15.0, 20]),
        np.array([0.6, 0.8]),
        of=lambda x: jnp.arctan2(x[1], x[0]),
        **options,
    )
    np.testing.assert_allclose(error, 25**-0.5)


def test_effects_that_only_a_constraint_identifies():
    y = np.random.default_rng(0).normal(size=(3, 5))

    def residual(p):
        return p["mean"] + p["effects"][:, None] - y

    fitted = {"mean": y.mean(), "effects": y.mean(1) - y.mean()}
    centred = Constraint(lambda p: p["effects"].sum(), 0, 0)
    errors = jaxtr.standard_errors(residual, fitted, constraints=centred)
    variance = y.var(1, ddof=1).mean()
    np.testing.assert_allclose(errors["mean"], np.sqrt(variance / 15))
    np.testing.assert_allclose(errors["effects"], np.sqrt(variance * 2 / 15))
