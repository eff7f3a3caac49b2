"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a run. Only `CONVERGED` counts as success."""

    RUNNING = -1
    CONVERGED = 0
    STEP_LIMIT = 1
    PRECISION_LIMIT = 2
    STALLED = 3
    NON_FINITE = 4
    UNBOUNDED = 5
    CALLBACK = 6
    NOT_STARTED = 7
    INFEASIBLE = 8

    @property
    def message(self) -> str:
        """What happened and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged.",
    Status.STEP_LIMIT: (
        "Reached the step limit. Raise max_steps, max_evaluations or max_time, start again from "
        "this x, or ask for less with xtol or ftol."
    ),
    Status.PRECISION_LIMIT: (
        "Reached the precision limit before the requested test was met. "
        "Loosen or drop gtol or stop, or use float64."
    ),
    Status.STALLED: (
        "Stalled at a point that could not be shown to be a minimiser. Check the gradient "
        "(jax.test_util.check_grads) and that the objective is smooth."
    ),
    Status.NON_FINITE: (
        "The objective or its gradient is non-finite (NaN or inf) at the start or just beyond x. "
        "Check the start and the objective's domain."
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below, so it has no minimum. Add a prior, a penalty "
        "or bounds."
    ),
    Status.CALLBACK: "Stopped by the callback.",
    Status.NOT_STARTED: "The study ended before this start had its turn. Raise max_time.",
    Status.INFEASIBLE: (
        "The constraints cannot be met near x, where their violation has a local minimum. Check "
        "that they and the bounds agree, or try another start."
    ),
}
