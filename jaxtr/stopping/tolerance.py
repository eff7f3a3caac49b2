"""The user's own test: `gtol` or `stop`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.protocols import Iterate, Proposal
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping.check import MOVE, STEP, Pass, own_point, updated
from jaxtr.xla import shortcuts

# The test may lie within the gradient's rounding error. It then takes a few tries to meet it.
PATIENCE = 60
_JITTER_ULPS = 2


@dataclasses.dataclass(frozen=True)
class UserTest:
    gtol: Scalar | None
    stop: Callable[[State], Array] | None
    is_alone: bool  # Otherwise the default test runs too, and says when to give up.

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        return proposal

    def examine(self, state: State, last: Pass) -> State:
        holds = False if self.stop is None else self._ask(state)
        if self.gtol is not None:
            holds |= _gradient_is_within(self.gtol, state, last.here)
        if self.is_alone:
            status = jnp.where(last.stuck, last.cause, Status.RUNNING)
            return updated(state, jnp.where(holds, Status.CONVERGED, status))
        status = jnp.where(holds, Status.CONVERGED, state.status)
        return updated(state, status, phase=jnp.where(holds, STEP, state.check.phase))

    def _ask(self, state: State) -> Array:
        assert self.stop is not None
        verdict = jnp.asarray(self.stop(state._replace(x=layout.thaw(state.x))))
        if verdict.shape != () or verdict.dtype != bool:
            raise TypeError(
                f"stop must return one boolean, got {jax.typeof(verdict)}. "
                "For example: stop=lambda state: state.grad_norm <= 1e-6."
            )
        return verdict


def _gradient_is_within(gtol: Scalar, state: State, here: Iterate) -> Array:
    def largest() -> Array:
        moduli = layout.to_vector([jnp.abs(leaf) for leaf in layout.variables(state.grad)])
        return vectors.max_abs(vectors.masked(moduli, here.free))

    # max|g| ≥ ‖g‖/√n, which spares most steps a pass over the gradient.
    bound = state.grad_norm / (2 * vectors.size(state.grad) ** 0.5)
    return shortcuts.either(bound <= gtol, largest, lambda: bound) <= gtol


@dataclasses.dataclass(frozen=True)
class Jitter:
    """When rounding keeps steps from moving x, move it a few ulps: the next round differently."""

    eps: tuple[float, ...]

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        noise, wanted = vectors.noise(at.x, seed=state.nfev), state.check.phase == MOVE
        x = jax.tree.map(
            lambda x, noise, eps: x + _JITTER_ULPS * eps * noise * x,
            *(at.x, vectors.masked(noise, at.free), self.eps),
        )
        return own_point(proposal, wanted, x, wanted)

    def examine(self, state: State, last: Pass) -> State:
        trial, tiny = last.trial, max(self.eps) ** 0.8 * state.progress.longest
        spoilt = trial.finite & (trial.predicted <= 0) & ~(last.cut_short | trial.accepted)
        # Tiny steps can go round in a cycle, so every fourth idle one is followed by a move too.
        cycling = (state.check.stall.idle & 3 == 3) & (trial.length < tiny)
        wanted = (spoilt | cycling) & (last.before.check.phase == STEP) & ~trial.first
        wanted &= last.cause == Status.PRECISION_LIMIT
        return updated(state, state.status, phase=jnp.where(wanted, MOVE, STEP))
