"""A whole solve under JAX's rarer transformations, and objectives that XLA simplifies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxtr
from jaxtr.xla import lanes

DATA = np.random.default_rng(0).standard_normal((60, 40))


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def solve(centre, fun=bowl):
    return jaxtr.minimize(fun, jnp.zeros_like(centre), (centre,), method="lbfgs", gtol=1e-9).x


def test_checkify_sees_inside_a_batch():
    def picking(index):
        return solve(jnp.ones(2), lambda x, centre: bowl(x, centre) + x[index] ** 2)

    checked = jax.jit(checkify.checkify(jax.vmap(picking), checkify.index_checks))
    assert checked(np.array([0, 1]))[0].get() is None
    assert "index 7 is out of bounds" in checked(np.array([1, 7]))[0].get()


@pytest.mark.parametrize("n", [2, 2**16])
def test_float_checks_report_the_objective_and_not_the_solver(n):
    def error_of(fun):
        checked = checkify.checkify(lambda centre: solve(centre, fun), checkify.float_checks)
        return checked(jnp.ones(n))[0].get()

    assert error_of(lambda x, centre: jnp.sum((x - centre) ** 2)) is None
    assert "nan" in error_of(lambda x, centre: jnp.sum(jnp.log(x - centre)))


def test_a_plain_call_under_a_transfer_guard():
    centre, start = jnp.ones(2), jnp.zeros(2)
    with jax.transfer_guard("disallow"):
        result = jaxtr.minimize(bowl, start, centre, method="lbfgs")
        state = jaxtr.init(bowl, start, centre, method="lbfgs", gtol=1e-9)
        state = jaxtr.run(bowl, state, centre, method="lbfgs", gtol=1e-9)
    np.testing.assert_allclose([result.x, state.x], 1)


def test_float64_reaches_a_tpu_with_no_bitcast():
    def step(centre):
        state = jaxtr.init(bowl, centre, centre, method="newton")
        return jaxtr.step(bowl, state, centre, method="newton")[:2], state.checksum

    text = jax.export.export(jax.jit(step), platforms=["tpu"])(np.ones(3)).mlir_module()
    casts = [line for line in text.splitlines() if "bitcast_convert" in line]
    assert casts and not any("f64" in line for line in casts)


def test_export_with_a_symbolic_number_of_solves():
    centres = np.linspace(0, 1, 12).reshape(3, 4)
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 4"), centres.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(spec)
    np.testing.assert_allclose(exported.call(centres), centres, atol=1e-8)


@pytest.mark.parametrize("rows", [0, 2])
def test_members_in_turn_along_any_axis_and_over_no_rows(rows):
    def gain(x, index):
        return x.at[index].add(x[0] * x[index])

    def mapped(fun):
        return jax.jit(jax.vmap(jax.vmap(fun, (1, None)), (None, 0)))

    x, index = np.linspace(0, 1, 3 * rows).reshape(3, rows), np.array([[1, 1], [2, 0]])
    found = mapped(lambda *operands: lanes.mapped(gain, True, *operands))(x, index)
    assert found.shape == (2, rows, 3)
    np.testing.assert_allclose(found, mapped(gain)(x, index), rtol=1e-14)


def test_large_constants():
    def fun(x):
        return jnp.sum((DATA @ x - 1) ** 2)

    expected = np.linalg.lstsq(DATA, np.ones(60))[0]
    np.testing.assert_allclose(jaxtr.minimize(fun, np.zeros(40)).x, expected, atol=1e-9)


def test_arguments_that_simplify_away():
    def fun(x, unused, counts):
        return (x - 2) ** 2 + jnp.where(False, unused.sum(), 0) + jnp.sum(0 * counts).astype(float)

    batch = jax.vmap(lambda x0: jaxtr.minimize(fun, x0, (DATA, np.arange(5))).x)
    np.testing.assert_allclose(batch(np.arange(3.0)), 2)
