"""Data in `args`, other libraries' keywords, and JAX's own modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import checkify

import jaxtr
from tests.driver.calls import QUICK, distance

FRAME = pd.DataFrame({"t": [1.0, 2.0], "y": [3, 4], "name": ["a", "b"]})
NUMBERS = FRAME[["t", "y"]]


@pytest.mark.standard_promotion
@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (distance, ([3.0, 4.0],)),
        (distance, [3, 4]),
        (distance, ((3.0, 4.0),)),
        (distance, (FRAME["y"],)),
        (lambda x, table: distance(x, table[:, 1]), (NUMBERS,)),
        (lambda x, table: distance(x, table[:, 1]), (NUMBERS.convert_dtypes(),)),
        (lambda x, table: distance(x, table["y"]), (FRAME,)),
        (lambda x, table: distance(x, table.y.to_numpy()), (FRAME,)),
        (lambda x, data: distance(x, data["y"]), ({"y": [3.0, 4.0]},)),
        (lambda x, y, axes: jnp.sum((x - y) ** 2, axis=axes), ([3, 4], [0])),
        (lambda x, shape, y: distance(x.reshape(shape), y), ([2], [3, 4])),
    ],
)
def test_lists_and_tables_work_as_arrays_or_as_themselves(fun, args):
    np.testing.assert_allclose(jaxtr.minimize(fun, np.ones(2), args, **QUICK).x, [3, 4])


def test_a_table_may_be_the_start_or_hold_a_row_for_each_run():
    study = jaxtr.multistart(distance, NUMBERS * 0.0, NUMBERS, args_axes=0, **QUICK)
    np.testing.assert_allclose(study.results.x, NUMBERS)


def test_the_users_own_mistake_is_reported_rather_than_the_list():
    with pytest.raises((TypeError, ValueError), match=r"\(2,\).*\(3,\)"):
        jaxtr.minimize(distance, np.ones(2), [1.0, 2.0, 3.0])
    with pytest.raises((TypeError, ValueError), match=r"\(2,\).*\(3,\)"):
        jaxtr.minimize(lambda x, s, y: distance(x.reshape(s), y), np.ones(2), ([2], [1.0, 2, 3]))
    with pytest.raises(KeyError, match="absent"):
        jaxtr.minimize(lambda x, table: distance(x, table["absent"]), np.ones(2), FRAME)


def test_a_masked_array_is_refused_even_after_a_plain_one():
    data = np.ma.masked_array([3.0, 99.0], [False, True])
    assert jaxtr.minimize(distance, np.ones(2), data.data, **QUICK).success
    for x0, args in [(np.ones(2), data), (np.ones(2), ({"y": data},)), (data, np.ones(2))]:
        with pytest.raises(TypeError, match=r"masked array.*compressed"):
            jaxtr.minimize(distance, x0, args, **QUICK)
    assert jaxtr.minimize(lambda x: distance(x, data.data), np.ones(2), **QUICK).success
    with pytest.raises((TypeError, ValueError), match="masked array"):
        jaxtr.minimize(lambda x: distance(x, data), np.ones(2), **QUICK)


@pytest.mark.parametrize(
    "entry",
    ["minimize", "least_squares", "multistart", "init", "step", "run", "covariance", "hessian"],
)
def test_other_libraries_keywords_are_translated(entry):
    advice = {"tol": "xtol", "maxiter": "max_steps", "jac": "as_scipy", "options": "max_steps"}
    for name, word in (advice | {"has_axu": "Did you mean 'has_aux'"}).items():
        with pytest.raises(TypeError, match=f"{entry} has no keyword '{name}'.*{word}"):
            getattr(jaxtr, entry)(distance, np.ones(2), **{name: 1})


def test_an_objective_that_returns_a_python_number_is_flat():
    with pytest.warns(RuntimeWarning, match="flat in x") as caught:
        result = jaxtr.minimize(lambda x: 3, np.ones(2))
    assert result.success and result.fun == 3 and result.x.tolist() == [1, 1] and result.flat.all()
    assert [warning.filename for warning in caught] == [__file__]


def test_debug_nans_passes_a_history_and_catches_the_objective():
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        assert jaxtr.minimize(distance, np.ones(2), np.zeros(2), history=99, **QUICK).success
        with pytest.raises(FloatingPointError):
            jaxtr.minimize(distance, np.ones(2), np.full(2, np.nan), history=99, **QUICK)


def test_checkify_reports_an_index_out_of_bounds():
    def solve(index):
        return jaxtr.minimize(lambda x: distance(x, jnp.arange(3.0)[index]), 0.5, **QUICK).x

    checked = jax.jit(checkify.checkify(solve, checkify.index_checks))
    error, x = checked(2)
    assert error.get() is None and x == pytest.approx(2)
    assert "out-of-bounds" in checked(7)[0].get()


def test_export_with_symbolic_data_and_vmap_over_no_rows():
    def solve(data):
        return jaxtr.minimize(distance, np.ones(2), data, **QUICK).x

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 2"), float)
    data = np.arange(6.0).reshape(3, 2)
    mean = jax.export.export(jax.jit(lambda a: jaxtr.minimize(distance, 0.0, a, **QUICK).x))(rows)
    assert mean.call(data) == pytest.approx(2.5)
    fit = jax.jit(lambda a: jaxtr.least_squares(lambda x: x - a, 0.0).x)
    assert jax.export.export(fit)(rows).out_avals[0].shape == ()
    assert jax.eval_shape(jax.vmap(solve), rows).shape == rows.shape
    assert jax.vmap(solve)(data[:0]).shape == (0, 2)
    with pytest.raises(ValueError, match="size of x0.*symbolic"):
        jax.eval_shape(lambda x: jaxtr.minimize(distance, x, 1.0), rows)
