"""The acceptance rules, led through scripted trials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtr import parts
from tests.parts.building import iterate, joined, split, started, trial_between

START = iterate([-1.0, 0.0], value=10.0)
STEP = np.array([2.0, 0.0])  # Its slope is −2.


@jax.jit
def proposed(rule, state):
    def solve(wanted):
        vector = split(jnp.where(wanted, STEP, jnp.nan))
        return parts.Step(vector, jnp.array(2.0), jnp.array(-2.0), jnp.array(1.0))

    return rule.propose(state, solve)


@jax.jit
def judged(rule, state, trial):
    return rule.judge(state, trial)


class Search:
    """Plays the loop's role at START, answering each proposal with a scripted value."""

    def __init__(self, rule):
        self.rule, self.state = rule, started(rule, START)

    def next_point(self):
        return joined(proposed(self.rule, self.state).vector)

    def answer(self, value, grad=(1.0, 1.0), **fields):
        trial = trial_between(START, iterate(grad, self.next_point(), value), **fields)
        verdict, self.state = judged(self.rule, self.state, trial)
        self.verdict = verdict
        return "accepted" if verdict.accepted else "rejected" if verdict.concluded else "goes on"


@pytest.mark.parametrize(
    ("ratio", "value", "expected"),
    [(0.25, 9.0, "accepted"), (0.24, 9.0, "rejected"), (1, 13, "accepted"), (1, 13.1, "rejected")],
)
def test_ratio_test(ratio, value, expected):
    assert Search(parts.RatioTest(0.25, max_rise=3.0)).answer(value, ratio=float(ratio)) == expected


def test_backtracking_leaves_a_successful_step_alone():
    search = Search(parts.Backtracking())
    assert search.answer(11.0, ratio=0.25) == "accepted"
    assert search.verdict.successful


def test_backtracking_takes_a_failed_step_that_meets_the_armijo_condition():
    search = Search(parts.Backtracking(armijo=0.1))
    assert search.answer(9.8, ratio=0.2) == "accepted"
    assert not search.verdict.successful


def test_backtracking_halves_until_f_falls_below_the_iterate_not_the_reference():
    search = Search(parts.Backtracking(armijo=0.1))
    for fraction, value, ratio in [(1, np.nan, -np.inf), (0.5, 9.91, 1.0), (0.25, 9.96, 1.0)]:
        assert_allclose(search.next_point(), fraction * STEP)
        assert search.answer(value, ratio=ratio, reference=20.0) == "goes on"
    assert search.answer(9.97) == "accepted"  # 10 − 0.1·2/8 = 9.975.
    assert (search.verdict.successful, search.verdict.length) == (False, 2.0)
    assert_allclose(search.next_point(), STEP)


def test_backtracking_gives_up_at_machine_precision():
    search = Search(parts.Backtracking())
    answers = [search.answer(11.0, ratio=-1.0) for _ in range(54)]
    assert answers == ["goes on"] * 53 + ["rejected"]


@jax.jit
def offered(gradient_filter, state, at, eligible):
    return gradient_filter.offer(state, at, eligible)


@pytest.mark.parametrize(
    ("grads", "verdicts", "sizes"),
    [
        # The margins are 0.1‖h‖/√2 and 0.5‖g‖/√2, so after (3, 4) the bounds are 3.354 and 4.354.
        ([(3, 4), (3, 4), (-3, -4)], [True, False, False], [1, 1, 1]),
        ([(3, 4), (0, 9.4)], [True, True], [1, 2]),  # 0 + 3.323.
        ([(3, 4), (0, 9.6)], [True, False], [1, 1]),  # 0 + 3.394.
        ([(4, 0), (0, 0.5), (0.2, 0)], [True, True, True], [1, 2, 2]),  # The last replaces (4, 0).
        ([(4, 0), (0, 4), (3.5, 0)], [True, True, False], [1, 2, 2]),  # It must beat each entry.
        ([(4, 0), (0, 4), (1, 1)], [True, True, False], [1, 2, 2]),  # Acceptable, but no room.
        ([(4, 0), (0, 4), (0.1, 0.1)], [True, True, True], [1, 2, 1]),  # It deletes both.
    ],
)
def test_filter_by_hand(grads, verdicts, sizes):
    gradient_filter = parts.Filter(capacity=2)
    state = started(gradient_filter, START.x)
    for grad, verdict, size in zip(grads, verdicts, sizes, strict=True):
        assert not offered(gradient_filter, state, iterate(grad), False)[0]
        accepted, state = offered(gradient_filter, state, iterate(grad), True)
        assert (bool(accepted), int(np.sum(state.used))) == (verdict, size)


def primed_search():
    """A search whose filter holds so small a gradient that it refuses ordinary ones."""
    search = Search(parts.FilterSearch(points=3, decrease=0.5, armijo=0.1))
    assert search.answer(10.0, grad=(1e-3, 1e-3)) == "accepted"
    return search


def counts(search):
    return {name: int(count) for name, count in search.state.tally._asdict().items() if count}


def test_filter_search_rejects_a_poor_ratio_outright():
    search = Search(parts.FilterSearch(points=3))
    assert search.answer(0.0, grad=(0.0, 0.0), ratio=0.09) == "rejected"
    assert counts(search) == {"gradients_used": 1}


def test_the_filter_takes_no_point_above_the_first_value():
    assert Search(parts.FilterSearch(points=3)).answer(10.1) == "goes on"


def test_the_decrease_test_takes_what_the_filter_refuses():
    search = primed_search()
    assert search.answer(11.0, reference=12.0) == "accepted"  # 12 − 0.5·2.
    assert counts(search) == {"by_filter": 1, "by_decrease": 1, "gradients_used": 3}


def test_barzilai_borwein_points_by_hand():
    search = primed_search()
    assert search.answer(9.1, grad=(1.0, 2.0), ratio=0.3) == "goes on"
    assert_allclose(search.next_point(), [1.5, -1])  # α = 4/8.
    # The farthest point is still z_1, so the bound is still 9.
    assert search.answer(9.05, grad=(3.0, 4.0)) == "goes on"
    assert_allclose(search.next_point(), [1.5, -1] - 1.25**0.5 / 5 * np.array([3, 4]))  # sᵀy < 0.
    assert search.answer(8.9) == "accepted"
    assert (search.verdict.ratio, search.verdict.length) == (0.3, 2.0)
    assert counts(search)["at_bb_point"] == 1
    assert_allclose(search.next_point(), STEP)


@pytest.mark.parametrize("values", [[11.0, 11.0, 11.0], [11.0, np.nan]])
def test_the_line_search_follows_the_last_or_a_non_finite_point(values):
    search = primed_search()
    assert {search.answer(value, reference=10.5) for value in values} == {"goes on"}
    for fraction, value, expected in [(1, 11.0, "goes on"), (0.5, 10.39, "accepted")]:
        assert_allclose(search.next_point(), fraction * STEP)
        assert search.answer(value, reference=10.5) == expected
    assert counts(search)["by_line_search"] == counts(search)["repeats"] == 1
