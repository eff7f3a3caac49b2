"""Make single runs of an experiment, compiling each method once for all problems of one size."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtr
from benchmarks.papers.cases import Case, Row
from benchmarks.papers.experiment import Experiment

# The papers' limits are part of the stop test; this one on trial steps is out of their reach.
_NO_STEP_LIMIT = 10**8


class Solver:
    """Runs an experiment's methods on problems that have the same number of variables."""

    def __init__(self, experiment: Experiment, cases: Sequence[Case]) -> None:
        self._experiment = experiment
        self._cases = list(cases)
        self._tolerance = experiment.tolerance(cases[0].n)
        objectives, self._starts = zip(*(case.load() for case in cases), strict=True)
        self._runs = {
            label: self._compile(method, _one_of(objectives))
            for label, method in experiment.methods.items()
        }

    def _compile(
        self, method: jaxtr.TrustRegion, fun: Callable[[Array, Array], Array]
    ) -> Callable[[int, Array], jaxtr.State]:
        def stop(state: jaxtr.State) -> Array:
            return (state.grad_norm <= self._tolerance) | self._experiment.is_at_limit(state)

        def run(which: Array, x0: Array) -> jaxtr.State:
            state = jaxtr.init(fun, x0, (which,), method=method)
            # A start that passes the test makes no step: `run` would test only after the first.
            steps = jnp.where(stop(state), 0, _NO_STEP_LIMIT)
            return jaxtr.run(fun, state, (which,), method=method, stop=stop, max_steps=steps)

        return jax.jit(run, compiler_options=_quick_compilation())

    def solve(self, case: Case, label: str) -> Row:
        """Run the method called `label` on one of the cases."""
        which = self._cases.index(case)
        state = jax.device_get(self._runs[label](which, self._starts[which]))
        # The status cannot tell convergence from the limit, as both end the run through `stop`.
        grad_norm = np.linalg.norm(state.grad)
        if grad_norm <= self._tolerance and np.isfinite(state.value):
            outcome = "solved"
        elif self._experiment.is_at_limit(state):
            outcome = "limit"
        else:
            outcome = jaxtr.Status(int(state.status)).name.lower()
        counts = self._experiment.count(state)
        return {
            "problem": case.problem,
            "n": str(case.n),
            "method": label,
            "outcome": outcome,
            **{name: str(number) for name, number in counts._asdict().items()},
            "f": f"{state.value:.6e}",
            "grad_norm": f"{grad_norm:.2e}",
        }


def _one_of(objectives: Sequence[Callable[[Array], Array]]) -> Callable[[Array, Array], Array]:
    """`fun(x, which)`. Differentiating a switch would fill the residuals of every branch."""
    branches = [jax.value_and_grad(objective) for objective in objectives]

    def value_and_grad(x: Array, which: Array) -> tuple[Array, Array]:
        return jax.lax.switch(which, branches, x)

    fun = jax.custom_vjp(lambda x, which: value_and_grad(x, which)[0])
    fun.defvjp(value_and_grad, lambda grad, cotangent: (cotangent * grad, None))
    return lambda x, which: fun(x, which)


@functools.cache
def _quick_compilation() -> dict[str, bool]:
    """XLA's older CPU emitters, where it still has them, halve the time spent compiling."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x + 1, compiler_options=options)(0.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
