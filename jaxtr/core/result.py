"""What a run returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.namespaces import Namespace
from jaxtr.algebra.vectors import Vector
from jaxtr.core import diagnosis
from jaxtr.core.objective import Point
from jaxtr.core.protocols import Trial
from jaxtr.core.state import State, current_point
from jaxtr.core.status import Status
from jaxtr.core.stepping.box import Box
from jaxtr.core.stepping.trial import rounding_of


class History(NamedTuple):
    """One row for each of the first trials. Unused rows hold NaN and False."""

    value: Array  # Of the iterate after the trial.
    grad_norm: Array  # Likewise.
    radius: Array  # That the trial was given.
    reference: Array  # That the trial had to beat.
    ratio: Array
    accepted: Array


def blank_history(state: State, rows: int) -> History:
    values, sizes = (jnp.full(rows, jnp.nan, like.dtype) for like in (state.value, state.radius))
    return History(values, sizes, sizes, values, sizes, jnp.zeros(rows, bool))


def record(history: History, before: State, after: State, trial: Trial, live: Array) -> History:
    row = History(
        after.value, after.grad_norm, before.radius, trial.reference, trial.ratio, trial.accepted
    )
    wanted = live & (after.steps > before.steps) & (before.steps < history.value.size)

    def write(rows: Array, entry: Array) -> Array:
        entry = jnp.where(wanted, entry, lax.dynamic_index_in_dim(rows, before.steps))
        return lax.dynamic_update_slice(rows, entry, (before.steps,))

    return jax.tree.map(write, history, row)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a minimisation, a pytree with SciPy's names.

    Attributes:
        x: The minimiser, a pytree like x0; without success, the best point seen.
        fun: The objective at x.
        grad: The gradient at x.
        aux: The objective's auxiliary output at x, with `has_aux`.
        status: A `Status` code.
        nit: Accepted steps.
        nfev: Evaluations of the objective: the start, the trials and the stop test's points.
        njev: Evaluations of the gradient.
        nhev: Hessian-vector products; a dense Hessian counts one for each variable.
        history: A `History`, if one was asked for.
        flat: Booleans shaped like x: the variables on which the default test found that f has no
            measurable dependence at x. All False if another test or a limit ended the run.
        multipliers: Shaped like `constraints` and their outputs: how fast the minimum changes with
            the active side, or 0. None without constraints.
        violation: The most by which a constraint is violated at x. None without constraints.
    """

    x: PyTree
    fun: Array
    grad: PyTree
    aux: PyTree
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    history: History | None
    flat: PyTree = None
    # For the message: a `Cause`, and booleans like `flat`.
    _cause: Array | None = None
    _at_fault: PyTree = None
    _on_bound: PyTree = None
    multipliers: PyTree = None
    violation: Array | None = None
    _violated: PyTree = None  # Booleans like `multipliers`.

    @property
    def success(self) -> Array:
        """Whether the run converged."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to do; for a batch, how many runs ended in each way."""
        codes = np.asarray(self.status)
        if codes.ndim == 0:
            return diagnosis.describe(self)
        return diagnosis.describe_batch(self)

    def __repr__(self) -> str:
        concrete = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        if not concrete or isinstance(self.status, jax.core.Tracer):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r})"
        with np.printoptions(threshold=8, edgeitems=2, precision=8):
            x = " ".join(str(jax.tree.map(lambda leaf: _Text(str(leaf)), self.x)).split())
            rows = {
                "message": self.message,
                "status": _status_names(self.status),
                "success": self.success,
                "fun": self.fun,
                **({} if self.violation is None else {"violation": self.violation}),
                "x": x if len(x) <= 200 else x[:200] + " ...",
                **{name: getattr(self, name) for name in ("nit", "nfev", "njev", "nhev")},
            }
            return "\n".join(
                f"{name:>{max(8, *map(len, rows))}}: {entry}" for name, entry in rows.items()
            )


class _Text(str):
    """A string that prints without quotes inside a container."""

    __repr__ = str.__str__


def _status_names(status: Array) -> Any:
    return np.vectorize(lambda code: _Text(Status(code).name), [object])(np.asarray(status))


def final_status(xp: Namespace, state: State) -> Array:
    return xp.where(state.status == Status.RUNNING, int(Status.STEP_LIMIT), state.status)


def _final_point(xp: Namespace, state: State, eps: float) -> Point:
    """The iterate if it converged, else the lowest point, as far as values can tell them apart."""
    tied = state.value <= state.best.f + rounding_of(state.best.f, eps) + state.progress.noise
    # Among equal values the later point is better: the gradients have led to it.
    keep = state.progress.at_best | (state.value == state.best.f)
    keep = keep | (state.status == Status.CONVERGED)
    keep = keep | ((state.status == Status.PRECISION_LIMIT) & tied)
    return xp.select(keep, current_point(state), state.best)


def result_of(
    xp: Namespace,
    state: State,
    findings: diagnosis.Findings,
    eps: float,
    history: History | None,
    box: Box | None,
) -> Result:
    counts = (state.nit, state.nfev, state.njev, state.nhev)
    cause, magnification, *flags = findings
    point, status = _final_point(xp, state, eps), final_status(xp, state)
    if magnification is not None:
        point = _unmagnified(xp, point, magnification)
    flat, at_fault = (_like_gradient(each, state.grad) for each in flags)
    on_bound = None
    if box is not None:
        on_bound = _like_gradient(box.touches(layout.to_vector(point.x)), state.grad)
    return Result(*point, status, *counts, history, flat, cause, at_fault, on_bound)


def _unmagnified(xp: Namespace, point: Point, factor: Array) -> Point:
    def undo(leaf: Array) -> Array:
        # One factor at a time, behind a barrier, since its square may overflow.
        divisor = factor.astype(leaf.dtype)
        return xp.once(leaf / divisor) / divisor

    return point._replace(f=undo(point.f), g=jax.tree.map(undo, point.g))


def _like_gradient(flags: Vector, grad: PyTree) -> PyTree:
    blocks = iter(flags)
    return jax.tree.map(
        lambda g: next(blocks).all(-1) if jnp.iscomplexobj(g) else next(blocks), grad
    )
