"""Values, derivatives and minima. check_values.csv was computed apart from this package."""

import csv
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxtr import problems

with (Path(__file__).parent / "check_values.csv").open() as file:
    CHECKS = {row["name"]: row for row in csv.DictReader(file)}

# Each is repeated to the problem's length.
MINIMISERS = {
    (0,): "LV3 LV13 LV26 LV76 LV82 MC-GENHUMPS MC-NONDQUAR MC-POWELLSG MC-SPARSQUR CU-SINEVAL "
    "CU-BRYBND CU-VAREIGVL AN-APQ AN-DIAG4 AN-DIAG5 AN-POWELL AN-GPSC1 AN-PQ AN-PQD AN-PTQ "
    "AN-RAYDAN1 AN-RAYDAN2 AN-STAIR1 NN-POWELL-VARIANT NN-TRIG "
    + " ".join(f"MC-DIXMAAN{letter}" for letter in "EFGHIJKLMNOP"),
    (1,): "LV1 LV2 LV25 LV35 LV38 LV45 LV52 LV55 LV61 LV75 MC-CHAINWOO MC-CHNROSNB MC-EXTROSNB "
    "MC-GENROSE MC-LIARWHD MC-NONDIA MC-SROSENBR MC-WOODS AN-BD1 AN-EWH AN-GROSEN AN-GWH "
    "AN-STAIR2 NN-DIXON",
    (5, 4): "LV57",
    (0, 1, 1, 1): "LV58",
    (50, 25, 1.5): "CU-GULF",
    (3, 0.5): "AN-BEALE",
    (3, 2): "AN-HIMMELBLAU",
    (1, 2): "AN-ETRI1",
    tuple(range(1, 13)): "MC-DQRTIC",
}
MINIMISER_OF = {name: point for point, names in MINIMISERS.items() for name in names.split()}


def small(name):
    return problems.get(name, int(CHECKS[name]["n"]) if name in CHECKS else 12)


@functools.cache
def compiled(fun):
    # These run a few times at small n, so optimising them costs more than it saves.
    options = {"xla_backend_optimization_level": 0}
    return jax.jit(jax.value_and_grad(fun), compiler_options=options)


def evaluate(problem, x):
    value, grad = compiled(problem.fun)(np.asarray(x, dtype=float))
    return float(value), np.asarray(grad)


def shifted_start(problem):
    return problem.x0 + np.sin(np.arange(1, problem.n + 1)) / 10


@pytest.mark.parametrize("name", CHECKS)
def test_check_values(name):
    problem = small(name)
    for x, column in ((problem.x0, "at_start"), (shifted_start(problem), "at_shifted_start")):
        value, grad = evaluate(problem, x)
        assert value == pytest.approx(float(CHECKS[name][column]), rel=1e-11, abs=0)
        assert np.isfinite(grad).all()


@pytest.mark.parametrize(
    ("letter", "beta", "gamma", "p", "q"),
    [
        ("E", 0, 0.125, 1, 0),
        ("F", 0.0625, 0.0625, 1, 0),
        ("G", 0.125, 0.125, 1, 0),
        ("H", 0.26, 0.26, 1, 0),
        ("I", 0, 0.125, 2, 0),
        ("J", 0.0625, 0.0625, 2, 0),
        ("K", 0.125, 0.125, 2, 0),
        ("L", 0.26, 0.26, 2, 0),
        ("M", 0, 0.125, 2, 1),
        ("N", 0.0625, 0.0625, 2, 1),
        ("O", 0.125, 0.125, 2, 1),
    ],
)
def test_dixmaan_letters_at_their_start(letter, beta, gamma, p, q):
    t = np.arange(1, 13) / 12
    expected = 1 + 4 * sum(t**p) + 144 * beta * sum(t[:11] ** q)
    expected += 64 * gamma * sum(t[:8] ** q) + 4 * gamma * sum(t[:4] ** p)
    problem = small(f"MC-DIXMAAN{letter}")
    assert evaluate(problem, problem.x0)[0] == pytest.approx(expected, rel=1e-13)


def test_powell_variant_at_its_start():
    problem = small("NN-POWELL-VARIANT")
    assert evaluate(problem, problem.x0)[0] == 3 * (100 + 5 + 1 + 160)


@pytest.mark.parametrize("name", problems.names())
def test_float32_stays_float32_at_the_default_size(name):
    problem = problems.get(name)
    assert problem.x0.shape == (problem.n,) and problem.x0.dtype == np.float64
    with jax.numpy_dtype_promotion("strict"):
        value = jax.eval_shape(problem.fun, jax.ShapeDtypeStruct((problem.n,), jnp.float32))
    assert (value.shape, value.dtype) == ((), jnp.float32)


@pytest.mark.parametrize("name", MINIMISER_OF)
def test_minimum_at_the_known_minimiser(name):
    problem = small(name)
    value, grad = evaluate(problem, np.resize(MINIMISER_OF[name], problem.n))
    assert value == pytest.approx(problem.minimum, abs=1e-13)
    np.testing.assert_allclose(grad, 0, atol=1e-12)


OTHER_MINIMA = [
    small(name)
    for name in problems.names()
    if name not in MINIMISER_OF and small(name).minimum is not None
] + [
    problems.get("CU-PENALTY1", 10),
    problems.get("CU-PENALTY2", 10),
    problems.get("CU-NLMSURF", 1024),
    problems.get("MC-CRAGGLVY", 1000),
    problems.get("MC-CRAGGLVY", 5000),
]


@pytest.mark.parametrize("problem", OTHER_MINIMA, ids=lambda problem: problem.name)
def test_minimum_is_what_scipy_reaches(problem):
    if problem.name in ("LV64", "CU-WATSON", "AN-CLIFF"):  # Too badly scaled for a line search.
        settings = {"method": "trust-exact", "hess": jax.jit(jax.hessian(problem.fun))}
    else:
        settings = {"method": "BFGS" if problem.n < 1000 else "L-BFGS-B"}
    found = scipy.optimize.minimize(
        functools.partial(evaluate, problem), problem.x0, jac=True, tol=1e-12, **settings
    )
    assert found.fun == pytest.approx(problem.minimum, rel=2e-5, abs=1e-11)


@pytest.mark.parametrize("name", ["LV13", "LV35", "LV41", "CU-TOINTGOR"])
def test_hessian_is_finite_at_zero(name):
    problem = small(name)
    assert np.isfinite(jax.jit(jax.hessian(problem.fun))(np.zeros(problem.n))).all()
