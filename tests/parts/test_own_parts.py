"""What people who build methods try first."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import methods, parts
from jaxtr.core.stepping.stages import methods_of
from tests.helpers import rosenbrock, rosenbrock_start


def test_autos_reference_can_be_replaced():
    method = dataclasses.replace(methods.auto(), reference=parts.Max(window=1000))
    result = jaxtr.minimize(rosenbrock, rosenbrock_start(), method=method, history=5, gtol=1e-8)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    np.testing.assert_allclose(result.history.reference, rosenbrock(rosenbrock_start()))


def test_a_model_goes_into_autos_first_stage_and_the_rest_into_all():
    rule, model = parts.ScaleFree(grow=7.0), parts.GaussNewtonProducts()
    auto = dataclasses.replace(methods.auto(), radius=rule, model=model, patience=3)
    first, second = methods_of(auto.with_own_parts(methods.gauss_newton()))
    assert (first.radius, second.radius, first.patience, second.patience) == (rule, rule, 3, 3)
    assert first.model == model and second.model == parts.DenseHessian()


def test_autos_replaced_parts_are_checked():
    for method, message in [
        (dataclasses.replace(methods.auto(), reference=parts.Smoothed(2.0)), "eta in"),
        (dataclasses.replace(methods.auto(initial_radius=1), radius=parts.TwoBand()), "Drop it"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxtr.minimize(rosenbrock, rosenbrock_start(), method=method)


class Level(NamedTuple):
    level: jax.Array


def trace_with(use):
    @parts.part
    class Recent:
        window: int = 3

        def init(self, f):
            return Level(f + use(self.window))

        def update(self, state, f):
            return Level(f)

    method = dataclasses.replace(methods.fatra(), reference=Recent())
    return jax.eval_shape(lambda: jaxtr.minimize(rosenbrock, np.zeros(2), method=method, gtol=1.0))


@pytest.mark.parametrize(
    "use",
    [
        lambda n: jnp.zeros(n).sum(),
        lambda n: sum(range(n)),
        lambda n: jnp.ones(5)[:n].sum(),
        lambda n: 1.0 if n > 1 else 0.0,
    ],
)
def test_an_integer_that_should_be_static_is_named(use):
    with pytest.raises(TypeError, match=r"Recent\.window.*`window: int = parts\.static"):
        trace_with(use)


def test_an_integer_that_serves_as_a_number_need_not_be_static():
    assert trace_with(lambda n: 1 / n).x.shape == (2,)
