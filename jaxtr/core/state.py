"""The loop's carry."""

from typing import Any, NamedTuple

from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.core.box import Box
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Iterate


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
        model, reference, radius_rule, acceptance: The state of each part.
        best: The lowest value seen, and its point unless that is x itself.
        progress, check, checksum: The solver's own records.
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
    progress: Any
    check: Any
    checksum: Array


def current_point(state: State) -> Point:
    return Point(state.x, state.value, state.grad, state.aux)


def as_iterate(
    objective: Objective, point: Point, grad_norm: Array | None = None, box: Box | None = None
) -> Iterate:
    x, grad = layout.to_vector(point.x), layout.gradient_to_vector(point.g)
    free = None if box is None else box.free(x, grad)
    grad = vectors.masked(grad, free)
    grad_norm = vectors.norm(grad) if grad_norm is None else grad_norm
    return Iterate(x, point.f, grad, grad_norm, point.x, objective, free)
