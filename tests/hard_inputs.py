"""Inputs that break minimisers, as two-variable objectives with their right answers.

They share one compiled solve through `lax.switch`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr import Status
from tests.helpers import rosenbrock


class Case(NamedTuple):
    fun: Any
    start: Any
    answer: Any  # A minimiser, or the status of a run that has none to find.
    tolerance: float = 1e-5
    curvature: bool = False  # Only second derivatives can see the way down.


def each(term):
    return lambda x: jnp.sum(term(x))


@jax.custom_jvp
def wrong_sign(x):
    return x**2


wrong_sign.defjvp(lambda x, dx: (x[0] ** 2, -2 * x[0] * dx[0]))


def saddle(x):
    return x[0] ** 2 + x[1] ** 4 / 4 - x[1] ** 2 / 2


def in_units(fun, *units):
    return lambda x: fun(x / jnp.array(units, x.dtype))


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def wall(x):
    return jnp.sum(500 * (jnp.exp(x) - 2 * x))


def centred_data(x):
    data = np.random.default_rng(0).standard_normal((40, 2))
    return jnp.sum((x[None] - (data - data.mean(0)).astype(x.dtype)) ** 2)


SOLVABLE = {
    "trial leaves the domain": Case(each(lambda x: x - jnp.log(x)), 10, 1),
    "domain, from afar": Case(each(lambda x: x - jnp.log(x)), (1e8, 1e-8), 1),
    "near the edge of the domain": Case(each(lambda x: x - 1e-9 * jnp.log(x)), 1, 1e-9),
    "entropy": Case(each(lambda x: x * jnp.log(x)), 50, np.exp(-1)),
    "tiny f": Case(lambda x: 1e-12 * bowl(x), 0, 1),
    "huge f": Case(lambda x: 1e12 * bowl(x), 0, 1),
    "f whose squares underflow": Case(lambda x: 1e-200 * rosenbrock(x), (-1.2, 1), 1),
    "f whose squares overflow": Case(lambda x: 1e200 * rosenbrock(x), (-1.2, 1), 1),
    "steep start": Case(each(lambda x: x**2 + x**4), 1e4, 0),
    "steeper start": Case(each(lambda x: x**2 + x**6), (1e9, -3e7), 0),
    "wall from the left": Case(wall, -20, np.log(2)),
    "wall from the right": Case(wall, 20, np.log(2)),
    "wall from both sides": Case(wall, (-200, 200), np.log(2)),
    "far and flat": Case(each(lambda x: jnp.sqrt(1 + x**2)), 1e6, 0),
    "far and exactly flat": Case(each(lambda x: jnp.logaddexp(x - 3, 3 - x)), (1e7, -1e3), 3),
    "units of x": Case(in_units(bowl, 1e6, 1e-6), 0, (1e6, 1e-6)),
    "units of x, one right": Case(in_units(bowl, 1e6, 1e-6), (5e5, 1e-6), (1e6, 1e-6)),
    "units of x, coupled": Case(in_units(rosenbrock, 1e-9, 1e7), (-1.2e-9, 1e7), (1e-9, 1e7)),
    "tiny x": Case(in_units(rosenbrock, 1e-30, 1e-30), 0, 1e-30),
    "huge x": Case(in_units(rosenbrock, 1e30, 1e30), 0, 1e30),
    "deep, yet bounded": Case(each(lambda x: (x - 1e9) ** 2 - 1e18), 0, 1e9),
    "a constant hides every decrease": Case(lambda x: 1e20 + rosenbrock(x), (-1.2, 1), 1),
    "cancellation": Case(lambda x: (1e8 + rosenbrock(x)) * jnp.cos(0 * x[0]) - 1e8, (-1.2, 1), 1),
    "cancellation at zero": Case(each(lambda x: jnp.exp(x) - 1 - x), (1, -2), 0),
    "narrow valley": Case(lambda x: 1e10 * (x[0] + x[1] - 2) ** 2 + (x[0] - x[1]) ** 2, (5, 0), 1),
    "far from the origin": Case(lambda x: rosenbrock(x - 1e6), 1e6 - 1, 1e6 + 1, 1e-10),
    "already there": Case(each(lambda x: (x - 3) ** 2), 3, 3),
    "already there, but for rounding": Case(centred_data, 0, 0),
    "zero, but for rounding": Case(centred_data, (1, -4), 0),
    "well in a plateau": Case(lambda x: -jnp.exp(-jnp.sum((x - 100) ** 2)), (99, 101.5), 100),
    "constant": Case(lambda x: jnp.ones((), x.dtype), 3, 3),
    "unused variable": Case(lambda x: (x[0] - 1) ** 2, (4, 7), (1, 7)),
    "on a saddle": Case(saddle, 0, (0, 1), curvature=True),
    "towards a saddle": Case(saddle, (1, 0), (0, 1), curvature=True),
    "saddle in other units": Case(
        lambda x: 1e-9 * saddle(x * jnp.array([1e4, 1e-4])) + 1, 0, (0, 1e4), curvature=True
    ),
    "on a maximum": Case(each(lambda x: (x**2 - 1) ** 2), 0, 1, curvature=True),
    "singular Hessian": Case(each(lambda x: (x - 2) ** 4), (0, 5), 2, 1e-3),
    "singular Hessian at zero": Case(each(lambda x: x**4), (1, -5), 0, 1e-3),
    "coupled quartic at zero": Case(
        lambda x: 3 * jnp.sum(x**4) - 2 * jnp.prod(x) ** 2, (1, 0.1), 0, 1e-3
    ),
    "infinite curvature at the start": Case(each(lambda x: jnp.abs(x) ** 1.5 - 1.5 * x), (0, 3), 1),
}

SOLVABLE_IN_FLOAT32 = {
    "decrease below one ulp": Case(lambda x: 1e4 + bowl(x), 1.01, 1, 1e-4),
    "tiny loss": Case(lambda x: 1e-8 * rosenbrock(x), (-1.2, 1), 1, 1e-3),
    "squares underflow": Case(lambda x: 1e-24 * rosenbrock(x), (-1.2, 1), 1, 1e-3),
    "squares overflow": Case(lambda x: 1e24 * rosenbrock(x), (-1.2, 1), 1, 1e-3),
    "large constant": Case(lambda x: 1e6 + rosenbrock(x), (-1.2, 1), 1, 1e-3),
    **{
        name: SOLVABLE[name]._replace(tolerance=1e-3)
        for name in (
            "trial leaves the domain",
            "steep start",
            "wall from the left",
            "wall from the right",
            "far and flat",
            "units of x",
            "deep, yet bounded",
            "cancellation at zero",
            "already there, but for rounding",
            "zero, but for rounding",
            "on a saddle",
            "towards a saddle",
            "singular Hessian",
            "singular Hessian at zero",
        )
    },
}

HOPELESS = {
    "inf everywhere": Case(lambda x: jnp.inf + 0 * x[0], 1, Status.NON_FINITE),
    "NaN gradient": Case(lambda x: jnp.linalg.norm(x) + 2 * jnp.sum(x), 0, Status.NON_FINITE),
    "falls to the edge of the domain": Case(each(jnp.sqrt), (1, 2), Status.NON_FINITE),
    "concave": Case(each(lambda x: -(x**2)), 1, Status.UNBOUNDED),
    "linear": Case(jnp.sum, 1, Status.UNBOUNDED),
    "exponential fall": Case(each(lambda x: -jnp.exp(x)), 1, Status.UNBOUNDED),
    "logarithmic fall": Case(each(lambda x: -jnp.log(x)), 1, Status.UNBOUNDED),
    "inflection": Case(each(lambda x: x**3), 1, Status.UNBOUNDED),
    "gradient of the wrong sign": Case(each(wrong_sign), 1, Status.STALLED),
    "wrong sign, at f = 0": Case(lambda x: jnp.sum(wrong_sign(x + 1)) - 2, 0, Status.STALLED),
}

# These end in one of several ways, by method.
WITHOUT_MINIMISER = {
    "trough that slopes": Case(lambda x: x[0] ** 2 + x[1], 1, None),
    "slanted trough": Case(lambda x: (x[0] - x[1]) ** 2 + x[0] + x[1], (1, 3), None),
    "asymptote": Case(each(lambda x: jnp.exp(-x)), 1, None),
}


class Family:
    """Cases as one objective, `family.fun(x, index)`."""

    def __init__(self, cases, dtype):
        self.cases, self.dtype = cases, dtype
        self.fun = lambda x, index: jax.lax.switch(index, [c.fun for c in cases.values()], x)

    def arguments(self, name):
        start = np.broadcast_to(self.cases[name].start, 2).astype(self.dtype)
        return self.fun, start, (np.int32(list(self.cases).index(name)),)

    def error(self, name, x):
        """Relative, or absolute at zero, in units of the case's tolerance."""
        case = self.cases[name]
        x, answer = np.asarray(x, float), np.broadcast_to(case.answer, 2)
        x = np.abs(x) if case.curvature else x
        return np.max(np.abs(x - answer) / np.where(answer == 0, 1, answer)) / case.tolerance
