"""The keywords that the drivers share, and the plan of a run that they make."""

from typing import Any, NamedTuple

from jax import Array

from jaxtr.algebra.layout import PyTree, Static
from jaxtr.constraints import lagrangian
from jaxtr.constraints.constraint import is_constrained
from jaxtr.core.objective import Objective
from jaxtr.core.state import State
from jaxtr.core.stepping.box import Box
from jaxtr.core.stepping.limits import Limits
from jaxtr.core.stepping.stages import Plan
from jaxtr.driver.compiling import compiled, hooks, modes
from jaxtr.driver.compiling.checksum import checksum
from jaxtr.driver.compiling.hooks import Hooks
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.tracing import Traced
from jaxtr.driver.reading import inputs
from jaxtr.driver.reading.bounds import start_inside
from jaxtr.sensitivity.implicit import detach
from jaxtr.stopping.choice import Stopping


class Settings(NamedTuple):
    """Checked, and ready to cross `jit`."""

    method: Any  # From `inputs.method_operand`.
    test: Stopping
    limits: Limits
    bounds: Any = None  # From `bounds.operand`.
    observers: Any = None
    hooks: Hooks = Hooks()
    differentiate_unconverged: Static = Static(False)


def with_hooks(settings: Settings, traced: Traced, state: State | None = None) -> Settings:
    """The settings with `stop` and any preconditioner traced for this problem."""
    method, found = hooks.take_preconditioners(traced, settings.method)
    stop, test = settings.test.stop, hooks.without_stop(settings.test)
    settings = settings._replace(method=method, test=test, hooks=found)
    if stop is None:
        return settings
    operands = (traced.problem, settings._replace(observers=None), state)
    shown = compiled.shapes(_shown_to_stop, *operands)
    return settings._replace(hooks=found._replace(stop=hooks.captured_stop(stop, shown)))


class Planned(NamedTuple):
    """Inside `jit`: a problem and its plan, hidden from differentiation."""

    problem: Problem
    objective: Objective
    x0: PyTree  # As the solver sees it.
    box: Box | None
    plan: Plan

    def start(self) -> PyTree:
        return start_inside(self.box, self.x0, self.plan.tasks[0].method)

    def checksums(self) -> tuple[Array, Array]:
        """The problem's, with the bounds taken in."""
        digest, stored = self.problem.checksums()
        return (digest, stored) if self.box is None else (digest + checksum(self.box),) * 2


def planned(
    problem: Problem, settings: Settings, state: State | None = None, models: Any = None
) -> Planned:
    """A run that is under way gives its state, and keeps its method and its packing."""
    problem, settings = detach((problem, settings))
    models, extent = (models, None) if state is None else (state.model, state.check.extent)
    problem = problem.packed(settings.method, extent)
    objective, x0, box = problem.objective(), problem.start(), problem.box(settings.bounds)
    if is_constrained(objective):
        objective = modes.found_anew(lagrangian.augmented(objective, x0), x0)
    method, test = settings.hooks.put_back(problem, settings.method, settings.test)
    stages = inputs.settled(method, objective, x0, box, models)
    return Planned(problem, objective, x0, box, inputs.plan(objective, x0, stages, test, box))


def _shown_to_stop(problem: Problem, settings: Settings, state: State | None) -> State:
    run = planned(problem, settings, state)
    return hooks.shown_to_stop(run.problem, run.plan.blank_state(run.x0))
