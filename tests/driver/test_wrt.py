"""Holding some of the variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st

import jaxtr
from jaxtr import methods
from jaxtr.driver.reading import variables
from tests.driver.calls import QUICK, compilations
from tests.helpers import spd_matrix

MATRIX = spd_matrix(np.random.default_rng(0), 4, 5.0)
X0 = {"a": np.array([0.5, 2.0, -1.0]), "b": 3.0}
WRT = {"a": [True, False, True], "b": False}
FREE = np.array([True, False, True, False])


def flat(x):
    return jnp.append(x["a"], x["b"])


def bowl(x):
    return (flat(x) - 1) @ MATRIX @ (flat(x) - 1) / 2


def solution(x0, free=FREE):
    x = np.array(flat(x0))
    x[free] = 1 - np.linalg.solve(MATRIX[free][:, free], MATRIX[free][:, ~free] @ (x[~free] - 1))
    return x


def test_held_variables_come_back_unchanged_and_watchers_see_them():
    seen = []
    result = jaxtr.minimize(bowl, X0, wrt=WRT, callback=seen.append)
    assert result.success and result.x["a"][1] == 2 and result.x["b"] == 3
    np.testing.assert_allclose(flat(result.x), solution(X0))
    assert not flat(result.grad)[~FREE].any()
    assert not flat(result.flat).any()
    assert seen[0].x["b"] == 3 and seen[0].grad["a"].shape == (3,)


def test_a_flat_variable_is_named_by_its_place_in_the_whole_of_x():
    with pytest.warns(RuntimeWarning, match=r"flat in x\['a'\]\[2\]:") as caught:
        result = jaxtr.least_squares(lambda x: x["a"][0] - x["b"], X0, wrt=WRT)
    assert flat(result.flat).tolist() == [False, False, True, False]
    assert [warning.filename for warning in caught] == [__file__]


def test_a_profile_compiles_once_whichever_entry_is_held():
    for index, value in enumerate([0.0, 1.5, 4.0]):
        x0, free = {"a": np.full(3, value), "b": value}, np.arange(4) % 3 != index
        free[3] = False
        with compilations() as compiled:
            result = jaxtr.minimize(bowl, x0, wrt={"a": free[:3], "b": False}, **QUICK)
        assert index == 0 or not compiled
        np.testing.assert_allclose(flat(result.x), solution(x0, free), atol=1e-8)


def test_bounds_stop_and_a_preconditioner_see_the_whole_of_x():
    free = np.array([True, False, False, False])
    expected = solution({"a": np.array([0.0, 2.0, 5.0]), "b": 3.0}, free)
    result = jaxtr.minimize(
        bowl,
        X0,
        wrt=WRT,
        method=methods.newton_cg(preconditioner=lambda x, v: {"a": v["a"] / x["b"], "b": v["b"]}),
        bounds=({"a": np.array([-9, 7, 5]), "b": 7}, None),  # They do not move what is held.
        stop=lambda state: (state.x["b"] == 3) & (jnp.abs(state.grad["a"][0]) < 1e-9),
    )
    assert result.success
    np.testing.assert_allclose(flat(result.x), expected)


def test_derivatives_by_held_values_even_with_a_traced_mask():
    def solve(x0, mask):
        return flat(jaxtr.minimize(bowl, x0, wrt={"a": mask, "b": False}, **QUICK).x)

    expected = np.diag(~FREE).astype(float)
    expected[np.ix_(FREE, ~FREE)] = -np.linalg.solve(MATRIX[FREE][:, FREE], MATRIX[FREE][:, ~FREE])
    concrete, traced = jax.jit(
        lambda x0, mask: [jax.jacrev(solve)(x0, m) for m in (FREE[:3], mask)]
    )(X0, FREE[:3])
    for found in (concrete, traced):
        np.testing.assert_allclose(np.column_stack([found["a"], found["b"]]), expected, atol=1e-8)


def test_by_hand():
    state = jaxtr.step(bowl, jaxtr.init(bowl, X0, wrt=WRT, **QUICK), wrt=WRT, **QUICK)
    assert state.nfev == 2  # The step was not taken for a change of the data.
    state = jaxtr.run(bowl, state, wrt=WRT, **QUICK)
    np.testing.assert_allclose(flat(state.x), solution(X0), atol=1e-8)
    with pytest.raises(ValueError, match="same method, has_aux and wrt"):
        jaxtr.step(bowl, state, **QUICK)


def test_each_start_holds_its_own_values():
    starts = {"a": np.arange(6.0).reshape(2, 3), "b": [1.0, 5.0]}
    results = jaxtr.multistart(bowl, starts, wrt=WRT, **QUICK).results
    for row in range(2):
        start = {name: starts[name][row] for name in starts}
        found = flat(jax.tree.map(lambda leaf, row=row: leaf[row], results.x))
        np.testing.assert_allclose(found, solution(start), atol=1e-8)


def test_held_variables_count_as_known():
    expected = np.zeros((4, 4))
    expected[np.ix_(FREE, FREE)] = np.linalg.inv(MATRIX[FREE][:, FREE])
    np.testing.assert_allclose(jaxtr.covariance(bowl, X0, wrt=WRT, likelihood=True), expected)
    np.testing.assert_allclose(jaxtr.hessian(bowl, X0, wrt=WRT), MATRIX * np.outer(FREE, FREE))
    root = np.linalg.cholesky(MATRIX)
    errors = jaxtr.standard_errors(lambda x: flat(x) @ root, X0, wrt=WRT, absolute_sigma=True)
    np.testing.assert_allclose(flat(errors), np.sqrt(np.diag(expected)))


class Network(nnx.Module):
    def __init__(self, rngs):
        self.norm = nnx.BatchNorm(1, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.head = nnx.Linear(1, 1, rngs=rngs)

    def __call__(self, inputs):
        return self.head(self.dropout(self.norm(inputs)))


def network_loss(model):
    inputs = jnp.linspace(1, 2, 16, dtype=jnp.float32)[:, None]
    return jnp.mean((model(inputs) - 3 * inputs) ** 2)


@pytest.mark.parametrize(
    ("wrt", "moving"),
    [
        (None, {"norm.bias", "norm.scale", "head.bias", "head.kernel"}),
        (nnx.All(nnx.Param, nnx.PathContains("head")), {"head.bias", "head.kernel"}),
    ],
)
def test_only_the_parameters_of_an_nnx_module_move(wrt, moving):
    def contents(model):
        state = nnx.to_flat_state(nnx.state(model, nnx.Not(nnx.RngKey)))
        return {".".join(path): np.asarray(variable[...]) for path, variable in state}

    model = Network(nnx.Rngs(0))
    before = contents(model)
    result = jaxtr.minimize(network_loss, model, wrt=wrt, max_steps=20, **QUICK)
    after = contents(result.x)
    assert {name for name in before if (before[name] != after[name]).any()} == moving
    assert all(before[name].dtype == after[name].dtype for name in before)
    assert network_loss(result.x) == pytest.approx(float(result.fun), rel=1e-5, abs=1e-9)


def test_a_variable_that_layers_share_stays_tied():
    model = nnx.Dict(first=(shared := nnx.Param(jnp.zeros(()))), second=shared)
    result = jaxtr.minimize(lambda m: (m.first - 1) ** 2 + (m.second - 3) ** 2, model, **QUICK)
    assert result.x.first[...] == result.x.second[...] == pytest.approx(2)


def test_held_integers_stay_integers():
    x, _ = variables.read({"w": 1, "n": 3, "i": [0, 2]}, {"w": True, "n": False, "i": False})
    assert x["w"].dtype == float and x["n"].content == 3 and x["i"].dtype == int


@given(st.lists(st.booleans(), min_size=4, max_size=4).filter(any))
def test_what_is_merged_is_what_was_selected(flags):
    x, selection = variables.read(X0, {"a": flags[:3], "b": flags[3]})
    doubled = jax.tree.map(lambda leaf: 2 * leaf, selection.varied(x))
    assert sum(leaf.size for leaf in jax.tree.leaves(doubled)) == sum(flags)
    merged = selection.merged(doubled, selection.held(x))
    np.testing.assert_array_equal(flat(merged), np.where(flags, 2, 1) * np.append(X0["a"], 3))


@pytest.mark.parametrize(
    ("wrt", "message"),
    [
        (False, "holds every variable"),
        ({"a": True}, "Name every key"),
        ({"a": [True, False], "b": True}, r"shape \(2,\) where x0\['a'\] has shape \(3,\)"),
        ({"a": [0, 2], "b": True}, "must hold booleans"),
        ("a", "wrt.*True"),
        (["a"], "wrt.*True"),
    ],
)
def test_misuse_is_named(wrt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxtr.minimize(bowl, X0, wrt=wrt)
