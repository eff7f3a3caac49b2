"""Give each workload a target loss that does not depend on jaxtr."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.league.jax_solvers import OptaxLbfgs
from benchmarks.league.problems import perturb
from benchmarks.league.rules import Budget, Task
from benchmarks.league.workloads import WORKLOADS, Workload

REFERENCE_EVALUATIONS = 300
# The share of the reference run's decrease that may be left undone.
TOLERANCES = {"float32": 1e-4, "float64": 1e-8}
TASK_NAMES = [f"{workload}/{dtype}" for workload in WORKLOADS for dtype in TOLERANCES]


def workload_task(name: str, seed: int | None = None) -> Task:
    """Build a task such as "mlp/float32"."""
    workload_name, dtype = name.split("/")
    workload, start_loss, reference_loss = _reference_run(workload_name, seed)
    target = reference_loss + TOLERANCES[dtype] * (start_loss - reference_loss)
    with jax.enable_x64(True):
        x0, args = _as_arrays((workload.x0, workload.args), dtype)
    return Task(name, workload.fun, x0, args, target=target, repeat_seconds=1.5)


@functools.lru_cache(maxsize=1)
def _reference_run(name: str, seed: int | None) -> tuple[Workload, float, float]:
    """The workload, its loss at the start, and its loss after optax.lbfgs in float64."""
    with jax.enable_x64(True):
        workload = WORKLOADS[name]()
        x0, args = _as_arrays((perturb(workload.x0, name, seed), workload.args), "float64")
        reference = OptaxLbfgs(budget=Budget(REFERENCE_EVALUATIONS))
        outcome = reference.prepare(Task(name, workload.fun, x0, args, gtol=0.0)).run()
        loss = jax.jit(workload.fun)
        return workload._replace(x0=x0), float(loss(x0, *args)), float(loss(outcome.x, *args))


def _as_arrays(tree: Any, dtype: str) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
