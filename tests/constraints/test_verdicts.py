"""Constrained solves against closed forms, in any units; and each way in which they can fail."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtr
from jaxtr import Constraint, Status
from tests.studies.test_export import assert_fit_for_accelerators, exported

POWERS = st.integers(-8, 8).map(lambda power: np.float64(10.0**power))


def on_simplex(point):
    """The projection, by sorting, and the multiplier of its sum."""
    ordered = np.sort(point)[::-1]
    shift = np.max((np.cumsum(ordered) - 1) / np.arange(1, point.size + 1))
    return np.maximum(point - shift, 0), -shift


@given(st.integers(0, 2**16), POWERS, POWERS, POWERS, POWERS)
def test_a_projection_in_any_units(seed, of_f, of_x, of_sum, of_signs):
    rng = np.random.default_rng(seed)
    point, start = rng.normal(0, 1, (2, 5))
    result = jaxtr.minimize(
        lambda x: of_f * jnp.sum((x / of_x - point) ** 2) / 2,
        of_x * start,
        constraints={
            "sum": Constraint(lambda x: of_sum * jnp.sum(x / of_x), of_sum, of_sum),
            "signs": Constraint(lambda x: of_signs * x / of_x, lower=0),
        },
    )
    x, multiplier = on_simplex(point)
    assert result.success, result.message
    np.testing.assert_allclose(result.x / of_x, x, atol=1e-10)
    np.testing.assert_allclose(result.multipliers["sum"] * of_sum / of_f, multiplier, atol=1e-7)
    pressure = result.multipliers["signs"] * of_signs / of_f
    np.testing.assert_allclose(pressure, x - point - multiplier, atol=1e-7)
    assert (pressure[x > 0] == 0).all()


def cubic(x, k, *_):
    return k[0] * x[0] + k[1] * x[1] + k[2] * x[0] ** 2 + k[3] * x[1] ** 2 + k[4] * x[0] ** 3


def solve(f, rows, lower, upper, start, dtype=np.float64, **options):
    """f and two constraints are cubics in two variables, so that all cases share one program."""
    both = Constraint(lambda x, _, rows: jax.vmap(cubic, (None, 0))(x, rows), lower, upper)
    return jaxtr.minimize(cubic, dtype(start), (dtype(f), dtype(rows)), constraints=both, **options)


X, Y, XX, YY, XXX = np.eye(5)
CIRCLE, INF, HALF = XX + YY, np.inf, 0.5**0.5
SOLVABLE = {
    "far start": (X + Y, [CIRCLE, X], [1, -INF], [1, INF], [1e4, 3e3], [-HALF, -HALF]),
    "no normal at the start": (X + Y, [CIRCLE, X], [1, -INF], [1, INF], [0, 0], [-HALF, -HALF]),
    "start at the maximum": (X, [CIRCLE, X], [1, -INF], [1, INF], [1, 0], [-1, 0]),
    "redundant": (CIRCLE, [X + Y, 3 * (X + Y)], [1, 3], [1, 3], [5, -2], [0.5, 0.5]),
    "unbounded off the set": (YY - XXX, [X, Y], [1, -INF], [1, INF], [30, 1], [1, 0]),
    "concave off the set": (YY - 1e3 * XX, [X, Y], [0, -INF], [0, INF], [0, 1], [0, 0]),
    "none active": (CIRCLE - X, [CIRCLE, Y], [-INF, -1], [4, 1], [3, 3], [0.5, 0]),
    "active with no pull": (CIRCLE - 2 * X, [X, Y], [1, 0], [INF, INF], [3, 3], [1, 0]),
    "far solution": (CIRCLE, [X + Y, X], [2e6, -INF], [INF, INF], [0, 0], [1e6, 1e6]),
    "no objective": (0 * X, [CIRCLE, X - Y], [1, 0], [1, 0], [2, 1], [HALF, HALF]),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 2e-5)])
@pytest.mark.parametrize("name", SOLVABLE)
def test_it_is_solved(name, dtype, tolerance):
    *problem, x = SOLVABLE[name]
    result = solve(*problem, dtype)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, x, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(result.fun, cubic(np.array(x), problem[0]), 1e-4, 1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("rows", "lower", "upper", "named"),
    [
        ([CIRCLE, X], [-INF, -9], [-1, 9], "Violated: constraints[0]."),
        ([CIRCLE, X], [-INF, 2], [1, INF], "Violated: constraints."),
        ([X, X], [1, 1.01], [1, 1.01], "Violated: constraints."),
    ],
)
def test_an_infeasible_problem_ends_soon(rows, lower, upper, named, dtype):
    result = solve(CIRCLE + Y, rows, lower, upper, [3, 1], dtype)
    assert result.status == Status.INFEASIBLE and named in result.message, result.message
    assert result.violation > 0.004 and result.nfev + result.nhev < 1000


def test_no_success_without_a_minimum():
    result = solve(X, [X - Y, X], [0, -INF], [0, INF], [1, 2])
    assert result.status == Status.UNBOUNDED


def test_limits_hold_and_never_give_a_false_success():
    *problem, _ = SOLVABLE["no normal at the start"]
    whole = solve(*problem)
    for most in range(1, int(whole.nfev + whole.nhev), 3):
        cut = solve(*problem, max_evaluations=most)
        assert not cut.success and cut.nfev + cut.nhev <= max(most, 3)


def test_a_constraint_that_only_touches_the_minimum_is_not_taken_for_noise():
    """Its one-sided penalty makes the gradient jagged, and f cancels to zero there."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        a, x = rng.normal(0, 30, (6, 4)), rng.integers(-4, 5, 4).astype(float)
        matrix, pull = a.T @ a, a.T @ a @ x
        result = jaxtr.minimize(
            lambda x, matrix, pull, constant: x @ matrix @ x - 2 * pull @ x + constant,
            np.ones(4) / 2,
            (matrix, pull, pull @ x),
            constraints=Constraint(lambda x, *_: x.sum(), upper=x.sum()),
        )
        assert result.success, result.message
        np.testing.assert_allclose(result.x, x, atol=1e-8)


def test_a_study_heeds_feasibility():
    """x⁴ − 2x² + x/2 ≤ −1 only near −1. Near 1 f is lower, and the violation has a dip."""
    well = Constraint(lambda x: x**4 - 2 * x**2 + x / 2, upper=-1)
    study = jaxtr.multistart(lambda x: (x - 3) ** 2 / 100, [1.0, -1.2, -1], constraints=well)
    edge = max(root.real for root in np.roots([1, 0, -2, 0.5, 1]) if not root.imag)
    assert study.results.status.tolist() == [Status.INFEASIBLE, 0, 0]
    assert study.best.x == pytest.approx(edge) and [m.count for m in study.minima()] == [2]
    assert study.table()["violation"][0] > 0.4 and "constraints" in study.results.message
    unfinished = dataclasses.replace(study.results, status=study.results.status.at[1:].set(1))
    assert jaxtr.Study(unfinished, study.starts).best.x == pytest.approx(edge)


def test_hooks_see_the_users_own_value_and_aux():
    seen = []
    result = jaxtr.least_squares(
        lambda x: (x - 3, {"twice": 2 * x}),
        np.zeros(2),
        has_aux=True,
        method="lbfgs",
        constraints=Constraint(jnp.sum, upper=2),
        stop=lambda state: state.aux["twice"][0] > 1.9,
        callback=seen.append,
    )
    assert result.success and result.violation < 1e-10
    np.testing.assert_allclose([result.aux["twice"], result.grad], [2 * result.x, result.x - 3])
    np.testing.assert_allclose([s.value for s in seen], [np.sum((s.x - 3) ** 2) / 2 for s in seen])


def test_a_trajectory_whose_violations_trade_off():
    def final_state(torques):
        def step(state, torque):
            speed = state[1] + 0.1 * (torque - jnp.sin(state[0]))
            return jnp.stack([state[0] + 0.1 * speed, speed]), None

        return jax.lax.scan(step, jnp.zeros(2, torques.dtype), torques)[0]

    upright, start = np.array([np.pi, 0]), np.zeros(30, np.float32)
    end = Constraint(final_state, upright, upright)
    found = jaxtr.minimize(lambda u: u @ u, start, constraints=end)
    jacobian = jax.jacrev(final_state)(found.x)
    assert found.success and found.violation < 1e-4
    np.testing.assert_allclose(2 * found.x, found.multipliers @ jacobian, atol=1e-3)


def test_a_long_chain_is_solved_by_its_band():
    links = 501

    def lengths(joints):
        chain = jnp.concatenate([jnp.zeros((1, 2)), joints, jnp.array([[0.6 * links, 0]])])
        return jnp.sum(jnp.diff(chain, axis=0) ** 2, axis=1)

    along = np.arange(1, links) / links
    start = links * np.stack([0.6 * along, 1.2 * along * (along - 1)], axis=1)
    rigid = Constraint(lengths, 1, 1)
    result = jaxtr.minimize(lambda joints: joints[:, 1].sum(), start, constraints=rigid)
    assert result.success and result.nfev + result.nhev <= 5000 and result.violation < 1e-8
    # Each joint bears one weight, so the slope rises by the same amount from link to link.
    steps = np.diff(result.x, axis=0)
    rises = np.diff(steps[:, 1] / steps[:, 0])
    np.testing.assert_allclose(rises, rises.mean(), rtol=1e-6)


def test_derivatives_by_the_objective_the_constraint_and_its_side():
    """The least of a·x on the ball k‖x‖² ≤ b, which is inactive in no member of the batch."""

    def solved(p):
        ball = Constraint(lambda x: p[2] * x @ x, upper=p[3])
        found = jaxtr.minimize(lambda x: p[:2] @ x, jnp.ones(2), constraints=ball)
        return jnp.append(found.x, jnp.stack([found.fun, found.multipliers]))

    def exact(p):
        size, radius = jnp.linalg.norm(p[:2]), jnp.sqrt(p[3] / p[2])
        least = -size * radius
        return jnp.append(-p[:2] * radius / size, jnp.stack([least, least / (2 * p[3])]))

    batch = np.array([[3.0, 4, 2, 5], [-1e3, 2e3, 1e-2, 3]])

    def orders(function):
        return jax.jit(jax.vmap(lambda p: (jax.jacrev(function)(p), jax.hessian(function)(p))))

    for found, wanted in zip(orders(solved)(batch), orders(exact)(batch), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (Constraint(jnp.sum, 2, 1), "lower side of constraints lies above"),
        ([Constraint(jnp.sin, np.zeros(3))], r"sides of constraints\[0\] do not fit"),
        ({"a": Constraint(lambda x: x > 0, 0)}, r"constraints\['a'\] must return real numbers"),
        (Constraint(lambda x: np.linalg.norm(x), 1), "jax.numpy"),
        (Constraint(jnp.sum), "no side"),
        ([jnp.sum], "must be a jaxtr.Constraint"),
        ({"type": "eq"}, "needs a function"),
    ],
)
def test_bad_input_is_named(constraints, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxtr.minimize(lambda x: x @ x, np.ones(2), constraints=constraints)


def test_a_constrained_solve_exports_for_accelerators():
    circle = Constraint(lambda x: jnp.sum(x * x), 1, 1)
    assert_fit_for_accelerators(
        exported(lambda x: jaxtr.minimize(jnp.sum, x, constraints=circle), 3)
    )


def test_runs_by_hand_refuse_constraints():
    for call in (jaxtr.init, jaxtr.step, jaxtr.run):
        with pytest.raises(TypeError, match="Only minimize"):
            call(jnp.sum, np.ones(2), constraints=[])
    with pytest.raises(TypeError, match="Only minimize"):
        jaxtr.as_optax(constraints=[])
