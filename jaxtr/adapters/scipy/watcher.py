"""What the loop does for SciPy after each pass."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.adapters.scipy import inverse_hessian, line
from jaxtr.adapters.scipy.inverse_hessian import Pairs
from jaxtr.core.part import part
from jaxtr.core.protocols import Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.xla import flow

REPORT = np.zeros(1)  # Marks the callback's question, on a line that may carry others.


@part
class Watcher:
    """Stands in for `Observers`. Its history is for `hess_inv`."""

    callback_line: Any = (
        None  # The number of a `Line` that takes (REPORT, x, f) and says whether to stop.
    )

    def blank_history(self, state: State) -> Pairs:
        return inverse_hessian.no_pairs(state.x.size)

    def observer(self, *_: Any) -> Callable[..., Any]:
        return self._observe

    def _observe(self, pairs: Pairs, before: State, after: State, trial: Trial, live: Array) -> Any:
        status = after.status
        if self.callback_line is not None:

            def halts() -> Array:
                value = after.value if after.check.rounds is None else after.aux.f
                return (
                    line.ask(self.callback_line, 1, REPORT, after.x, value.astype(float)[None])[0]
                    != 0
                )

            halt = flow.cond(after.nit > before.nit, halts, lambda: jnp.zeros((), bool))
            status = jnp.where(halt, int(Status.CALLBACK), status)
        return inverse_hessian.remember(pairs, trial), after._replace(status=status)
