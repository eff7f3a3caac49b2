import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr.report import performance_profile


def test_profile_worked_by_hand():
    profiles = performance_profile({"a": [10, 30, None, 5], "b": [20, 10, 70, 5]})
    np.testing.assert_array_equal(profiles["a"].ratios, [1, 3, np.inf, 1])
    np.testing.assert_array_equal(profiles["b"].ratios, [2, 1, 1, 1])
    assert (profiles["a"].share_best, profiles["a"].share_solved) == (0.5, 0.75)
    assert (profiles["b"].share_best, profiles["b"].share_solved) == (0.75, 1.0)
    shares = profiles["a"].share_within([0.5, 1, 2.9, 3, np.inf])
    np.testing.assert_array_equal(shares, [0, 0.5, 0.5, 0.75, 0.75])


@pytest.mark.parametrize("failure", [None, np.nan, np.inf])
def test_problem_that_nobody_solves_stays_in_the_total(failure):
    profile = performance_profile({"a": [1, failure], "b": [2, failure]})["a"]
    assert profile.share_best == profile.share_solved == profile.share_within(np.inf) == 0.5


def test_zero_costs_tie_and_a_positive_cost_beside_them_is_still_solved():
    profiles = performance_profile({"a": [0, -0.0], "b": jnp.array([0, 3])})
    np.testing.assert_array_equal(profiles["a"].ratios, [1, 1])
    np.testing.assert_array_equal(profiles["b"].ratios, [1, np.inf])
    assert profiles["b"].share_solved == 1


@pytest.mark.parametrize(
    ("costs", "error", "message"),
    [
        ([[1, 2]], TypeError, "must map"),
        ({}, ValueError, "at least one method"),
        ({"a": []}, ValueError, "non-empty"),
        ({"a": 3}, ValueError, "sequence"),
        ({"a": [[1, 2]]}, ValueError, "flat"),
        ({"a": ["failed"]}, ValueError, "numbers or None"),
        ({"a": [1, 2], "b": [1]}, ValueError, "one cost per problem"),
        ({"a": [None, -1]}, ValueError, "include -1.0"),
    ],
)
def test_misuse_names_the_cause(costs, error, message):
    with pytest.raises(error, match=message):
        performance_profile(costs)
