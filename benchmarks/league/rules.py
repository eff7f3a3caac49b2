"""What every solver is given, what it may spend, and what it hands back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

GTOL = 1e-6
DENSE_SIZE_LIMIT = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Minimise `fun(x, *args)` until max|g| <= gtol or, if there is a target, until f <= target."""

    name: str
    fun: Callable[..., jax.Array]
    x0: Any
    args: tuple[Any, ...] = ()
    gtol: float = GTOL
    target: float | None = None
    repeat_seconds: float = 0.15  # Allowance for warm repeats of a short run.

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0))

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.x0)[0].dtype

    @property
    def threshold(self) -> float:
        return self.gtol if self.target is None else self.target

    def progress_measure(self, value: jax.Array, grad: Any) -> jax.Array:
        """The number that must fall to `threshold`.

        XLA's max can drop NaN. That only ends a lost run early: success is judged afterwards.
        """
        if self.target is not None:
            return value
        return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(grad)]).max()


@dataclasses.dataclass(frozen=True)
class Budget:
    """A limit on evaluations, with or without Hessian-vector products."""

    limit: int
    counts_products: bool = False

    def left(self, nfev: Any, nhev: Any = 0) -> Any:
        """Work that remains; negative once the budget is exceeded."""
        return self.limit - (nfev + nhev if self.counts_products else nfev)


GRADIENT_BUDGET = Budget(10_000)
MATRIX_FREE_BUDGET = Budget(50_000, counts_products=True)
DENSE_BUDGET = Budget(1 + 1_500)  # The start, then one evaluation a step.


class Outcome(NamedTuple):
    x: Any
    counts: Any  # nfev, njev, nhev, nit. A dense Hessian is n Hessian-vector products.
    timed_out: bool | None = None


class Prepared(NamedTuple):
    """A solver compiled for one task. Only `run` is timed as the solve."""

    run: Callable[[], Outcome]
    compile_seconds: float
    peak_bytes: int
    memory_source: str
    blas_threads: int | None = None


class Solver(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def is_dense(self) -> bool:
        """Whether it stores an n x n matrix, and so sits out above `DENSE_SIZE_LIMIT`."""

    def prepare(self, task: Task) -> Prepared:
        """Do all compilation."""

    def budget_for(self, task: Task, nhev: int, nit: int) -> Budget:
        """The budget by which a run with these counts is judged."""
