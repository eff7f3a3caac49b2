"""Errors of maximum-likelihood estimates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtr

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(200), RNG.normal(size=200) * 1e4, RNG.normal(3, 1, 200)])
COUNTS = RNG.poisson(np.exp(DESIGN @ [0.5, 2e-5, 0.2])).astype(float)
PEER = sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit(tol=1e-13)


def poisson(b, design):
    return jnp.sum(jnp.exp(design @ b) - COUNTS * (design @ b))


def test_poisson_and_logistic_regression_agree_with_statsmodels():
    found = jaxtr.covariance(poisson, PEER.params, DESIGN, likelihood=True)
    np.testing.assert_allclose(found, PEER.cov_params(), rtol=1e-6)

    labels = (COUNTS > 2).astype(float)
    peer = sm.Logit(labels, DESIGN).fit(disp=False)

    def logistic(p):
        logits = p["offset"] + DESIGN[:, 1:] @ p["slopes"]
        return jnp.sum(jax.nn.softplus(logits) - labels * logits)

    x = {"offset": peer.params[0], "slopes": peer.params[1:]}
    errors = jaxtr.standard_errors(logistic, x, likelihood=True)
    np.testing.assert_allclose(np.append(errors["offset"], errors["slopes"]), peer.bse, rtol=1e-8)


@pytest.mark.parametrize("inaccuracy", [0, 1e-9, -1e-9, 1e-6, -1e-6])
def test_undetermined_parameters_get_an_infinite_error(inaccuracy):
    def redundant(p):  # Only the product of two counts, and the last does not at all.
        return poisson(jnp.stack([p[0], p[1], p[2] * p[3]]), DESIGN)

    x = np.array([*PEER.params[:2], PEER.params[2] / 3, 3 + inaccuracy, 1.0])
    errors = jaxtr.standard_errors(redundant, x, likelihood=True)
    np.testing.assert_allclose(errors, [*PEER.bse[:2], np.inf, np.inf, np.inf], rtol=1e-3)


def test_a_saddle_has_no_finite_error_and_a_bound_counts_as_known():
    def fun(p):
        return 2 * p[0] ** 2 - p[1] ** 2 + p[2]

    with pytest.warns(UserWarning, match="on a bound"):
        errors = jaxtr.standard_errors(
            fun, np.zeros(3), likelihood=True, bounds=([-1, -1, 0], None)
        )
    np.testing.assert_allclose(errors, [0.5, np.inf, 0])


def test_a_likelihood_is_not_taken_for_a_residual():
    with pytest.warns(UserWarning, match="likelihood=True"):
        jaxtr.covariance(poisson, PEER.params, DESIGN)
    with pytest.raises(ValueError, match="drop likelihood"):
        jaxtr.covariance(poisson, PEER.params, DESIGN, likelihood=True, loss="huber")


def test_shares_have_binomial_errors_though_their_logits_have_none():
    counts = np.array([20.0, 30.0, 50.0])

    def multinomial(logits):
        return -counts @ jax.nn.log_softmax(logits)

    def both(logits):
        return {"shares": jax.nn.softmax(logits), "first": logits[0]}

    errors = jaxtr.standard_errors(multinomial, np.log(counts), likelihood=True, of=both)
    np.testing.assert_allclose(errors["shares"], np.sqrt(counts * (100 - counts) / 100**3))
    assert errors["first"] == np.inf


@pytest.mark.parametrize("offset", [0.0, PEER.params[0]])
def test_without_second_derivatives_the_gradient_is_differenced(offset):
    def on_host(function, b, like):
        return jax.pure_callback(lambda b: np.asarray(function(np.asarray(b))), like, b)

    @jax.custom_vjp
    def opaque(b):
        return on_host(lambda b: np.sum(np.exp(DESIGN @ b) - COUNTS * (DESIGN @ b)), b, b[0])

    def backward(b, weight):
        return (weight * on_host(lambda b: DESIGN.T @ (np.exp(DESIGN @ b) - COUNTS), b, b),)

    opaque.defvjp(lambda b: (opaque(b), b), backward)
    shift = np.array([offset + 1e-15, 0, 0])  # It can leave a parameter at nearly zero.
    found = jaxtr.covariance(lambda b: opaque(b + shift), PEER.params - shift, likelihood=True)
    np.testing.assert_allclose(found, PEER.cov_params(), rtol=1e-6)
