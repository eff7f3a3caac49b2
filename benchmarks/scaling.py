"""How time and memory grow with n, and time with the number of steps recorded in `history`.

Run `python -m benchmarks.scaling`. The largest size needs about 4 GB.
"""

import jax
import jax.numpy as jnp

from benchmarks.fixed_steps import chained_rosenbrock, compile_fixed_steps, rosenbrock_start
from benchmarks.measuring import best_seconds, best_seconds_in_turn, peak_bytes, time_call
from benchmarks.tabulating import RESULTS, Row, publish

# Even the shortest run fills the memory of `lbfgs`.
STEPS_BY_SIZE = {10**5: 100, 10**6: 40, 10**7: 12}
HISTORY_LENGTHS = (1_000, 4_000, 16_000, 64_000)


def measure_size(method: str, n: int, steps: int) -> Row:
    x0 = rosenbrock_start(n)
    solve = compile_fixed_steps(chained_rosenbrock, x0, method, steps)
    result, seconds = time_call(lambda: solve(x0))
    seconds = best_seconds(lambda: solve(x0), seconds, allowance=2.0)
    trials, products = int(result.nfev) - 1, int(result.nhev)
    return {
        "Method": method,
        "Variables": n,
        "Steps": trials,
        "Products": products,
        "Per step, ms": 1e3 * seconds / trials,
        "Per product, ms": 1e3 * seconds / products if products else None,
        "Memory, MB": peak_bytes(solve) / 1e6,
        "Memory, vectors": peak_bytes(solve) / x0.nbytes,
    }


def winding_valley(x: jax.Array) -> jax.Array:
    """It falls for ever, and slowly, so a run can be of any length."""
    return jnp.sum((x[1:] - jnp.sin(x[0])) ** 2) - x[0] / 100


def measure_history(steps: int) -> Row:
    x0 = jnp.ones(100)
    recording = compile_fixed_steps(winding_valley, x0, "lbfgs", steps, history=steps)
    plain = compile_fixed_steps(winding_valley, x0, "lbfgs", steps)
    trials_on, trials_off = (int(solve(x0).nfev) - 1 for solve in (recording, plain))
    if min(trials_on, trials_off) < steps:
        raise RuntimeError(f"A run of {steps} steps ended after {min(trials_on, trials_off)}.")
    seconds_on, seconds_off = best_seconds_in_turn([lambda: recording(x0), lambda: plain(x0)], 3)
    return {
        "Rows of history": steps,
        "Steps": trials_on,
        "Time, ms": 1e3 * seconds_on,
        "Per step, µs": 1e6 * seconds_on / trials_on,
        "Per step without history, µs": 1e6 * seconds_off / trials_off,
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Chained Rosenbrock, float64; time per product is the whole solve over the products\n")
    sizes = [
        measure_size(method, n, steps)
        for method in ("lbfgs", "newton-cg")
        for n, steps in STEPS_BY_SIZE.items()
    ]
    publish(sizes, RESULTS / "scaling.csv")
    print("lbfgs in a winding valley, n = 100; linear growth is a constant time per step\n")
    publish([measure_history(steps) for steps in HISTORY_LENGTHS], RESULTS / "scaling_history.csv")


if __name__ == "__main__":
    main()
