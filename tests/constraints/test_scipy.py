"""SciPy's forms of constraints, against SLSQP."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxtr

START, BOUNDS = [1.0, 5, 5, 1], [(1, 5)] * 4


def cost(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def written_in(xp, **jacobian):
    return [
        optimize.NonlinearConstraint(lambda x: [xp.sum(xp.asarray(x) ** 2)], 40, 40, **jacobian),
        {"type": "ineq", "fun": lambda x, least: xp.prod(x) - least, "args": (25,)},
        optimize.LinearConstraint(sparse.csr_array([[0.0, 1, -1, 0]]), ub=0.5),
    ]


@pytest.fixture(scope="module")
def truth():
    options = {"method": "SLSQP", "bounds": BOUNDS, "tol": 1e-14, "jac": "3-point"}
    return optimize.minimize(cost, START, constraints=written_in(np), **options)


@pytest.mark.parametrize("jacobian", [{}, {"jac": lambda x: 2 * x}])
def test_numpy_constraints_in_as_scipy(truth, jacobian):
    seen = []
    found = optimize.minimize(
        cost,
        START,
        method=jaxtr.as_scipy(),
        bounds=BOUNDS,
        constraints=written_in(np, **jacobian),
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    assert found.success and found.maxcv < 1e-7 and len(seen) == found.nit
    assert all(each.fun == cost(each.x) for each in seen)
    np.testing.assert_allclose(found.x, truth.x, rtol=1e-6)
    np.testing.assert_allclose(abs(found.multipliers), abs(truth.multipliers), rtol=1e-4)


def test_scipys_forms_written_in_jax(truth):
    options = {"bounds": BOUNDS, "constraints": written_in(jnp)}
    found = jaxtr.minimize(cost, START, **options)
    assert found.success and [each.shape for each in found.multipliers] == [(1,), (), (1,)]
    np.testing.assert_allclose(found.x, truth.x, rtol=1e-6)
    with pytest.raises(TypeError, match=r"constraints\[0\].*as_scipy"):
        jaxtr.minimize(cost, START, constraints=written_in(np))
    through_scipy = optimize.minimize(cost, START, method=jaxtr.as_scipy(), **options)
    np.testing.assert_allclose(through_scipy.x, found.x, rtol=1e-9)
    assert through_scipy.nhev > 0  # JAX gave it second derivatives.
