"""Verdicts where f cancels, is noisy or has a kink, and at bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxtr
from jaxtr import Status

BOTH = pytest.mark.parametrize("dtype", [np.float64, np.float32])
COUNTS = np.random.default_rng(0).poisson(4, (200, 100)).astype(float)
EVERY_WAY = pytest.mark.parametrize(
    "way", ["plain", *(pytest.param(way, marks=pytest.mark.long) for way in ("vmap", "multistart"))]
)


def solve_each(way, fun, start, rows, residuals=False, **options):
    """A result for each row of data."""
    solve = jaxtr.least_squares if residuals else jaxtr.minimize
    if way == "plain":
        return [solve(fun, start, (row,), **options) for row in rows]
    if way == "vmap":
        ends = jax.vmap(lambda row: solve(fun, start, (row,), **options))(rows)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], ends) for i in range(len(rows))]
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * len(rows)), start)
    fun = jaxtr.sum_of_squares(fun) if residuals else fun
    return list(jaxtr.multistart(fun, starts, (rows,), args_axes=0, **options))


def underdispersed(counts):
    return counts[counts.var(1) < counts.mean(1)]


def negative_binomial(mean, alpha, y):
    r = 1 / alpha
    coefficient = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return -jnp.sum(coefficient + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))


def in_logs(p, y):
    return negative_binomial(jnp.exp(p["log_mean"]), jnp.exp(p["log_alpha"]), y)


def in_place(p, y):
    return negative_binomial(p[0], p[1], y)


@EVERY_WAY
@BOTH
def test_a_dispersion_that_runs_to_zero_is_no_success(way, dtype):
    start = {"log_mean": dtype(1), "log_alpha": dtype(0)}
    ends = solve_each(way, in_logs, start, underdispersed(COUNTS).astype(dtype))
    assert not any(end.success for end in ends)
    for end in ends:
        # In float32, noise can stop the run before α has gone far.
        is_early = dtype == np.float32 and end.status == Status.PRECISION_LIMIT
        assert is_early or "x['log_alpha'] may lie at its boundary" in end.message, end.message


def test_a_small_dispersion_is_found_though_its_gradient_rounds_to_zero():
    excess = COUNTS.var(1) / COUNTS.mean(1) - 1
    start = {"log_mean": 1.0, "log_alpha": 0.0}
    for end in solve_each("plain", in_logs, start, COUNTS[(excess > 0.01) & (excess < 0.1)]):
        assert end.success, end.message


@EVERY_WAY
def test_noise_beside_a_bound(way):
    samples = underdispersed(COUNTS[:60])
    ends = solve_each(way, in_place, np.array([3.0, 1]), samples, bounds=(1e-6, np.inf))
    for y, end in zip(samples, ends, strict=True):
        assert end.status in (Status.CONVERGED, Status.PRECISION_LIMIT), end.message
        np.testing.assert_allclose(end.x, [y.mean(), 1e-6], rtol=1e-5)
        assert "On a bound: x[1]." in end.message and "kink" not in end.message


@EVERY_WAY
def test_a_far_minimum_is_no_runaway(way):
    omega = (2 * np.pi * np.logspace(0, 5, 40)).astype(np.float32)

    def impedance(p):
        z = omega * p[0] * p[1]
        return jnp.concatenate([p[0] / (1 + z**2), -p[0] * z / (1 + z**2)])

    truth, start = np.float32([2e9, 3e-12]), np.float32([100, 1e-6])
    data = jnp.stack([impedance(truth)] * 2)
    for fit in solve_each(
        way, lambda p, z: impedance(p) - z, start, data, True, bounds=(0, np.inf)
    ):
        assert fit.success, fit.message
        np.testing.assert_allclose(fit.x, truth, rtol=1e-4)


def pendulum(torques, angle, cancels):
    def step(state, torque):
        angle, speed = state
        speed += 0.1 * (9.81 * jnp.sin(angle) + torque)
        angle += 0.1 * speed
        cost = jnp.where(cancels, 1 - jnp.cos(angle), 2 * jnp.sin(angle / 2) ** 2)
        return (angle, speed), cost + 0.01 * torque**2

    return jnp.sum(jax.lax.scan(step, (angle, 0 * angle), torques)[1])


def swing_cost(torques, row):
    return pendulum(torques, row[0], row[1] > 0)


@EVERY_WAY
def test_where_f_cancels_the_run_goes_on_by_the_gradient(way):
    angles = (1e-4, 1e-6, 1e-8)
    ends = solve_each(
        way, swing_cost, np.zeros(25), np.array([(a, 1) for a in angles]), method="lbfgs"
    )
    for angle, end in zip(angles, ends, strict=True):
        exact = jaxtr.minimize(swing_cost, np.zeros(25), (np.array([angle, 0]),), method="newton")
        assert end.success, end.message
        assert np.linalg.norm(end.x - exact.x) <= 1e-6 * np.linalg.norm(exact.x)


def test_rare_jumps_in_f_seldom_stop_a_run_or_draw_it_back():
    errors = []
    for angle in np.geomspace(1e-8, 1e-6, 60):
        end = jaxtr.minimize(swing_cost, np.zeros(25), (np.array([angle, 1]),), method="lbfgs")
        exact = jaxtr.minimize(swing_cost, np.zeros(25), (np.array([angle, 0]),), method="newton")
        if end.success:
            errors.append(np.linalg.norm(end.x - exact.x) / np.linalg.norm(exact.x))
    assert len(errors) >= 56  # Rounding decides which one or two end at the precision limit.
    assert max(errors) <= 1e-4


@pytest.mark.filterwarnings("ignore:The objective is flat")
@EVERY_WAY
@BOTH
def test_no_slope_at_one_point_alone(way, dtype):
    y = (((-np.log(np.random.default_rng(0).random((2, 200)))) ** -0.3 - 1) / 0.3).astype(dtype)

    def extreme_values(p, y):
        z, is_gumbel = (y - p[0]) / jnp.exp(p[1]), abs(p[2]) < 1e-8
        shape = jnp.where(is_gumbel, 1, p[2])
        reduced = jnp.where(is_gumbel, z, jnp.log1p(jnp.where(is_gumbel, 0, shape * z)) / shape)
        return jnp.sum(p[1] + (1 + jnp.where(is_gumbel, 0, shape)) * reduced + jnp.exp(-reduced))

    for end in solve_each(way, extreme_values, np.zeros(3, dtype), y):
        assert not end.success or end.flat[2] or abs(end.x[2] - 0.3) < 0.15


@EVERY_WAY
@BOTH
def test_a_lasso_at_its_first_knot_is_not_flat(way, dtype):
    rng = np.random.default_rng(0)
    a, y = rng.standard_normal((50, 6)).astype(dtype), rng.standard_normal(50).astype(dtype)
    penalty = np.abs(a.T @ y).max()

    def lasso(parts, y):
        return jnp.sum((a @ (parts[0] - parts[1]) - y) ** 2) / 2 + penalty * jnp.sum(parts)

    for start in (0, 1):
        start, both_signs = np.full((2, 6), start, dtype), np.stack([y, -y])
        for end in solve_each(way, lasso, start, both_signs, bounds=(0, np.inf)):
            assert end.success and not end.flat.any(), end.message
            np.testing.assert_allclose(end.x, 0, atol=1e-5)


@EVERY_WAY
@BOTH
def test_a_minimum_on_a_kink_does_not_blame_the_gradient(way, dtype):
    t, rng = np.linspace(0, 10, 80).astype(dtype), np.random.default_rng(0)

    def two_lines(p, y):
        return p[0] + p[1] * t + p[2] * jnp.maximum(t - p[3], 0) - y

    y = 1 + t / 2 - np.maximum(t - 5, 0) + rng.normal(0, 0.5, (40, 80))
    for fit in solve_each(way, two_lines, dtype([0, 0, -0.5, 4]), y.astype(dtype), True):
        assert fit.success or ("kink" in fit.message and "ftol" in fit.message), fit.message


@pytest.mark.standard_promotion
@pytest.mark.parametrize("tolerance", [1e-6, 1e-3])
def test_a_fit_through_an_adaptive_solver_ends_at_its_noise(tolerance):
    import diffrax

    times = np.linspace(0.5, 10, 20)

    def prey(rates, tolerance):
        def field(t, y, _):
            return jnp.stack([y[0] * (rates[0] - y[1]), y[1] * (y[0] - rates[1])])

        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 10.0, 0.1, jnp.array([2.0, 1])),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            throw=False,
        ).ys[:, 0]

    def misfit(rates, seen, tolerance):
        return jnp.sum((prey(rates, tolerance) - seen) ** 2)

    clean, rng = prey(np.array([1.1, 0.9]), 1e-9), np.random.default_rng(0)
    for _ in range(8):
        data = (clean + rng.normal(0, 0.05, 20), np.float64(tolerance))
        end = jaxtr.minimize(misfit, np.ones(2), data)
        assert end.status in (Status.CONVERGED, Status.PRECISION_LIMIT), end.message
        assert end.nfev + end.nhev <= 300
        np.testing.assert_allclose(end.x, [1.1, 0.9], atol=0.05)


def test_an_unbounded_likelihood_is_not_told_to_check_its_sign():
    end = jaxtr.minimize(lambda p: p[1] + (p[0] - 1) ** 2 * jnp.exp(-2 * p[1]), np.array([1.0, 0]))
    assert not end.success and "sign" not in end.message and "prior" in end.message


def test_ftol_saves_work_on_a_short_run():
    t = np.linspace(0, 4, 30)
    y = 2 * np.exp(-t) + 0.05 * np.random.default_rng(0).standard_normal(30)

    def decay(p):
        return p[0] * jnp.exp(-p[1] * t) - y

    full, loose = (jaxtr.least_squares(decay, np.array([1, 2.0]), ftol=f) for f in (None, 1e-6))
    assert full.success and loose.success and loose.nfev < full.nfev <= 70
    np.testing.assert_allclose(loose.fun, full.fun, rtol=1e-6)
