"""Check and time jaxtr's main paths on the device that JAX finds.

Run `python -m benchmarks.accelerator`. Each path solves a problem whose answer is known. The exit
status is 1 if any answer is wrong.
"""

import argparse
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxtr
from benchmarks.measuring import best_seconds, peak_bytes, time_call
from benchmarks.tabulating import Row, describe_environment, markdown_table, publish

# The largest error that passes, in answers of size 1 to 2. A failed solve is off by about 1.
_TOLERANCE = {"float32": 1e-2, "float64": 1e-5}
_UPDATES = 100
_REPEAT_SECONDS = 2.0
_KERNEL_POINTS = 300  # Each run of the large study then holds several matrices of this order.
_HEADINGS = ("Path", "Right", "Largest error", "Compilation, s", "Call, ms", "Planned memory, MB")


class Case(NamedTuple):
    solve: Callable[[Array], Array]
    operand: np.ndarray
    answer: np.ndarray


def bowl(x: Array, centre: Array) -> Array:
    """Convex and not quadratic, with its minimum at the centre."""
    gap = x - centre
    return jnp.sum(jnp.linspace(1, 30, x.size) * gap**2 + gap**4)


def minimum_of_bowl(size: int, **options: Any) -> Case:
    centre = np.linspace(1, 2, size)
    return Case(
        lambda centre: jaxtr.minimize(bowl, jnp.zeros(size), (centre,), **options).x,
        centre,
        np.clip(centre, *options.get("bounds", (None, np.inf))),
    )


def derivative_of_minimum(size: int) -> Case:
    solve, centre, _ = minimum_of_bowl(size, method="lbfgs")
    return Case(jax.grad(lambda centre: jnp.sum(solve(centre) ** 2) / 2), centre, centre)


def curve_fit(size: int) -> Case:
    times = np.linspace(0, 3, size)

    def residuals(x: Array, observed: Array) -> Array:
        return x[0] * jnp.exp(-x[1] * times) - observed

    def solve(observed: Array) -> Array:
        return jaxtr.least_squares(residuals, jnp.ones(2), (observed,)).x

    return Case(solve, 2 * np.exp(-1.5 * times), np.array([2, 1.5]))


def small_fits(size: int) -> Case:
    centres = np.random.default_rng(0).uniform(1, 2, (max(size // 10, 2), 4))

    def solve(centres: Array) -> Array:
        return jaxtr.multistart(bowl, jnp.zeros((1, 4)), (centres,), args_axes=0).results.x

    return Case(solve, centres, centres)


def large_fits(size: int) -> Case:
    """The objective's own arrays decide how many runs fit in memory."""
    points = np.linspace(0, 2, _KERNEL_POINTS)

    def smoothed(x: Array) -> Array:
        kernel = x[0] * jnp.exp(-x[1] * (points[:, None] - points[None, :]) ** 2)
        return jnp.matmul(kernel, kernel, precision="highest") / _KERNEL_POINTS

    def misfit(x: Array) -> Array:
        return jnp.mean((smoothed(x) - smoothed(jnp.array([2, 1.5]))) ** 2)

    def solve(starts: Array) -> Array:
        return jaxtr.multistart(misfit, starts, method="lbfgs").results.x

    starts = np.random.default_rng(0).uniform(1, 2, (max(size // 400, 2), 2))
    return Case(solve, starts, np.array([2, 1.5]))


def training(size: int, optimiser: Any) -> Case:
    def solve(centre: Array) -> Array:
        def loss(x: Array) -> Array:
            return bowl(x, centre)

        def update(_: Array, carry: Any) -> Any:
            x, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            step, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(x, step), state

        start = jnp.zeros(size)
        return lax.fori_loop(0, _UPDATES, update, (start, optimiser.init(start)))[0]

    return Case(solve, np.linspace(1, 2, size), np.linspace(1, 2, size))


PATHS: dict[str, Callable[[int], Case]] = {
    "small": lambda size: minimum_of_bowl(10),
    "auto": minimum_of_bowl,
    "lbfgs": lambda size: minimum_of_bowl(size, method="lbfgs"),
    "newton-cg": lambda size: minimum_of_bowl(size, method="newton-cg"),
    "bounds": lambda size: minimum_of_bowl(size, method="lbfgs", bounds=(0.0, 1.5)),
    "derivative": derivative_of_minimum,
    "least_squares": curve_fit,
    "multistart": small_fits,
    "multistart-memory": large_fits,
    "as_optax": lambda size: training(size, jaxtr.as_optax()),
    "optax.lbfgs": lambda size: training(size, optax.lbfgs()),
}


def measure(name: str, size: int) -> Row:
    try:
        solve, given, answer = PATHS[name](size)
        operand = jnp.asarray(given)
        program, compiling = time_call(lambda: jax.jit(solve).lower(operand).compile())
        found, first = time_call(lambda: program(operand))
        seconds = best_seconds(lambda: program(operand), first, _REPEAT_SECONDS)
    except Exception:  # The other paths are still worth knowing about.
        traceback.print_exc()
        return dict.fromkeys(_HEADINGS) | {"Path": name, "Right": "no"}
    error = float(np.max(np.abs(np.asarray(found) - answer)))
    right = "yes" if error <= _TOLERANCE[operand.dtype.name] else "no"
    memory = None if program.memory_analysis() is None else peak_bytes(program) / 1e6
    return dict(zip(_HEADINGS, (name, right, error, compiling, 1e3 * seconds, memory), strict=True))


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", nargs="+", choices=PATHS, default=list(PATHS))
    parser.add_argument("--size", type=int, default=100_000, help="variables, or data points")
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--table", type=Path, help="a CSV file to write")
    arguments = parser.parse_args(argv)
    if arguments.size < 2:
        parser.error("--size must be 2 or more")
    if jax.default_backend() == "cpu":
        print("JAX found no accelerator, so this runs on the CPU.", file=sys.stderr)
    rows = []
    with jax.enable_x64(arguments.float64):
        for name in arguments.paths:
            print(f"Running {name}", file=sys.stderr)
            rows.append(measure(name, arguments.size))
    if arguments.table is None:
        print(f"{markdown_table(rows)}\n\n{describe_environment()}")
    else:
        publish(rows, arguments.table)
    return int(any(row["Right"] != "yes" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
