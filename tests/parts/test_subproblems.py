"""Each subproblem solver against a NumPy solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtr import parts
from tests.helpers import spd_matrix
from tests.parts import formulas
from tests.parts.building import iterate, joined, solved, symmetric

N = 6


def assert_reports_itself(step, matrix, grad, metric=None):
    d = joined(step.vector)
    metric = np.eye(len(d)) if metric is None else metric
    assert_allclose(step.length, np.sqrt(d @ metric @ d), rtol=1e-8)
    assert_allclose(step.slope, grad @ d, rtol=1e-8, atol=1e-12)
    assert_allclose(step.predicted, -formulas.model_value(matrix, grad, d), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("shape", ["ball", "units", "preconditioner"])
def test_steihaug_matches_numpy_at_every_kind_of_exit(shape):
    rng, causes = np.random.default_rng(0), set()
    for _ in range(60):
        matrix, _ = symmetric(rng, rng.uniform(rng.choice([-2, 1]), 5, N))
        size = rng.choice([1, 1e-6])  # At the smaller size √‖g‖ sets the tolerance.
        grad, radius = size * rng.standard_normal(N), size * 10 ** rng.uniform(-1, 2)
        units, dense = rng.uniform(0.5, 2, N), spd_matrix(rng, N, 4.0)
        metric, options = {
            "ball": (None, {}),
            "units": (np.diag(units**-2), {"units": units}),
            "preconditioner": (dense, {"inverse_metric": np.linalg.inv(dense)}),
        }[shape]
        step = solved(parts.Steihaug(), matrix, iterate(grad), radius, **options)
        expected, products, cause = formulas.steihaug(matrix, grad, radius, metric)
        causes.add(cause)
        assert_allclose(joined(step.vector), expected, atol=1e-9 * radius)
        assert step.products == products
        assert_reports_itself(step, matrix, grad, metric)
    assert causes >= {"boundary", "curvature", "residual"}


def test_steihaug_needs_one_product_with_a_perfect_preconditioner():
    matrix, grad = spd_matrix(np.random.default_rng(1), N, 1e6), np.ones(N)
    inverse = np.linalg.inv(matrix)
    step = solved(parts.Steihaug(), matrix, iterate(grad), 1e3, inverse_metric=inverse)
    assert step.products == 1
    assert_allclose(joined(step.vector), -inverse @ grad, rtol=1e-8)


def test_steihaug_keeps_to_its_limit():
    matrix, grad = spd_matrix(np.random.default_rng(2), N), np.ones(N)
    step = solved(parts.Steihaug(max_iterations=2), matrix, iterate(grad), 1e3)
    expected, _, cause = formulas.steihaug(matrix, grad, 1e3, limit=2)
    assert (cause, step.products) == ("limit", 2)
    assert_allclose(joined(step.vector), expected, rtol=1e-10)


@pytest.mark.parametrize(("grad", "radius"), [(np.zeros(N), 1.0), (np.ones(N), 0.0)])
def test_steihaug_spends_nothing_without_a_gradient_or_a_radius(grad, radius):
    step = solved(parts.Steihaug(), np.eye(N), iterate(grad), radius)
    assert step.products == 0
    assert not joined(step.vector).any()


@pytest.mark.parametrize("solver", [parts.Steihaug(), parts.Exact()])
@pytest.mark.parametrize("lowest", [-0.1, 0.0, 0.1])
def test_an_escape_follows_negative_curvature_and_nothing_else(solver, lowest):
    matrix, _ = symmetric(np.random.default_rng(3), [lowest, 1, 2, 3, 4, 5])
    step = solved(solver, matrix, iterate(np.zeros(N)), 2.0, escape=True)
    assert_reports_itself(step, matrix, np.zeros(N))
    assert_allclose(step.length, 2.0 if lowest < 0 else 0.0)
    assert (step.predicted > 0) == (lowest < 0)


@pytest.mark.parametrize("share", [0.3, 2.0])
@pytest.mark.parametrize("units", [None, np.linspace(0.5, 3, N)])
def test_scaled_newton_shortens_the_newton_step(share, units):
    matrix, grad = spd_matrix(np.random.default_rng(4), N), np.arange(1.0, N + 1)
    newton, weights = -np.linalg.solve(matrix, grad), np.ones(N) if units is None else units
    radius = share * np.linalg.norm(newton / weights)
    step = solved(parts.ScaledNewton(), matrix, iterate(grad), radius, units)
    assert_allclose(joined(step.vector), min(1, share) * newton, rtol=1e-10)
    assert_reports_itself(step, matrix, grad, np.diag(weights**-2))


def test_exact_solves_the_hard_case():
    step = solved(parts.Exact(), np.diag([-2.0, 1.0]), iterate([0.0, 1.0]), 2.0)
    d = joined(step.vector)
    assert_allclose([abs(d[0]), d[1]], [35**0.5 / 3, -1 / 3], rtol=1e-9)
    assert_allclose(step.predicted, 25 / 6, rtol=1e-11)


def random_subproblem(rng, n, kind):
    values = np.sort(rng.uniform(0.1, 10, n))
    along = rng.standard_normal(n)
    if kind in ("indefinite", "hard", "nearly hard", "repeated hard", "no gradient"):
        values -= values[1] + 0.05
    if kind.startswith("singular"):
        values[:2] = 0
    if kind == "repeated hard":
        values[1] = values[0]
    if kind == "ill-conditioned":
        values = np.geomspace(1e-6, 1e2, n)
    if kind == "zero":
        values[:] = 0
    along[0] *= {"hard": 0, "nearly hard": 1e-7}.get(kind, 1)
    along[:2] *= kind not in ("repeated hard", "singular, g in range")
    along *= kind != "no gradient"
    matrix, basis = symmetric(rng, values)
    return matrix, basis @ along, 10 ** rng.uniform(-2, 2)


KINDS = [
    "definite",
    "ill-conditioned",
    "indefinite",
    "hard",
    "nearly hard",
    "repeated hard",
    "singular",
    "singular, g in range",
    "no gradient",
    "zero",
]


@pytest.mark.parametrize("n", [N, 32, 33])  # The factorisation changes after 32.
@pytest.mark.parametrize("kind", KINDS)
def test_exact_finds_the_global_minimum(n, kind):
    rng = np.random.default_rng(n)
    for _ in range(25):
        matrix, grad, radius = random_subproblem(rng, n, kind)
        step = solved(parts.Exact(), matrix, iterate(grad), radius)
        d = joined(step.vector)
        assert np.linalg.norm(d) <= radius * (1 + 1e-12)
        least = formulas.least_model_value(matrix, grad, radius)
        assert_allclose(formulas.model_value(matrix, grad, d), least, rtol=1e-7)
        assert_reports_itself(step, matrix, grad)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loose_tolerance_keeps_most_of_the_decrease(kind):
    rng = np.random.default_rng(5)
    for _ in range(25):
        matrix, grad, radius = random_subproblem(rng, N, kind)
        step = solved(parts.Exact(tolerance=0.2), matrix, iterate(grad), radius)
        # Moré and Sorensen's bound: (1 − tolerance)² of the best.
        assert step.predicted >= -0.64 * formulas.least_model_value(matrix, grad, radius)


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_exact_does_not_depend_on_the_units_of_f(scale):
    matrix, grad, _ = random_subproblem(np.random.default_rng(6), N, "indefinite")
    plain = solved(parts.Exact(), matrix, iterate(grad), 1.0)
    scaled = solved(parts.Exact(), scale * matrix, iterate(scale * grad), 1.0)
    assert_allclose(joined(scaled.vector), joined(plain.vector), atol=1e-10)


def test_exact_solves_within_an_ellipsoid():
    matrix, grad, _ = random_subproblem(np.random.default_rng(7), N, "indefinite")
    units = np.geomspace(0.1, 10, N)
    step = solved(parts.Exact(), matrix, iterate(grad), 1.0, units)
    least = formulas.least_model_value(matrix * np.outer(units, units), units * grad, 1.0)
    assert_allclose(step.predicted, -least, rtol=1e-9)
    assert_reports_itself(step, matrix, grad, np.diag(units**-2))


def test_exact_defers_slight_negative_curvature_until_an_escape():
    solver, matrix = parts.Exact(1e-6, defer_below=0.01), np.diag([-1e-3, 1, 1, 1, 1, 1])
    at = iterate(np.eye(N)[1])
    deferred = solved(solver, matrix, at, 5.0, escape=False)
    assert_allclose(joined(deferred.vector), -np.eye(N)[1] / 1.001, atol=1e-6)
    assert_allclose(solved(solver, matrix, at, 5.0, escape=True).length, 5.0)


def test_exact_is_not_misled_by_a_singular_matrix_that_rounds_to_definite():
    rng = np.random.default_rng(106)
    for _ in range(600):
        matrix, grad, radius = random_subproblem(rng, N, "singular, g in range")
        d = joined(solved(parts.Exact(), matrix, iterate(grad), radius).vector)
        least = formulas.least_model_value(matrix, grad, radius)
        assert_allclose(formulas.model_value(matrix, grad, d), least, rtol=1e-7)
