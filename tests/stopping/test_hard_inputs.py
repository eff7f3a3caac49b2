"""Right answers in any units, and never a success that is false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr import Status
from jaxtr.driver.compiling import tracing
from tests.hard_inputs import (
    HOPELESS,
    SOLVABLE,
    SOLVABLE_IN_FLOAT32,
    WITHOUT_MINIMISER,
    Family,
    saddle,
)
from tests.helpers import ENGINES, PAPERS, status_of

WIDE = Family({**SOLVABLE, **HOPELESS, **WITHOUT_MINIMISER}, np.float64)
NARROW = Family({**SOLVABLE_IN_FLOAT32, **HOPELESS, **WITHOUT_MINIMISER}, np.float32)
# A family costs as much as all its cases. This is what `auto` chooses for one of them alone.
AUTO_IF_CHEAP = jaxtr.methods.auto().choose(
    tracing.trace(saddle, np.zeros(2), (), False), np.zeros(2), False, None
)
pytestmark = pytest.mark.filterwarnings("ignore:The objective is flat")
CREEPING = ("falls to the edge of the domain", "logarithmic fall", "inflection")
both_precisions = pytest.mark.parametrize("family", [WIDE, NARROW], ids=["float64", "float32"])


def faults(family, method, judge):
    """What `judge` has against each case. One test a method keeps its compiled solve in use."""
    found = {}
    for name, case in family.cases.items():
        fun, start, args = family.arguments(name)
        result = jaxtr.minimize(fun, start, args, method=method, max_steps=5000)
        if not (np.isfinite(result.x).all() and judge(name, case, result)):
            found[name] = (status_of(result), result.x, int(result.nfev))
    return found


@both_precisions
@pytest.mark.parametrize("method", [*ENGINES, "auto", AUTO_IF_CHEAP], ids=lambda m: str(m)[:9])
def test_our_methods_get_every_case_right(method, family):
    def judge(name, case, result):
        if name in WITHOUT_MINIMISER:
            return not result.success
        if name in HOPELESS:
            # Creeping through the whole exponent range takes a few trials for each power of two.
            soon = name in CREEPING or result.nfev < 500
            return status_of(result) == case.answer and soon
        return result.success and family.error(name, result.x) <= 1

    assert faults(family, method, judge) == {}


@both_precisions
@pytest.mark.parametrize("method", PAPERS)
def test_the_papers_methods_claim_no_false_success(method, family):
    def judge(name, case, result):
        has_minimiser = name not in HOPELESS and name not in WITHOUT_MINIMISER
        return not result.success or (has_minimiser and family.error(name, result.x) <= 1)

    assert faults(family, method, judge) == {}


def test_a_hopeless_start_is_returned_with_advice():
    result = jaxtr.minimize(*WIDE.arguments("inf everywhere"), method="newton", max_steps=5000)
    assert result.x.tolist() == [1, 1] and result.nfev == 1
    arguments = WIDE.arguments("gradient of the wrong sign")
    result = jaxtr.minimize(*arguments, method="newton", max_steps=5000)
    assert result.fun <= 2 and "Check the gradient" in result.message


@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_one_nan_in_a_long_gradient_is_seen(gtol):
    def fun(x, index):
        return jnp.sum(x**2) + 0 * jnp.sqrt(x[index] ** 2)

    for index in (0, 4321, 9999):
        result = jaxtr.minimize(fun, np.zeros(10_000), (np.int32(index),), gtol=gtol)
        assert status_of(result) == Status.NON_FINITE


def scaled_bowl(x, units, factor, constant):
    z = x / units - 1
    return constant + factor * (jnp.sum(z**2 + z**4) + jnp.sum(jnp.diff(z) ** 2))


@pytest.mark.parametrize("method", ["auto", "newton-cg", "lbfgs"])
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_units_do_not_matter_at_large_n(method, dtype, accuracy):
    mixed = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, 500))
    for units, factor, constant in [(1, 1e-12, 0), (1, 1e12, 0), (1, 1, 1e18), (mixed, 1, 0)]:
        units = np.broadcast_to(units, 500).astype(dtype)
        args = (units, dtype(factor), dtype(constant))
        result = jaxtr.minimize(scaled_bowl, np.zeros(500, dtype), args, method=method)
        assert result.success
        np.testing.assert_allclose(result.x, units, rtol=accuracy)


def slanted_saddle(x):
    """Its way down is along no axis, and its gradient never points there."""
    half = x.size // 2
    u, v = (x[:half] + x[half:]) / 2, (x[:half] - x[half:]) / 2
    return 10 * jnp.sum(u[1:] ** 2 + v[1:] ** 2) + saddle(jnp.stack([4 * u[0], v[0]]))


@pytest.mark.parametrize("gtol", [None, 1e-8])
@pytest.mark.parametrize(("method", "n"), [("newton", 4), ("newton-cg", 2000), ("auto", 2000)])
def test_second_order_methods_leave_a_saddle(method, n, gtol):
    for start in (0.0, 1.0):
        result = jaxtr.minimize(slanted_saddle, np.full(n, start), method=method, gtol=gtol)
        assert result.success
        np.testing.assert_allclose(result.fun, -0.25, rtol=1e-12)


def kinked(x):
    return 10 * jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 3) ** 2


@pytest.mark.parametrize("method", ENGINES)
def test_a_stall_on_a_kink_is_no_success(method):
    starts = 100 * np.random.default_rng(0).standard_normal((50, 2))
    result = jax.vmap(lambda x: jaxtr.minimize(kinked, x, method=method, max_steps=500))(starts)
    assert np.all(~result.success | (np.abs(result.x - 1.5).max(1) < 1e-5))


def test_a_valley_that_leads_to_infinity_is_no_success():
    t = np.linspace(0, 4, 32)

    def misfit(p, bend):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - (2 - 0.3 * t + bend * t**2)

    # With p[1] < 0 the curve can only bend down, so the best fit is a line: p[0] = −∞.
    fit = jax.vmap(lambda bend: jaxtr.least_squares(misfit, [-1.0, -0.2, 3.0], (bend,)))
    result = fit(np.linspace(0.02, 0.05, 8))
    ran_off = np.abs(result.x[:, 0]) > 1e4
    assert ran_off.any() and not result.success[ran_off].any()
