"""What `minimize` accepts, and what it refuses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxtr
from jaxtr import methods
from tests.helpers import rosenbrock


def near_a_half(x):
    return jnp.sum((x - 0.5) ** 2)


@pytest.mark.parametrize(
    "x0", [[1, 2], np.array([1, 2]), jnp.array([1, 2]), [1.0, 2], 1, 1.0, np.int32(1), [[1], [2]]]
)
def test_numbers_become_floats(x0):
    result = jaxtr.minimize(near_a_half, x0)
    assert result.success and result.x.shape == np.shape(x0) and result.x.dtype == float
    np.testing.assert_allclose(result.x, 0.5)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_other_leaves_pass_through(method):
    x0 = {"w": np.ones(2), "empty": np.zeros((0, 3)), "none": None, "act": jnp.tanh, "on": True}
    x0["mask"] = np.array([True, False])
    result = jaxtr.minimize(lambda p: near_a_half(p["act"](p["w"])), x0, method=method)
    assert result.success and jax.tree.structure(result.x) == jax.tree.structure(x0)
    assert result.x["act"] is jnp.tanh and result.x["on"] is True
    assert result.x["mask"].tolist() == [True, False]
    np.testing.assert_allclose(result.x["w"], np.arctanh(0.5))


def test_an_equinox_module_as_parameters():
    model = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 3)[:, None]
    result = jaxtr.minimize(lambda m: near_a_half(jax.vmap(m)(inputs)), model, gtol=1e-9)
    assert result.success and result.x.activation is jnp.tanh
    np.testing.assert_allclose(jax.vmap(result.x)(inputs), 0.5, atol=1e-6)


@pytest.mark.parametrize("method", ["newton", "newton-cg", "lbfgs"])
@pytest.mark.parametrize(
    ("dtypes", "accuracy"),
    [
        ((jnp.float32, jnp.float64), 1e-5),
        ((jnp.float32, jnp.float32), 1e-5),
        ((jnp.bfloat16, jnp.float32), 2e-2),
    ],
)
def test_each_leaf_keeps_its_dtype(method, dtypes, accuracy):
    def fun(p):
        a, b = (leaf.astype(jnp.float64) for leaf in p)
        return jnp.sum((a - 0.7) ** 2 + (b - 3 * a) ** 4 + (b - 2.1) ** 2)

    result = jaxtr.minimize(fun, tuple(jnp.zeros(2, dtype) for dtype in dtypes), method=method)
    assert result.success
    assert tuple(leaf.dtype for leaf in result.x) == dtypes
    assert tuple(leaf.dtype for leaf in result.grad) == dtypes
    np.testing.assert_allclose(np.array(result.x, float), [[0.7] * 2, [2.1] * 2], rtol=accuracy)


def test_an_objective_computed_in_bfloat16():
    result = jaxtr.minimize(near_a_half, jnp.array([3, -2], jnp.bfloat16))
    assert result.success and result.x.dtype == jnp.bfloat16 and result.x.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("method", ["newton", "newton-cg", "lbfgs"])
def test_complex_leaves(method):
    def fun(z):
        return jnp.abs(z - (1 + 2j)) ** 2 + z.real**2

    assert jaxtr.minimize(fun, 0j, method=method).x == pytest.approx(0.5 + 2j)


def test_args_that_are_no_arrays_are_static():
    def fun(x, kind, flag, shape, options, data):
        assert kind == "squares" and flag is True and options == {"power": 2}
        return jnp.sum((x.reshape(shape) - data) ** options["power"])

    data = np.arange(4.0).reshape(2, 2)
    result = jaxtr.minimize(fun, np.zeros(4), ("squares", True, (2, 2), {"power": 2}, data))
    np.testing.assert_allclose(result.x, data.ravel(), atol=1e-12)


def test_odeint_in_the_objective_and_the_derivative_of_its_solution():
    def misfit(k, target):
        path = odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k)
        return (path[-1] - target) ** 2

    def rate(target):
        result = jaxtr.minimize(misfit, 1.0, (target,), method="newton")
        return result.x, result

    slope, result = jax.grad(rate, has_aux=True)(np.exp(-2.0))
    assert result.success and result.nhev > 0
    assert result.x == pytest.approx(2, rel=1e-5) and slope == pytest.approx(-np.exp(2), rel=1e-4)


@jax.custom_vjp
def on_the_host(x):
    return on_the_host_with_gradient(x)[0]


def on_the_host_with_gradient(x):
    def both(x):
        x = np.asarray(x)
        return np.sum((x - 3) ** 2), 2 * (x - 3)

    shapes = (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype))
    return jax.pure_callback(both, shapes, x, vmap_method="sequential")


on_the_host.defvjp(on_the_host_with_gradient, lambda grad, cotangent: (cotangent * grad,))


def test_auto_falls_back_on_gradients():
    result = jaxtr.minimize(on_the_host, np.zeros(2))
    assert result.success and result.nhev == 0
    np.testing.assert_allclose(result.x, 3)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "error", "message"),
    [
        (lambda x: x**2, [1.0, 2], {}, TypeError, r"scalar.*\(2,\).*jnp.sum"),
        (lambda x: x.astype(complex), 1.0, {}, TypeError, "complex.*jnp.real"),
        (lambda x: (x, x), 1.0, {}, TypeError, "has_aux=True"),
        (lambda x: x, 1.0, {"has_aux": True}, TypeError, "pair"),
        (lambda x: None, 1.0, {}, TypeError, "real scalar"),
        (lambda x: np.sin(x), 1.0, {}, TypeError, "NumPy.*jax.numpy"),
        (lambda x: x if x > 0 else -x, 1.0, {}, TypeError, "jnp.where"),
        (3.0, 1.0, {}, TypeError, "must be a function"),
        (jnp.sum, {"name": "a"}, {}, ValueError, "no number"),
        (jnp.sum, np.zeros(0), {}, ValueError, "no number"),
        (jnp.sum, [], {}, ValueError, "no number"),
        (jnp.sum, 1.0, {"method": "L-BFGS"}, ValueError, "Did you mean 'lbfgs'"),
        (jnp.sum, 1.0, {"method": methods.lbfgs}, TypeError, r"lbfgs\(\)"),
        (jnp.sum, 1.0, {"method": methods.nntr(eta=1.5)}, ValueError, r"eta in \[0, 1\)"),
        (jnp.sum, 1.0, {"method": methods.lbfgs(memory=0)}, ValueError, "memory >= 1"),
        (jnp.sum, 1.0, {"gtol": -1}, ValueError, "gtol"),
        (jnp.sum, 1.0, {"xtol": 1}, ValueError, "xtol.*between 0 and 1"),
        (jnp.sum, 1.0, {"ftol": 0.0}, ValueError, "ftol.*between 0 and 1"),
        (jnp.sum, 1.0, {"stop": lambda state: state.value}, TypeError, "one boolean"),
        (jnp.sum, 1.0, {"max_steps": 2.5}, ValueError, "whole number"),
        (jnp.sum, 1.0, {"history": True}, ValueError, "number of trials"),
        (jnp.sum, 1.0, {"callback": 1}, TypeError, "callback"),
        (rosenbrock, np.zeros(10**6), {"method": "newton"}, ValueError, "5,000.*newton-cg"),
        (rosenbrock, np.zeros(10**6), {"method": "nntr"}, ValueError, "limit.*lbfgs"),
        (on_the_host, 1.0, {"method": "newton"}, ValueError, "second derivatives.*lbfgs"),
    ],
)
def test_misuse_names_its_cause_and_remedy(fun, x0, options, error, message):
    with pytest.raises(error, match=message):
        jaxtr.minimize(fun, x0, **options)
