"""Each model against the dense matrix that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtr
from jaxtr import parts
from jaxtr.driver.compiling import tracing
from tests.helpers import spd_matrix
from tests.parts import formulas
from tests.parts.building import (
    described,
    first_trial,
    iterate,
    joined,
    learnt,
    trial_between,
    trial_of,
    updated,
)

N, LARGE = 6, 70  # Beyond 64 variables the compact models offer a subspace.


def convex_pairs(rng, count, n=N):
    """Each from a matrix of its own, so that SᵀY is not symmetric and order matters."""
    steps = rng.standard_normal((count, n)) * 10 ** rng.uniform(-3, 3, (count, 1))
    return [(s, spd_matrix(rng, n, 30.0) @ s) for s in steps]


def assert_stands_for(model, state, expected):
    grad = np.cos(np.arange(len(expected)))
    matrix, newton, extremes = described(model, state, iterate(grad))
    assert_allclose(matrix, expected, atol=1e-9 * np.abs(expected).max())
    assert_allclose(expected @ np.asarray(newton), -grad, atol=1e-8)
    assert_allclose(extremes, np.linalg.eigvalsh(expected)[[0, -1]], rtol=1e-6)


@pytest.mark.parametrize("model", [parts.LBFGS(3), parts.MemorylessBFGS(), parts.ScalarCurvature()])
def test_the_first_matrix_is_the_identity(model):
    assert_stands_for(model, learnt(model, [first_trial(iterate(np.ones(N)))]), np.eye(N))


@pytest.mark.parametrize("n", [N, LARGE])
def test_lbfgs_is_bfgs_on_the_newest_pairs_as_its_ring_wraps(n):
    model, pairs = parts.LBFGS(3), convex_pairs(np.random.default_rng(0), 8, n)
    state = learnt(model, [first_trial(iterate(np.ones(n)))])
    for count, pair in enumerate(pairs, 1):
        state = updated(model, state, trial_of(*pair))
        assert_stands_for(model, state, formulas.limited_bfgs(pairs[:count], 3))


def test_lbfgs_drops_a_pair_without_positive_curvature():
    model, pairs = parts.LBFGS(3), convex_pairs(np.random.default_rng(1), 4)
    pairs.insert(3, (np.ones(N), -np.ones(N)))
    pairs.append((np.ones(N), np.zeros(N)))
    state = learnt(model, [trial_of(*pair) for pair in pairs])
    assert_stands_for(model, state, formulas.limited_bfgs(pairs, 3))


@pytest.mark.parametrize(
    "model",
    [
        parts.LBFGS(3),
        parts.MemorylessBFGS(),
        parts.DenseBFGS(),
        parts.ScalarCurvature(),
        parts.ScalarCurvature(from_values=True),
    ],
)
def test_rejections_and_restarts_leave_a_published_model_alone(model):
    at, pairs = iterate(np.ones(N), value=1.0), convex_pairs(np.random.default_rng(2), 5)
    state = learnt(model, [first_trial(at), *(trial_of(*pair) for pair in pairs[:4])])
    expected = np.asarray(described(model, state, at)[0])
    for trial in (
        trial_of(*pairs[4], accepted=False),
        trial_of(np.ones(N), np.full(N, np.nan), accepted=False),
        trial_of(np.ones(N), np.zeros(N), first=True),
    ):
        assert_stands_for(model, updated(model, state, trial), expected)


@jax.jit
def step_in_subspace(model, state, at, radius):
    quadratic = model.quadratic(state, at)
    assert quadratic.subspace is not None
    return parts.Steihaug().solve(quadratic, radius)


@pytest.mark.parametrize("count", [0, 2, 7])
@pytest.mark.parametrize("share", [0.1, 0.8, 10.0])
@pytest.mark.parametrize("in_span", [False, True])
def test_steihaug_in_the_subspace_is_steihaug_on_the_matrix(count, share, in_span):
    rng = np.random.default_rng(count)
    model, pairs = parts.LBFGS(3), convex_pairs(rng, count, LARGE)
    grad = pairs[-1][1] if in_span and pairs else rng.standard_normal(LARGE)
    state = learnt(model, [first_trial(iterate(grad)), *(trial_of(*pair) for pair in pairs)])
    matrix = formulas.limited_bfgs(pairs, 3) if pairs else np.eye(LARGE)
    radius = share * np.linalg.norm(np.linalg.solve(matrix, grad))

    step = step_in_subspace(model, state, iterate(grad), radius)
    expected, products, _ = formulas.steihaug(matrix, grad, radius)
    assert_allclose(joined(step.vector), expected, atol=1e-8 * np.linalg.norm(expected))
    assert_allclose(step.predicted, -formulas.model_value(matrix, grad, expected), rtol=1e-8)
    assert step.products == products


def scaled_memoryless(s, y):
    theta = s @ y / (s @ s)
    return theta * (np.eye(len(s)) - np.outer(s, s) / (s @ s)) + np.outer(y, y) / (s @ y)


def test_memoryless_bfgs_remembers_one_convex_pair():
    model, pairs = parts.MemorylessBFGS(), convex_pairs(np.random.default_rng(3), 3)
    state = learnt(model, [trial_of(*pair) for pair in pairs])
    assert_stands_for(model, state, scaled_memoryless(*pairs[-1]))


@pytest.mark.parametrize(("grad_norm", "formula"), [(3.0, "printed y*"), (0.3, "second y*")])
def test_memoryless_bfgs_falls_back_on_modified_pairs(grad_norm, formula):
    model, (first, *others, last) = (
        parts.MemorylessBFGS(),
        convex_pairs(np.random.default_rng(4), 8),
    )
    grad = np.full(N, grad_norm / N**0.5)
    state, pairs = learnt(model, [trial_of(*first)]), [first]
    base = first[0] @ first[1] / (first[0] @ first[0]) * np.eye(N)
    for s, y in others:
        modified, used = formulas.modified_y(s, -y / 4, grad_norm)
        assert used == formula
        pairs.append((s, modified))
        state = updated(model, state, trial_of(s, -y / 4, grad))
        assert_stands_for(model, state, formulas.bfgs(base, pairs[-5:]))
    assert_stands_for(model, updated(model, state, trial_of(*last)), scaled_memoryless(*last))


@pytest.mark.parametrize("curvature", [1e-11, 1e11])
def test_memoryless_bfgs_returns_to_the_identity_when_its_norm_is_extreme(curvature):
    model, s = parts.MemorylessBFGS(), np.arange(1.0, N + 1)
    state = learnt(model, [trial_of(s, 2 * s), trial_of(s, curvature * s, np.zeros(N))])
    assert_stands_for(model, state, np.eye(N))


@pytest.mark.parametrize(("first_value", "base"), [(-4.0, 4.0), (0.0, 1.0)])
def test_dense_bfgs_turns_y_and_skips_a_flat_pair(first_value, base):
    model, pairs = parts.DenseBFGS(), convex_pairs(np.random.default_rng(5), 4)
    trials = [trial_of(s, sign * y) for (s, y), sign in zip(pairs, [1, -1, 1, -1], strict=True)]
    trials.insert(2, trial_of(np.eye(N)[0], np.eye(N)[1]))
    state = learnt(model, [first_trial(iterate(np.ones(N), value=first_value)), *trials])
    assert_stands_for(model, state, formulas.bfgs(base * np.eye(N), pairs))


@pytest.mark.parametrize(
    ("from_values", "new_slope", "decrease", "grad", "gamma"),
    [
        (False, 2.0, 0.0, -4.0, 3.0),  # sᵀy/sᵀs = 12/4.
        (False, -6.0, 0.0, -4.0, 7.0),  # −1 + 4(1 + 1).
        (False, -2.5, 0.0, -0.5, 0.5),  # −1 + 0.5(1 + 1) is not positive, so ‖g‖.
        (False, 1e12, 0.0, -4.0, 1e10),
        (True, 2.0, 1.0, -4.0, 2.0),  # (4 + 12 − 8)/4.
        (True, -6.0, 1.0, -4.0, 1.0),  # 4 − 36 − 8 is negative, so |sᵀy|/sᵀs.
    ],
)
def test_scalar_curvature_by_hand(from_values, new_slope, decrease, grad, gamma):
    model, axis = parts.ScalarCurvature(from_values), np.eye(N)[0]
    old, new = iterate(grad * axis, value=decrease), iterate(new_slope * axis, 2 * axis)
    assert_stands_for(model, learnt(model, [trial_between(old, new)]), gamma * np.eye(N))


@jax.jit
def newton_step(model, state, at):
    return jnp.concatenate(model.quadratic(state, at).newton())


@pytest.mark.parametrize("merit", [0.0, 99.0])
def test_scaled_lbfgs_is_inverse_bfgs_from_its_own_diagonal(merit):
    rng = np.random.default_rng(6)
    model, at, pairs = parts.ScaledLBFGS(3), iterate(rng.standard_normal(N), np.ones(N)), []
    state = learnt(model, [first_trial(at)])
    state = state._replace(
        diagonal=state.diagonal._replace(pairs=np.int32(3), merit=np.float64(merit))
    )
    # Accepted, rejected but near, concave, far and non-finite: only the first two give pairs.
    for kind in "araacaarfxaara":
        grad = joined(at.grad)
        s = -rng.uniform(0.002, 0.02, N) * grad
        y = {"c": -1, "f": 1e6, "x": np.nan}.get(kind, 1) * spd_matrix(rng, N, 30.0) @ s
        new = iterate(grad + y, joined(at.x) + s)
        state = updated(model, state, trial_between(at, new, accepted=kind in "ac", decrease=-1.0))
        at = new if kind in "ac" else at
        # A useless pair still costs the oldest of a full memory.
        pairs = pairs[-2:] + ([] if kind in "cfx" else [(s, y)])

        diagonal, (s, y) = joined(state.diagonal.compliance), pairs[-1]
        diagonal = diagonal if merit else np.ones(N)
        least, greatest = (s @ y) / (y @ (diagonal * y)), (s @ (s / diagonal)) / (s @ y)
        initial = np.diag(diagonal) * least**0.75 * greatest**0.25
        expected = -formulas.inverse_bfgs(initial, pairs) @ joined(at.grad)
        assert_allclose(newton_step(model, state, at), expected, rtol=1e-8)


def test_scaled_lbfgs_first_steps_as_far_as_x_is_long():
    model, at = parts.ScaledLBFGS(3), iterate(1e9 * np.eye(N)[2], 5 * np.eye(N)[0])
    state = learnt(model, [first_trial(at)])
    assert_allclose(newton_step(model, state, at), -5 * np.eye(N)[2])


def test_scaled_lbfgs_learns_the_units_of_a_separable_quadratic():
    rng, curvatures = np.random.default_rng(7), np.geomspace(1e-3, 1e3, N)
    steps = rng.standard_normal((40, N)) / np.sqrt(curvatures)
    state = learnt(parts.ScaledLBFGS(3), [trial_of(s, curvatures * s) for s in steps])
    # It slows a variable only as far as its share of yᵀDy demands, so the fit is not exact.
    assert np.linalg.cond(np.diag(joined(state.diagonal.compliance) * curvatures)) < 2


@pytest.mark.parametrize("rotated", [False, True])
def test_the_learnt_diagonal_is_used_only_where_it_predicts_the_pairs(rotated):
    rng, n = np.random.default_rng(7), 50
    matrix = spd_matrix(rng, n, 1e6) if rotated else np.diag(np.geomspace(1, 1e6, n))
    model = parts.ScaledLBFGS(3)
    state = learnt(model, [trial_of(s, matrix @ s) for s in rng.standard_normal((40, n))])
    assert np.all(joined(model.units(state, None)) == 1) == rotated


COUPLING = spd_matrix(np.random.default_rng(8), N) - 10 * np.eye(N)


def quartic(x):
    x = jnp.concatenate(x)
    return x @ COUPLING @ x / 2 + jnp.sum(x**4) / 12


def with_objective(at):
    return at._replace(params=at.x, objective=tracing.trace(quartic, at.x, (), False))


@jax.jit
def exact_operations(model, trials, v):
    state = model.init(v)
    for trial in trials:
        state = model.update(state, trial._replace(new=with_objective(trial.new)))
    quadratic = model.quadratic(state, with_objective(trials[0].new))
    preconditioned = quadratic.precondition and quadratic.precondition(v)
    return quadratic.operator()(v), quadratic.units, preconditioned


def diagonal_preconditioner(x, v):
    return jax.tree.map(lambda x, v: v / (2 + x), x, v)


@pytest.mark.parametrize(
    "model",
    [
        parts.DenseHessian(),
        parts.DenseHessian(rescale=False),
        parts.HessianProducts(),
        parts.HessianProducts(diagonal_preconditioner),
    ],
)
def test_exact_models_hold_the_hessian_at_the_iterate(model):
    x, v = np.linspace(0.5, 2, N), np.cos(np.arange(N))
    at, hessian = iterate(v, x), COUPLING + np.diag(x**2)
    trials = [first_trial(at), trial_between(at, iterate(v, 3 * x), accepted=False)]
    product, units, preconditioned = exact_operations(model, trials, at.grad)

    assert_allclose(joined(product), hessian @ v, rtol=1e-12)
    if getattr(model, "rescale", False):
        expected = np.abs(np.diag(hessian)) ** -0.5
        assert_allclose(joined(units), expected / np.exp(np.log(expected).mean()), rtol=1e-12)
    if getattr(model, "preconditioner", None):
        assert_allclose(joined(preconditioned), v / (2 + x), rtol=1e-12)


@pytest.mark.parametrize("method", ["lbfgs", "nmtrn"])
def test_the_pairs_are_not_copied_for_matrix_shaped_variables(method):
    def memory(shape):
        solve = jax.jit(lambda x: jaxtr.minimize(lambda x: jnp.cosh(x).sum(), x, method=method).x)
        return solve.lower(np.ones(shape)).compile().memory_analysis().temp_size_in_bytes

    assert memory((100, 100)) < 1.2 * memory(10_000)
