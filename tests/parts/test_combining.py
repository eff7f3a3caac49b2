"""Parts in combination: a user's own, mixtures that no preset uses, and those that are refused."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import methods, parts
from tests.helpers import rosenbrock


class GuMoState(NamedTuple):
    level: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GuMo:
    """A part that uses nothing from jaxtr."""

    eta: float | jax.Array

    def validate(self) -> None:
        if isinstance(self.eta, int | float) and not 0 <= self.eta < 1:
            raise ValueError(f"GuMo needs 0 <= eta < 1, got eta={self.eta}.")

    def init(self, f: jax.Array) -> GuMoState:
        return GuMoState(level=f)

    def update(self, state: GuMoState, f: jax.Array) -> GuMoState:
        eta = jnp.asarray(self.eta, dtype=f.dtype)
        return GuMoState(level=f + eta * (state.level - f))


def solve(base, x0=(-1.2, 1.0), **pieces):
    method = dataclasses.replace(base, **pieces)
    return jaxtr.minimize(rosenbrock, np.array(x0), method=method, gtol=1e-6)


def test_a_users_part_sweeps_under_vmap_and_equals_the_built_in_one():
    etas = [0.0, 0.5, 0.95]
    swept = jax.vmap(lambda rule: solve(methods.utr(), reference=rule))(GuMo(jnp.array(etas)))
    built_in = [solve(methods.utr(), reference=parts.Smoothed(eta)) for eta in etas]
    assert swept.success.all()
    assert swept.nfev.tolist() == [int(result.nfev) for result in built_in]
    assert len(set(swept.nfev.tolist())) > 1
    assert_allclose(swept.x, [result.x for result in built_in], atol=1e-9)


def test_a_users_part_is_validated():
    with pytest.raises(ValueError, match="GuMo needs 0 <= eta < 1"):
        solve(methods.nntr(), reference=GuMo(1.5))


def test_parts_with_like_fields_are_different_pytrees():
    assert jax.tree.structure(parts.Smoothed(0.5)) != jax.tree.structure(parts.Average(0.5))


@pytest.mark.parametrize(
    "pieces",
    [
        {"model": parts.DenseHessian(rescale=False), "radius": parts.ZhangZhangLiao()},
        {"reference": parts.Smoothed(parts.Staircase()), "acceptance": parts.FilterSearch()},
    ],
)
def test_a_mixture_that_no_preset_uses_converges(pieces):
    for x0 in np.random.default_rng(0).uniform(-2, 2, (10, 2)):
        result = solve(methods.ttr(), x0, **pieces)
        assert result.success
        assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("base", "pieces", "reason"),
    [
        (methods.ttr(), {"subproblem": parts.Exact()}, "Exact needs B as a dense matrix"),
        (methods.lbfgs(), {"subproblem": parts.Steihaug()}, "Steihaug needs products with B"),
        (methods.newton(), {"subproblem": parts.ScaledNewton()}, "needs a positive definite B"),
        (methods.newton_cg(), {"subproblem": parts.Exact()}, "Combine it with DenseHessian"),
        (methods.newton_cg(), {"radius": parts.ZhangZhangLiao()}, "needs the extreme eigenvalues"),
        (methods.lbfgs(), {"radius": parts.GradientOverCurvature()}, "the extreme eigenvalues"),
        (methods.newton(), {"radius": parts.ShiGuo()}, "ShiGuo needs a positive definite B"),
        (methods.lbfgs(), {"radius": parts.Kamandi()}, "Kamandi needs products with B"),
        (methods.nntr(), {"model": parts.DenseBFGS(max_size=1)}, "limit of 1. Use method='lbfgs'"),
        (methods.newton(), {"model": parts.DenseHessian(max_size=1)}, "limit of 1"),
    ],
)
def test_parts_that_do_not_fit_are_refused_with_the_reason(base, pieces, reason):
    with pytest.raises(ValueError, match=reason):
        solve(base, **pieces)


@pytest.mark.parametrize(
    ("pieces", "reason"),
    [
        ({"reference": parts.Monotone}, "reference must be an object"),
        ({"reference": 0.5}, "reference must be an object"),
        ({"model": parts.Steihaug()}, "model must be an object"),
        ({"acceptance": parts.Filter()}, "acceptance must be an object"),
        ({"reference": parts.Relaxed(0.5)}, "Relaxed needs a reference"),
        ({"reference": parts.Smoothed(parts.Staircase)}, "a number or a schedule"),
        ({"model": parts.HessianProducts(np.eye(2))}, "preconditioner must be a function"),
    ],
)
def test_a_part_of_the_wrong_kind_is_refused(pieces, reason):
    with pytest.raises(TypeError, match=reason):
        solve(methods.ttr(), **pieces)
