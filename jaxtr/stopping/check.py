"""The stop tests (the default, `gtol` and `stop`), and the points that they evaluate.

Success is reached through phases. The default test goes from STEP to PROBE when the steps have
become negligible or useless, and looks there for evidence of a stationary point. With an exact
Hessian, that test and `gtol` then go through ESCAPE, which looks for negative curvature.

The user's test may lie within the rounding error of the gradient. When steps no longer move x,
SHAKE moves it by a few ulps, so that the next ones round differently.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Scalar, Vector
from jaxtr.core import progress
from jaxtr.core.box import Box
from jaxtr.core.method import TrustRegion, is_exact
from jaxtr.core.objective import Objective
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Step, Trial
from jaxtr.core.state import State
from jaxtr.stopping import probe, signs

START, STEP, PROBE, ESCAPE, SHAKE = range(5)

_SHAKE_ULPS = 2


class Check(NamedTuple):
    phase: Array
    attempts: Array  # Rejected steps in this ESCAPE phase.
    probed_at: Array  # The step at which probes last ended without success, or −1.
    retried_at: Array  # Likewise, for probes after which a stuck run was given another try.
    went_back: Array  # Whether the run has started again from its best point.
    start_size: Array  # ‖x₀‖.
    extent: Vector  # The largest magnitude that each variable has had.
    ladder: probe.Ladder


def start(x: Vector) -> Check:
    zero = jnp.zeros((), jnp.int32)
    return Check(
        zero + START,
        zero,
        zero - 1,
        zero - 1,
        zero > 0,
        vectors.norm(x),
        jax.tree.map(jnp.abs, x),
        probe.start(x),
    )


@part
class Stopping:
    """The user's choice of test; with neither field set, the default."""

    gtol: Scalar | None = None
    stop: Callable[[State], Array] | None = static(None)

    @property
    def probes(self) -> bool:
        return self.gtol is None and self.stop is None

    def escapes(self, method: TrustRegion) -> bool:
        return is_exact(method) and self.stop is None

    def shakes(self, method: TrustRegion) -> bool:
        return not (self.probes or method.padded_ratio)

    def goes_back(self, method: TrustRegion) -> bool:
        """Whether a run may return to its best point. Under a paper's test, its method does not."""
        return self.stop is None or not method.padded_ratio


def precisions(objective: Objective, x: layout.PyTree) -> tuple[float, ...]:
    """For each block of variables, the coarser of its precision and the objective's."""
    return tuple(
        max(float(jnp.finfo(leaf.dtype).eps), objective.eps) for leaf in layout.variables(x)
    )


def probe_step(state: State, at: Iterate, eps: tuple[float, ...], box: Box | None) -> Step:
    sizes = signs.sizes(at.x, state.check.extent, eps)
    shift = probe.shift(state.check.ladder, at, sizes, eps, seed=state.nfev)
    if box is not None:
        shift = vectors.masked(box.turn_inwards(at.x, shift), at.free)
    zero = jnp.zeros_like(at.grad_norm)
    return Step(shift, zero, zero, zero)


def shaken(state: State, x: Vector, free: Vector | None, eps: tuple[float, ...]) -> Vector:
    """x, moved by a few ulps in the SHAKE phase."""
    shaking, noise = state.check.phase == SHAKE, vectors.noise(x, seed=state.nfev)
    return jax.tree.map(
        lambda x, noise, eps: jnp.where(shaking, x + _SHAKE_ULPS * eps * noise * x, x),
        x,
        vectors.masked(noise, free),
        eps,
    )


def judge_probe(
    check: Check, trial: Trial, eps: tuple[float, ...], strict: bool
) -> tuple[Check, Array, Array, Array]:
    """Returns the check, and whether the probe passed, failed, or found a way further down."""
    ladder, clear, over = lax.cond(
        trial.probe,
        lambda: probe.climb(check.ladder, trial, eps, strict | (check.probed_at < 0)),
        lambda: (check.ladder, False, False),
    )
    # Still falling so far past a stationary point: a saddle, a maximum or an inflection.
    no_higher = trial.decrease >= -progress.rounding_of(trial.old.value, max(eps))
    steeper = (trial.curvature < 0) & (trial.slope + trial.curvature < 0)
    falling = clear & trial.finite & steeper & no_higher
    ladder = vectors.select(over | falling, probe.start(trial.old.x), ladder)
    return check._replace(ladder=ladder), over & clear & ~falling, over & ~clear, falling
