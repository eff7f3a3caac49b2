"""The loop's carry."""

from typing import Any, NamedTuple

from jax import Array

from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Point


class Course(NamedTuple):
    """What the loop needs to know about its next pass."""

    starting: Array  # It takes no step, and starts the parts from its evaluation.
    # It evaluates `target`: as the new iterate if `starting`, and otherwise for the model to learn.
    at_target: Array
    target: Vector
    # If positive, it is this attempt to leave a stationary point along negative curvature.
    escape: Array
    # Whether the iterate is the best point, in which case `State.best` holds only its value. Equal
    # values cannot tell: XLA may compute f once for each copy, and round the two differently.
    at_best: Array
    noise: Array  # A change in f up to this size says nothing. It is zero until it is measured.


class Stage(NamedTuple):
    number: Array  # Of the stage whose turn it is.
    evidence: Any  # The state of the rule that ends a stage.
    last: Any = None  # The number of the stage that stepped last, or −1 to discard its model.


class State(NamedTuple):
    """Everything that a run needs in order to continue.

    Attributes:
        x: The iterate, a pytree like x0.
        value: The objective at x.
        grad: The gradient at x.
        aux: The objective's auxiliary output at x.
        grad_norm: The Euclidean norm of the gradient; with bounds, of the projected gradient.
        radius: The radius of the next trial.
        status: A `Status` code.
        steps: Trial steps so far.
        nit: Accepted steps.
        nfev: Evaluations of the objective.
        njev: Evaluations of the gradient.
        nhev: Hessian-vector products; a dense Hessian counts one for each variable.
        model, reference, radius_rule, acceptance: The state of each part. A method in stages has a
            tuple of models, one for each stage.
        best: The lowest value seen, and its point unless that is x itself.
        progress, check, checksum, stage: The solver's own records.
    """

    x: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    grad_norm: Array
    radius: Array
    status: Array
    steps: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    model: Any
    reference: Any
    radius_rule: Any
    acceptance: Any
    best: Point
    progress: Course
    check: Any
    checksum: Array
    # Pickles list the fields in order, so a new one goes last and has a default.
    stage: Any = None


def current_point(state: State) -> Point:
    return Point(state.x, state.value, state.grad, state.aux)
