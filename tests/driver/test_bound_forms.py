"""The ways of writing `bounds`, and what each means."""

import collections
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxtr
from jaxtr.driver.reading import inputs
from jaxtr.driver.reading.bounds import operand

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INF = np.inf
TWO, THREE = np.zeros(2), np.zeros(3)
NAMED = {"b": 0.0, "a": TWO, "deep": {"u": 0.0, "v": 0.0}, "label": "text"}
Point = collections.namedtuple("Point", "y x")


def intervals(bounds, x0):
    """The (min, max) of each number of x0, in JAX's order."""
    x0 = inputs.parameters(x0)
    lower, upper = (
        np.concatenate([np.broadcast_to(b, x.shape).ravel() for b, x in leaves])
        for leaves in (zip(side, jax.tree.leaves(x0), strict=True) for side in operand(bounds, x0))
    )
    return list(zip(lower.tolist(), upper.tolist(), strict=True))


@st.composite
def pair_lists(draw, sizes):
    ends = st.lists(st.integers(-9, 9), min_size=2, max_size=2).map(sorted)
    rows = draw(sizes.flatmap(lambda n: st.lists(ends, min_size=n, max_size=n)))
    return [tuple(draw(st.sampled_from([end, end, None])) for end in row) for row in rows]


@given(pair_lists(st.sampled_from([1, 3, 4, 7])))
def test_pairs_in_any_container_mean_what_they_mean_to_scipy(pairs):
    ends = scipy.optimize._constraints.old_bound_to_new(pairs)
    expected, x0 = list(zip(*ends, strict=True)), np.zeros(len(pairs))
    forms = [
        pairs,
        tuple(pairs),
        [list(pair) for pair in pairs],
        tuple(list(pair) for pair in pairs),
        iter(pairs),
        np.array(pairs, object),
        np.array(expected),
        jnp.array(expected),
        list(np.array(expected)),
        np.array(expected).T,
        scipy.optimize.Bounds(*ends),
    ]
    for form in forms:
        assert intervals(form, x0) == expected
    assert intervals(pairs, tuple(x0)) == expected


@given(pair_lists(st.just(2)))
def test_a_list_of_two_tuples_is_always_pairs(pairs):
    ends = scipy.optimize._constraints.old_bound_to_new(pairs)
    assert intervals(pairs, TWO) == list(zip(*ends, strict=True))


@pytest.mark.parametrize(
    ("bounds", "x0", "expected"),
    [
        ([(0, 1)], 0.0, [(0, 1)]),
        ([(0, None)], THREE, [(0, INF)] * 3),
        ([(0, 1), (2, 3), (4, 5), (6, 7)], np.zeros((2, 2)), [(0, 1), (2, 3), (4, 5), (6, 7)]),
        ([(0, 1), (2, 3), (4, 5)], (TWO, 0.0), [(0, 1), (2, 3), (4, 5)]),
        ([(0, 1), (2, 3)], Point(0.0, 0.0), [(0, 1), (2, 3)]),
        ([(0, 1), (2, 3)], {"only": TWO}, [(0, 1), (2, 3)]),
        ([(0, 1, 2), (3, 4, 5)], THREE, [(0, 3), (1, 4), (2, 5)]),
        (([0, 1, 2], 5), (0.0, 0.0, 0.0), [(0, 5), (1, 5), (2, 5)]),
        (np.array([0, 1]), THREE, [(0, 1)] * 3),
        # Tables of 2 × 2 that have one reading.
        ((np.array([0, 1]), np.array([2, 5])), TWO, [(0, 2), (1, 5)]),
        ([jnp.array([0, 1]), jnp.array([2, 5])], TWO, [(0, 2), (1, 5)]),
        (scipy.optimize.Bounds([0, 1], [2, 5]), TWO, [(0, 2), (1, 5)]),
        (([0, 0], [1, 1]), TWO, [(0, 1), (0, 1)]),
        (((1, 0), (2, 5)), TWO, [(1, 2), (0, 5)]),
        (((0, 1), (1, 5)), TWO, [(0, 1), (1, 5)]),
        (((0, 9), (2, 5)), TWO, [(0, 9), (2, 5)]),
        ([[0, INF], [0, INF]], TWO, [(0, INF), (0, INF)]),
        (np.array([[0, 9], [2, 5]]), TWO, [(0, 9), (2, 5)]),
        (np.array([[1, 0], [2, 5]]), TWO, [(1, 2), (0, 5)]),
        (((0, 1), (2, 5)), np.zeros((2, 1)), [(0, 1), (2, 5)]),
        (((0, 1), (2, 5)), np.zeros((2, 2)), [(0, 2), (1, 5)] * 2),
    ],
)
def test_an_input_with_one_reading_is_taken_in_silence(bounds, x0, expected):
    assert intervals(bounds, x0) == expected


@pytest.mark.parametrize("x0", [TWO, (0.0, 0.0)])
@pytest.mark.parametrize("outer", [tuple, list])
def test_two_readings_give_sides_and_a_warning_whose_remedies_work(x0, outer):
    for rows in [([0, 1], [2, 5])] + [((0, 1), (2, 5))] * (outer is tuple):
        with pytest.warns(UserWarning, match=r"\(lower, upper\).*\(min, max\) pairs") as caught:
            assert intervals(outer(rows), x0) == [(0, 2), (1, 5)]
    message = str(caught[0].message)
    assert "(np.array([0, 1]), np.array([2, 5]))" in message and "[(0, 1), (2, 5)]" in message
    assert intervals((np.array([0, 1]), np.array([2, 5])), x0) == [(0, 2), (1, 5)]
    assert intervals([(0, 1), (2, 5)], x0) == [(0, 1), (2, 5)]


@pytest.mark.parametrize("solve", [jaxtr.minimize, jaxtr.least_squares, jaxtr.multistart])
def test_the_warning_points_at_the_call(solve):
    x0 = np.zeros((3, 2)) if solve is jaxtr.multistart else TWO
    with pytest.warns(UserWarning, match="two readings") as caught:
        jax.eval_shape(lambda: solve(jnp.sum, x0, bounds=((0, 1), (2, 5))) and None)
    assert [warning.filename for warning in caught] == [__file__]


def test_traced_pairs():
    lower, upper = jax.jit(lambda a: operand([(0, a), (a, None), (None, 7)], THREE))(np.float32(2))
    np.testing.assert_array_equal([*lower, *upper], [[0, 2, -INF], [2, INF, 7]])
    with pytest.warns(UserWarning, match="two readings"):
        jax.eval_shape(lambda a: operand(((0, a), (2, 5)), TWO), 1.0)


FREE = (-INF, INF)


@pytest.mark.parametrize(
    ("bounds", "x0", "expected"),
    [
        (({"a": 0}, None), NAMED, [(0, INF), (0, INF), FREE, FREE, FREE]),
        (({"deep": {"v": 0}}, {"b": 3}), NAMED, [FREE, FREE, (-INF, 3), FREE, (0, INF)]),
        (({}, {"deep": 1}), NAMED, [FREE, FREE, FREE, (-INF, 1), (-INF, 1)]),
        ({"b": (0, 1), "deep": {"u": (None, 2)}}, NAMED, [FREE, FREE, (0, 1), (-INF, 2), FREE]),
        ({"a": [(0, 1), (2, 5)]}, NAMED, [(0, 1), (2, 5), FREE, FREE, FREE]),
        ((({"q": 0}, None), None), ({"p": 0.0, "q": 0.0}, 0.0), [FREE, (0, INF), FREE]),
        (({"x": 0}, types.MappingProxyType({"y": 1})), Point(0.0, 0.0), [(-INF, 1), (0, INF)]),
        (({"q": 0}, None), collections.OrderedDict(q=0.0, p=0.0), [(0, INF), FREE]),
    ],
)
def test_keys_that_are_left_out_are_free(bounds, x0, expected):
    assert intervals(bounds, x0) == expected


@pytest.mark.parametrize(
    ("bounds", "x0", "message"),
    [
        (
            ({"c": 0}, None),
            NAMED,
            "x0: it has no key 'c'. Its keys are ['a', 'b', 'deep', 'label']",
        ),
        ((None, {"deep": {"u": 1, "w": 1}}), NAMED, "x0['deep']: it has no key 'w'"),
        ({"c": (0, 1)}, NAMED, "no key 'c'"),
        ({"b": 0}, NAMED, "bounds for x0['b'] must be a tuple (lower, upper)"),
        ({"b": (0, 1)}, TWO, "they are a dict, and it is an array"),
        (({"a": THREE}, None), NAMED, "x0['a']: give a number, or an array of shape (2,)"),
        ([(0, 1), (2, 5)], {"b": 0.0, "a": 0.0}, "its variables have names"),
        ([(0, 1), (2, 5)], THREE, "2 (min, max) pairs for 3 variables"),
        ([(0, 1), (2, 5)], (TWO, TWO), "2 (min, max) pairs for 4 variables"),
        ([(0, 1)] * 4, THREE, "4 (min, max) pairs for 3 variables"),
        ([(0, 1), (2, 5), (0,)], THREE, "a list of (min, max) pairs"),
        ([], THREE, "a list of (min, max) pairs"),
        (np.array([[0, 1], [2, 5]]), TWO, "two readings"),
        ([(1, 0), (2, 5)], TWO, "lower bound lies above"),
        (([0, 3], [1, 2]), TWO, "lower bound lies above"),
        (((1, 1), (0, 0)), TWO, "lower bound lies above"),
        ([(0, 1), (2, np.nan), (0, 1)], THREE, "NaN"),
    ],
)
def test_bad_forms_are_refused(bounds, x0, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        intervals(bounds, x0)


def test_a_solve_with_pairs_for_one_key_and_a_free_complex_leaf():
    def fun(p):
        return jnp.sum((p["a"] - 1.5) ** 2) + jnp.sum(jnp.abs(p["z"] - (1 + 2j)) ** 2)

    x0 = {"a": THREE, "z": np.zeros(3, complex)}
    result = jaxtr.minimize(fun, x0, bounds={"a": [(0, 1), (2, 5), (0, None)]})
    assert result.success
    np.testing.assert_allclose(result.x["a"], [1, 2, 1.5], rtol=1e-7)
    np.testing.assert_allclose(result.x["z"], 1 + 2j, rtol=1e-7)
    with pytest.raises(TypeError, match="Complex variables cannot be bounded"):
        jaxtr.minimize(fun, x0, bounds=(0, None))
