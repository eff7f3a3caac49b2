"""The wait for a first answer: eight jobs, each in a new process, beside `optax.lbfgs`.

Run `python -m benchmarks.first_call`. The time covers tracing, compiling and solving, in float32.
Imports, making the data and starting JAX's backend are not timed.
"""

import argparse
import functools
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

import jaxtr
from benchmarks.measuring import time_call
from benchmarks.tabulating import RESULTS, Row, publish

STEPS = 20  # Of `optax.lbfgs`, which has no stop test, and of both solvers on a network.
BATCH = 64  # Starts or data sets.
_ROWS, _WIDTH, _UPDATES = 200, 8, 3

Layers = list[dict[str, NDArray]]


class Job(NamedTuple):
    """Two calls that return the same parameters."""

    title: str
    by_jaxtr: Callable[[], Any]
    by_optax: Callable[[], Any]


def _normal(seed: int, *shape: int) -> NDArray:
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


_FEATURES = _normal(0, _ROWS, _WIDTH)
_TARGETS = np.tanh(_FEATURES[:, 0] * _FEATURES[:, 1])
_SIGNS = np.sign(_FEATURES[:, 0] + _normal(1, BATCH, _ROWS))
_TIMES = np.linspace(0, 5, 32, dtype=np.float32)
_READINGS = 1.5 * np.exp(-0.8 * _TIMES) + 0.5 + 0.03 * _normal(2, BATCH, _TIMES.size)
_NO_WEIGHTS, _FIRST_CURVE = np.zeros(_WIDTH, np.float32), np.ones(3, np.float32)


def logistic_loss(weights: Array, signs: Array) -> Array:
    return jnp.logaddexp(0, -signs * (_FEATURES @ weights)).sum() + jnp.sum(weights**2) / 2


def decay_residuals(curve: Array, readings: Array) -> Array:
    return curve[0] * jnp.exp(-curve[1] * _TIMES) + curve[2] - readings


def decay_loss(curve: Array, readings: Array) -> Array:
    return jnp.sum(decay_residuals(curve, readings) ** 2) / 2


def network_loss(layers: Layers) -> Array:
    hidden = _FEATURES
    for layer in layers:
        hidden = hidden + jnp.tanh(hidden @ layer["weights"] + layer["bias"][None])
    return jnp.mean((hidden.mean(axis=1) - _TARGETS) ** 2)


def _layers(leaves: int) -> Layers:
    matrices = 0.05 * _normal(3, leaves // 2, _WIDTH, _WIDTH)
    return [{"weights": matrix, "bias": _NO_WEIGHTS} for matrix in matrices]


def _optax_solve(loss: Callable[..., Array], x0: Any, *args: Any) -> Any:
    optimiser = optax.lbfgs()

    def fun(x: Any) -> Array:
        return loss(x, *args)

    def advance(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, STEPS, advance, (x0, optimiser.init(x0)))[0]


def _train(make_optimiser: Callable[[], Any], layers: Layers) -> Layers:
    optimiser = make_optimiser()

    @jax.jit
    def advance(layers: Layers, state: Any) -> tuple[Layers, Any]:
        value, grad = jax.value_and_grad(network_loss)(layers)
        extras = {"value": value, "grad": grad, "value_fn": network_loss}
        updates, state = optimiser.update(grad, state, layers, **extras)
        return optax.apply_updates(layers, updates), state

    state = optimiser.init(layers)
    for _ in range(_UPDATES):
        layers, state = advance(layers, state)
    return layers


def _once(solve: Callable[..., Any], *operands: Any) -> Callable[[], Any]:
    return lambda: jax.jit(solve)(*operands)


def _network_job(leaves: int) -> Job:
    layers = _layers(leaves)
    return Job(
        f"`minimize`, a network of {leaves} leaves",
        lambda: jaxtr.minimize(network_loss, layers, max_steps=STEPS).x,
        _once(functools.partial(_optax_solve, network_loss), layers),
    )


def _classify(signs: Array) -> Array:
    return jaxtr.minimize(logistic_loss, _NO_WEIGHTS, (signs,)).x


def _fit(readings: Array) -> Array:
    return jaxtr.least_squares(decay_residuals, _FIRST_CURVE, (readings,)).x


def _jobs() -> dict[str, Job]:
    classify = functools.partial(_optax_solve, logistic_loss)
    fit = functools.partial(_optax_solve, decay_loss)
    starts, layers = _normal(4, BATCH, _WIDTH), _layers(8)
    return {
        "flat": Job(
            "`minimize`, a flat x",
            lambda: _classify(_SIGNS[0]),
            _once(classify, _NO_WEIGHTS, _SIGNS[0]),
        ),
        "network": _network_job(8),
        "deep-network": _network_job(40),
        "as_optax": Job(
            "`as_optax`, a network of 8 leaves",
            lambda: _train(jaxtr.as_optax, layers),
            lambda: _train(optax.lbfgs, layers),
        ),
        "least_squares": Job(
            "`least_squares`", lambda: _fit(_READINGS[0]), _once(fit, _FIRST_CURVE, _READINGS[0])
        ),
        "multistart": Job(
            "`multistart`",
            lambda: jaxtr.multistart(logistic_loss, starts, (_SIGNS[0],)).results.x,
            _once(jax.vmap(classify, (0, None)), starts, _SIGNS[0]),
        ),
        "vmap": Job(
            "`minimize` under `jit` and `vmap`",
            _once(jax.vmap(_classify), _SIGNS),
            _once(jax.vmap(classify, (None, 0)), _NO_WEIGHTS, _SIGNS),
        ),
        "vmap-fits": Job(
            "`least_squares` under `jit` and `vmap`",
            _once(jax.vmap(_fit), _READINGS),
            _once(jax.vmap(fit, (None, 0)), _FIRST_CURVE, _READINGS),
        ),
    }


JOBS = _jobs()


def _seconds_here(name: str, side: str) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(jnp.sin)(_TIMES).block_until_ready()  # Starts the backend and its compiler.
    return time_call(getattr(JOBS[name], side))[1]


def seconds_in_a_new_process(name: str, side: str) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_seconds_here, name, side).result()


def compare(name: str, repeats: int) -> Row:
    """The best time of each side. They take turns, so that a busy spell slows them alike."""
    sides = ("by_jaxtr", "by_optax")
    rounds = [[seconds_in_a_new_process(name, side) for side in sides] for _ in range(repeats)]
    ours, theirs = map(min, zip(*rounds, strict=True))
    return {
        "Job": JOBS[name].title,
        "jaxtr, s": ours,
        "optax, s": theirs,
        "jaxtr over optax": ours / theirs,
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call", description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument("--repeats", type=int, default=1, help="take the best of this many")
    parser.add_argument("--output", type=Path, default=RESULTS / "first_call.csv", metavar="FILE")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error(f"--repeats must be 1 or more, got {options.repeats}.")
    publish([compare(name, options.repeats) for name in options.jobs], options.output)


if __name__ == "__main__":
    main()
