"""What the loop and the parts hand each other, and what each kind of part must provide."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxtr.algebra.namespaces import Namespace
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective
from jaxtr.core.state import State


class Iterate(NamedTuple):
    """A point as the parts see it. Vectors are tuples of real arrays."""

    x: Vector
    value: Array
    grad: Vector
    grad_norm: Array
    params: Any = None  # x as the user's pytree.
    objective: Objective | None = None
    # With bounds: 0 for each variable that is held at one, else 1. `grad` is then zero there.
    free: Vector | None = None

    def hessian_operator(self) -> Callable[[Vector], Vector]:
        """v -> Hv with the true Hessian here."""
        assert self.objective is not None
        return self.objective.hessian_operator(self.params)


class Step(NamedTuple):
    """A proposed move."""

    vector: Vector
    length: Array  # In the norm that the radius bounds.
    slope: Array  # gᵀd.
    predicted: Array  # The model's decrease, −(gᵀd + ½dᵀBd).
    products: Array | int = 0  # Products with B spent on finding it.


class Trial(NamedTuple):
    """A step that has been tried."""

    old: Iterate
    new: Iterate
    s: Vector  # new.x − old.x: the step after rounding.
    y: Vector  # new.grad − old.grad.
    slope: Array  # old.gradᵀs.
    curvature: Array  # sᵀy.
    length: Array
    predicted: Array
    decrease: Array  # old.value − new.value, or the gradients' estimate where that is sharper.
    reference: Array
    ratio: Array  # (reference − new.value) / predicted; −inf unless `finite`.
    finite: Array
    first: Array  # The evaluation of a start: `old` means nothing, and s = y = 0.
    probe: Array  # A point chosen by the stop test, not by the method.
    successful: Array  # The trust-region step passed the ratio test.
    accepted: Array  # `new` becomes the iterate.


class Subspace(NamedTuple):
    """Coordinates on a small space that holds g and that B maps into itself."""

    grad: Vector
    matvec: Callable[[Vector], Vector]
    inner: Callable[[Vector, Vector], Array]
    expand: Callable[[Vector], Vector]


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """The model gᵀd + ½dᵀBd at an iterate, with whichever operations on B it can offer.

    Attributes:
        at: The iterate, which holds g.
        operator: () -> the function v -> Bv. Work that products share is done in the first call.
        newton: () -> −B⁻¹g, for positive definite B.
        matrix: () -> B.
        eigenvalue_range: () -> the smallest and largest eigenvalue of B.
        subspace: () -> coordinates in which Krylov methods need no pass over the variables.
        units: Positive weights u; the radius bounds ‖d / u‖.
        precondition: v -> M⁻¹v with M positive definite; the radius bounds √(dᵀMd).
        forcing: The relative residual to which Bd = −g is worth solving; by default √‖g‖.
    """

    at: Iterate
    operator: Callable[[], Callable[[Vector], Vector]] | None = None
    newton: Callable[[], Vector] | None = None
    matrix: Callable[[], Array] | None = None
    eigenvalue_range: Callable[[], tuple[Array, Array]] | None = None
    subspace: Callable[[], Subspace] | None = None
    units: Vector | None = None
    precondition: Callable[[Vector], Vector] | None = None
    forcing: Array | None = None

    def require(self, operation: str, user: object) -> Any:
        """The named operation, or an error that explains why the parts do not fit."""
        if getattr(self, operation) is None:
            need, providers = _OPERATIONS[operation]
            raise ValueError(
                f"{type(user).__name__} needs {need}, which this method's model does not give. "
                f"Combine it with {providers}."
            )
        return getattr(self, operation)


_OPERATIONS = {
    "operator": ("products with B", "any built-in model but ScaledLBFGS"),
    "newton": ("a positive definite B to invert", "a BFGS or scalar model"),
    "matrix": ("B as a dense matrix", "DenseHessian or DenseBFGS"),
    "eigenvalue_range": ("the extreme eigenvalues of B", "LBFGS, MemorylessBFGS or a dense model"),
}


class Model(Protocol):
    """Keeps the curvature B. It may also declare any of the members of `ModelAbilities`."""

    def init(self, x: Vector) -> Any:
        """The state before any evaluation."""

    def update(self, state: Any, trial: Trial) -> Any:
        """Learn from an evaluation. Called for every one: the first and rejected ones too."""

    def quadratic(self, state: Any, at: Iterate) -> Quadratic:
        """The model at the iterate."""


class ModelAbilities:
    """The optional members of a `Model`, with what holds for one that lacks them."""

    exact = False  # B is the true Hessian.
    supports_bounds = False  # Its steps leave the variables outside `Iterate.free` unmoved.
    # It knows nothing of directions that the run has not taken, so its `units` may be far off.
    has_rough_units = False
    # (step, trial) -> the products with the Hessian or the Jacobian that a pass took.
    products: Any = None
    # (state, x) -> sizes of the variables in which the Hessian's diagonal is roughly uniform. By
    # default, those of its `Quadratic`.
    units: Any = None


def ability(model: Any, name: str) -> Any:
    return getattr(model, name, getattr(ModelAbilities, name))


class Subproblem(Protocol):
    """Minimises the model, perhaps roughly, within the radius."""

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        """The step. The result for a zero radius is ignored, so spend nothing on it.

        `escape` is set only with an exact model, at a stationary point. Then return a step along
        negative curvature, or one of length zero if there is none. A keyword `most_products`, if
        declared, gets what is left of the run's `max_evaluations`.
        """


class Reference(Protocol):
    """The value that a trial must beat. Its state has a field or property `level`."""

    def init(self, f: Array, /) -> Any:
        """The state at the start."""

    def update(self, state: Any, f: Array, /) -> Any:
        """The state at the next iterate. A parameter named `grad_norm`, if declared, gets ‖g‖."""


class Schedule(Protocol):
    """A sequence of weights η. Its state has a field `eta`."""

    def init(self, dtype: Any) -> Any:
        """The state that holds η₀."""

    def update(self, state: Any, grad_norm: Array) -> Any:
        """The state that holds the next η."""


class RadiusRule(Protocol):
    """Chooses the radius of each trial."""

    def init(self, quadratic: Quadratic) -> tuple[Array, Any]:
        """The first radius and the rule's state."""

    def update(
        self, state: Any, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, Any]:
        """The next radius and state. `quadratic` is the model for the next trial."""


class Verdict(NamedTuple):
    """What an acceptance rule makes of a trial."""

    accepted: Array
    concluded: Array  # The search that began with a trust-region step is over.
    successful: Array  # This and the next two describe that trust-region step.
    ratio: Array
    length: Array


class Acceptance(Protocol):
    """Decides on each trial, and may follow a trust-region step with points of its own."""

    def init(self, at: Iterate) -> Any:
        """The state at the start."""

    def propose(self, state: Any, solve: Callable[[Array | bool], Step]) -> Step:
        """The next step. `solve(wanted)` gives the trust-region step, and is cheap if unwanted."""

    def judge(self, state: Any, trial: Trial) -> tuple[Verdict, Any]:
        """The verdict and the next state. The trial's last two fields are not yet set."""


class StopTest(Protocol):
    """Ends the run. It keeps records in `State.check` while the loop steps, and then judges."""

    def start(self, state: State) -> Any:
        """The records for a new run from `state.x`."""

    def view(self, objective: Objective, state: State) -> Objective:
        """The objective for the next pass: the same, or a multiple that is easier to compute."""

    def watch(self, stage: int, before: State, state: State, trial: Trial, here: Iterate) -> Any:
        """The records after a pass."""

    def is_due(self, state: State) -> Array:
        """Whether the loop must pause for a verdict."""

    @property
    def criteria(self) -> Any:
        """All that a verdict on the host needs to know of the test."""

    def at_start(self, state: State) -> State:
        """The state after a first pass, ended if that needs no look at f."""

    def is_new(self, state: State) -> Array:
        """Whether the run has yet to evaluate its start."""

    def was_cut(self, state: State) -> Array:
        """Whether the last verdict ran out of evaluations."""

    def judged(
        self, xp: Namespace, state: State, units: Vector, evaluate: Any, budget: Any
    ) -> State:
        """The state after the verdict: ended, or set to go on.

        `evaluate(x)` returns a `Point` and the evaluations that it took, of which `budget` are
        left. `units` are the first stage's sizes of the variables.
        """


class Handover(Protocol):
    """Says when a stage should give way to the next."""

    def init(self, dtype: Any) -> Any:
        """The state for a new run. Each turn of a stage begins with a `first` trial."""

    def update(self, state: Any, trial: Trial) -> tuple[Any, Array]:
        """The next state, and whether it is time."""
