"""The verdict under `gtol` or `stop` alone. It need only notice a stall or a saddle."""

from typing import Any

from jaxtr.algebra import layout
from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.algebra.vectors import Vector
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import actions, curvature, progress
from jaxtr.stopping.actions import Verdict
from jaxtr.stopping.choice import Criteria
from jaxtr.stopping.site import Site

_SHAKE_ULPS = 2


def verify(
    xp: Namespace, criteria: Criteria, state: State, units: Vector, evaluate: Any, budget: Any
) -> Verdict:
    check, run = state.check, progress.assess(xp, criteria, state)
    review, x = run.review, joined(layout.to_vector(state.x))
    is_finite, is_met = run.is_finite, run.is_met
    ends = is_met | ~is_finite | run.overflows
    # A level run that has never gained anything most likely has a wrong gradient.
    is_lost = run.cannot_arrive | (run.is_level & ~run.has_gained)
    gives_up = run.is_stuck & is_lost & ~ends
    status = xp.first(
        (is_met, int(Status.CONVERGED)),
        (~is_finite, int(Status.NON_FINITE)),
        (run.overflows, int(Status.UNBOUNDED)),
        otherwise=run.status,
    )

    wanted, target, spent = {actions.END: ends | gives_up}, x, None
    goes_back = [is_met & run.is_above_best] if not criteria.has_last_word else []
    if criteria.is_ours:
        goes_back.append(gives_up & run.is_well_above_best)
        wanted[actions.SHAKE] = check.at_rest & run.is_near_stationary
        target = _shaken(xp, criteria, x, state.nfev)
    if goes_back:
        wanted[actions.GO_BACK] = (goes_back[0] | goes_back[-1]) & ~review.went_back
    if criteria.is_staged:
        wanted[actions.HAND_ON] = gives_up & (status != Status.UNBOUNDED) & ~review.handed_on
    if criteria.seeks_saddles:
        looks_around, is_in_doubt = check.is_met & is_finite, run.is_exact
        if criteria.is_staged:
            site = Site(xp, criteria, state, evaluate, budget)
            first = looks_around & ~run.is_exact
            found = curvature.search(site, first, site.no, joined(units), site.nowhere)
            is_saddle = looks_around & (found.descent != 0)
            wanted[actions.LEAVE_SADDLE] = is_saddle & (review.moves < progress.MOST_MOVES)
            wanted[actions.UNFINISHED], spent = site.was_cut, site.spent
            target = xp.where(is_saddle, x + found.descent * found.w, target)
            is_in_doubt = is_in_doubt | found.is_in_doubt
        wanted[actions.ASK_HESSIAN] = looks_around & is_in_doubt
    return Verdict(*actions.choose(xp, wanted), status, target, state.progress.noise, review, spent)


def _shaken(xp: Namespace, criteria: Criteria, x: Any, seed: Any) -> Any:
    """x with its last bits changed, except in variables that lie on a bound."""
    share = (xp.random_bits(x, seed) >> 16).astype(parted(x)[0].dtype) * 2.0**-15 - 1
    shaken = x * (1 + 2 * _SHAKE_ULPS * joined(criteria.block_eps) * share)
    if criteria.box is None:
        return shaken
    lower, upper = map(joined, criteria.box)
    return xp.where((x > lower) & (x < upper), shaken, x)
