"""How often the host waits for a GPU in one step, counted in the program exported for CUDA.

Run `python -m benchmarks.host_waits`. It needs no GPU. The host waits at each branch, and at each
test of a loop whose length is not fixed. The count is for an ordinary step: one evaluation, which
is accepted, with each branch taken the way that waits least. A branch whose results nothing reads
does not count, since XLA deletes it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.extend.mlir import ir
from jax.interpreters import mlir

import jaxtr
from benchmarks.multistart import optax_lbfgs
from benchmarks.tabulating import RESULTS, Row, publish

SHAPES = {"20 variables": (20,), "100,000 variables": (100_000,), "A 300 × 300 matrix": (300, 300)}
_ONLY_IN_THE_OBJECTIVE = "stablehlo.sine"


def objective(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sin(x) + x**2)


def train_with_as_optax(x0: jax.Array) -> jax.Array:
    optimiser = jaxtr.as_optax()

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=objective
        )
        return optax.apply_updates(x, updates), state

    return jax.lax.while_loop(lambda carry: carry[0].sum() > 0, step, (x0, optimiser.init(x0)))[0]


# Each solve, and the most loops that lie round a step. A solve's outer ones are over its verdicts,
# and over its stages if it seeks a band between them.
SOLVES: dict[str, tuple[Callable[[jax.Array], Any], int]] = {
    "`auto`": (lambda x0: jaxtr.minimize(objective, x0).x, 3),
    "`lbfgs`": (lambda x0: jaxtr.minimize(objective, x0, method="lbfgs").x, 2),
    "`as_optax`": (train_with_as_optax, 1),
    "`optax.lbfgs`": (lambda x0: optax_lbfgs(objective, x0), 1),
}


def waits_per_evaluation(solve: Callable[[jax.Array], Any], depth: int, shape: Any) -> int:
    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(jnp.ones(shape))
    with mlir.make_ir_context():
        program = _Program(ir.Module.parse(exported.mlir_module()))
        region = program.functions["main"]
        for _ in range(depth):
            loops = filter(program.is_stepping_loop, program.operations(region))
            region = next((loop.regions[1] for loop in loops), region)
        return 1 + program.waits(region)


class _Program:
    def __init__(self, module: Any) -> None:
        self.module = module
        self.functions = {each.sym_name.value: each.regions[0] for each in module.body.operations}

    def operations(self, region: Any) -> Iterator[Any]:
        """Those of a region, with calls, and branches that the platform has settled, in line."""
        for view in region.blocks[0].operations:
            operation = view.operation
            if operation.name == "func.call":
                yield from self.operations(self.functions[operation.attributes["callee"].value])
            elif operation.name == "stablehlo.case" and _is_settled(operation):
                yield from self.operations(operation.regions[0])
            else:
                yield operation

    def evaluates(self, operation: Any) -> bool:
        inner = (each for region in operation.regions for each in self.operations(region))
        return operation.name == _ONLY_IN_THE_OBJECTIVE or any(map(self.evaluates, inner))

    def is_stepping_loop(self, operation: Any) -> bool:
        is_loop = operation.name == "stablehlo.while" and not _is_a_branch(operation)
        return is_loop and self.evaluates(operation)

    def waits(self, region: Any) -> int:
        count, has_stepped = 0, False
        for operation in self.operations(region):
            if operation.name == "stablehlo.case":
                count += 1 + min(map(self.waits, operation.regions)) if _is_read(operation) else 0
            elif self.is_stepping_loop(operation) and not has_stepped:
                count, has_stepped = count + 2 + self.waits(operation.regions[1]), True
            elif operation.name == "stablehlo.while":
                count += self.waits(operation.regions[1]) if _has_fixed_length(operation) else 1
        return count


def _is_constant(value: Any) -> bool:
    return getattr(value.owner, "name", None) == "stablehlo.constant"


def _is_read(operation: Any) -> bool:
    return any(True for result in operation.results for _ in result.uses)


def _is_settled(case: Any) -> bool:
    return len(case.regions) == 1 or _is_constant(case.operands[0])


def _is_a_branch(loop: Any) -> bool:
    """Whether the test only reads a flag, which the body clears: `vectors.at_most_once`."""
    return len(loop.regions[0].blocks[0].operations) == 1


def _has_fixed_length(loop: Any) -> bool:
    """Whether the test only compares a counter with a constant, as that of a `scan` does."""
    *test, _ = (view.operation for view in loop.regions[0].blocks[0].operations)
    is_comparison = [operation.name for operation in test] == ["stablehlo.compare"]
    return is_comparison and _is_constant(test[0].operands[1])


def main() -> None:
    rows: list[Row] = [
        {"Waits per evaluation": label}
        | {name: waits_per_evaluation(*solve, shape) for name, solve in SOLVES.items()}
        for label, shape in SHAPES.items()
    ]
    publish(rows, RESULTS / "host_waits.csv")


if __name__ == "__main__":
    main()
