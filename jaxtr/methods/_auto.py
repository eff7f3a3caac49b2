"""The default method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax

from jaxtr import parts
from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.core.objective import Objective
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.stepping.stages import Staged, in_stages
from jaxtr.methods._gauss_newton import for_residuals
from jaxtr.methods._ours import bfgs, lbfgs, newton, newton_banded
from jaxtr.parts.handover import Crawling, MissingCurvature
from jaxtr.parts.models.scaled_lbfgs import InversePairs
from jaxtr.parts.models.self_scaled import ScaledInverse
from jaxtr.xla.programs import cost
from jaxtr.xla.sparsity.index_sets import MOST_NEIGHBOURS

Preset: TypeAlias = Callable[..., TrustRegion]

DENSE_UP_TO = 100  # Variables. Beyond, a Hessian takes more products than most CG solves do.
# From these numbers of variables, memory counts for more than evaluations. With 7 pairs the loop
# holds 32 vectors, and the default test's verdict 27 more while it lasts.
_PAIRS_IF_LARGE = {100_000: 7, 10_000: 10}
_SMALL = 30  # Variables, up to which a dense step costs less than one with pairs.
_PAIRS = (10, 20, 30, 40)
_LOOP_OPERATIONS = 12_000  # What a pass costs anyway, in the units of `cost.operations`.
# Newton's method needs some ten Hessians for a digit that quasi-Newton finds hard. Waiting about
# as long first costs at most as much again.
_WAIT, _WAIT_PER_VARIABLE, _LONGEST_WAIT = 100, 5, 600
# With a band, Newton's method finds all the digits that remain in a few hundred products. So on a
# chain, quasi-Newton must find each in about this many trials to keep its place.
_DIGIT_ON_A_CHAIN = 50


@parts.part
class Auto:
    """A choice of method that waits until the problem is known.

    It has the fields of a `TrustRegion`. Any that is not None replaces what would be chosen.
    """

    initial_radius: Scalar | None = None
    model: parts.Model | None = None
    subproblem: parts.Subproblem | None = None
    reference: parts.Reference | None = None
    radius: parts.RadiusRule | None = None
    acceptance: parts.Acceptance | None = None
    padded_ratio: bool | None = parts.static(None)
    reference_on_rejection: bool | None = parts.static(None)
    patience: int | None = parts.static(None)

    def validate(self) -> None:
        if self.radius is not None and self.initial_radius is not None:
            raise ValueError(
                "initial_radius belongs to auto's own radius rule, which `radius` replaces. "
                "Drop it, and set the first radius in your rule."
            )
        self.with_own_parts(lbfgs(initial_radius=self.initial_radius)).validate()

    def with_own_parts(self, method: TrustRegion) -> TrustRegion:
        """A model or subproblem solver goes into the first stage, and the rest into every stage."""
        names = (field.name for field in dataclasses.fields(TrustRegion) if not field.kw_only)
        own = {name: value for name in names if (value := getattr(self, name)) is not None}
        if isinstance(method, Staged):
            shared = {name: own[name] for name in own.keys() - {"model", "subproblem"}}
            own["later"] = tuple(dataclasses.replace(each, **shared) for each in method.later)
        return dataclasses.replace(method, **own)

    def choose(
        self, objective: Objective, x: layout.PyTree, is_bounded: bool, models: Any
    ) -> TrustRegion:
        """A run under way keeps its `models`, whatever its objective now costs."""
        return self.with_own_parts(self._preset(objective, x, is_bounded, models))

    def for_penalties(self, x: layout.PyTree) -> TrustRegion:
        """Newton's method from the start, since a heavy penalty makes any problem stiff."""
        preset = newton if vectors.size(layout.to_vector(x)) <= DENSE_UP_TO else newton_banded
        return self.with_own_parts(preset(initial_radius=self.initial_radius))

    def _preset(
        self, objective: Objective, x: layout.PyTree, is_bounded: bool, models: Any
    ) -> TrustRegion:
        n, radius = vectors.size(layout.to_vector(x)), self.initial_radius
        first = models[0] if type(models) is tuple else models
        kept = _preset_of(first)
        is_fit = isinstance(objective, ResidualObjective) and kept is None
        if is_fit and (fit := for_residuals(objective, n, first)):  # type: ignore[arg-type]
            return fit(initial_radius=radius)
        program = jax.make_jaxpr(objective.function)(objective.inputs, x)
        preset = kept or _affordable_preset(objective, program, n, is_bounded)
        second = newton() if n <= DENSE_UP_TO else newton_banded()
        wait = min(_WAIT + _WAIT_PER_VARIABLE * n, _LONGEST_WAIT)
        # The band itself is sought only when the second stage is compiled, which few runs need.
        may_be_chain = n > DENSE_UP_TO and cost.widest_matrix(program) < MOST_NEIGHBOURS
        until = (Crawling(wait, _DIGIT_ON_A_CHAIN if may_be_chain else None), MissingCurvature())
        return in_stages(preset(initial_radius=radius), second, until=until)


def _affordable_preset(objective: Objective, program: Any, n: int, is_bounded: bool) -> Preset:
    """The quasi-Newton method that learns most without costing much more than the objective."""
    for size, pairs in _PAIRS_IF_LARGE.items():
        if n >= size:
            return functools.partial(lbfgs, memory=pairs)
    value_cost = cost.operations(program)

    def step_cost(pairs: int) -> int:
        return 4 * pairs * (n + pairs)  # Four passes over the pairs and over their small matrix.

    # Pairs are far from independent, but more than 4n only hold curvature that is out of date.
    fitting = (m for m in _PAIRS if m <= 4 * n and step_cost(m) <= _LOOP_OPERATIONS + value_cost)
    pairs = max(fitting, default=_PAIRS[0])
    # A small matrix takes more evaluations than pairs do, but a third of the time for each. It has
    # no learnt diagonal, so a badly scaled problem needs Newton's method to fall back on.
    independent = max((m for m in _PAIRS if m <= min(2 * n, pairs)), default=_PAIRS[0])
    if (
        n <= _SMALL
        and value_cost < step_cost(independent)
        and not is_bounded
        and objective.second_order()
    ):
        return bfgs
    return functools.partial(lbfgs, memory=pairs)


def _preset_of(first: Any) -> Preset | None:
    if isinstance(first, InversePairs):
        return functools.partial(lbfgs, memory=first.along.shape[-1])
    return bfgs if isinstance(first, ScaledInverse) else None


def auto(*, initial_radius: Scalar | None = None) -> Auto:
    """The default: quasi-Newton steps, and Newton's if those crawl, stall or end at a saddle point.

    The first stage is `lbfgs` with 7 to 40 pairs, by the size of x and the cost of the objective,
    or `bfgs` if both are small. The second is `newton` for up to 100 variables and `newton_banded`
    beyond, which is `newton_cg` unless the Hessian has a band. It is left out if JAX cannot form
    second derivatives. For residuals it is a Gauss-Newton method that suits their structure.
    `initial_radius` bounds the first step. `dataclasses.replace` can set any part, as in a preset.
    """
    return Auto(initial_radius)
