"""Run `python -m benchmarks.training`. It writes a table, and a plot of loss against time."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxtr
from benchmarks.tabulating import RESULTS, Row, publish
from benchmarks.training import tasks
from benchmarks.training.running import CHUNK, Curve, Trainer, full_batches, minibatches

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "training.png"
PEER = "optax.lbfgs"
OPTIMISERS = {
    PEER: optax.lbfgs(),
    "Adam 1e-3": optax.adam(1e-3),
    "Adam 1e-2": optax.adam(1e-2),
    "as_optax": jaxtr.as_optax(),
}


class Study(NamedTuple):
    task: str
    curves: dict[str, list[Curve]]  # For each optimiser, one for each seed.
    errors: dict[str, list[float]]


def poisson(seeds: range) -> Study:
    loss, points = tasks.poisson_loss, tasks.poisson_points()
    optimisers = {**OPTIMISERS, "as_optax, bfgs": jaxtr.as_optax("bfgs")}
    with jax.enable_x64(True):
        adam = Trainer(optax.adam(3e-3), loss, points)
        starts = [tasks.initial_layers(seed, tasks.POISSON_WIDTHS, np.float64) for seed in seeds]
        starts = [adam.run(layers, full_batches(2000)).layers for layers in starts]
        trainers = {name: Trainer(opt, loss, points) for name, opt in optimisers.items()}
        return _study("Poisson", _at_equal_time(trainers, starts, 3000), tasks.poisson_error)


def digits_full_batch(seeds: range) -> Study:
    curves = _at_equal_time(_digits_trainers(), _digits_starts(seeds), 300)
    return _study("Digits, full batch", curves, _test_error)


def digits_minibatch(seeds: range, size: int, epochs: int) -> Study:
    rows = len(tasks.digits()[0]["labels"])
    curves = {
        name: [
            trainer.run(layers, minibatches(seed, rows, size, epochs))
            for seed, layers in zip(seeds, _digits_starts(seeds), strict=True)
        ]
        for name, trainer in _digits_trainers().items()
    }
    return _study(f"Digits, batches of {size}", curves, _test_error)


def summary(study: Study) -> list[Row]:
    """Medians over the seeds, and the worst error."""
    rows = []
    for name, curves in study.curves.items():
        pairs = [] if name == PEER else list(zip(curves, study.curves[PEER], strict=True))
        times = [(curve, curve.seconds_to(peer.loss[-1]), peer) for curve, peer in pairs]
        warm = [seconds / peer.seconds[-1] for _, seconds, peer in times]
        cold = [
            (curve.compiling + seconds) / (peer.compiling + peer.seconds[-1])
            for curve, seconds, peer in times
        ]
        rows.append(
            {
                "Task": study.task,
                "Optimiser": name,
                "Updates": CHUNK * int(np.median([len(curve.loss) - 1 for curve in curves])),
                "Compiling, s": curves[0].compiling,
                "Training, s": float(np.median([curve.seconds[-1] for curve in curves])),
                "Training loss": float(np.median([curve.loss[-1] for curve in curves])),
                "Error": float(np.median(study.errors[name])),
                "Worst error": float(np.max(study.errors[name])),
                "Relative time": _finite_median(cold),
                "Once compiled": _finite_median(warm),
            }
        )
    return rows


def _finite_median(shares: list[float]) -> float | None:
    return float(np.median(shares)) if shares and np.isfinite(np.median(shares)) else None


def plot(studies: list[Study], path: Path) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 8), layout="constrained")
    for ax, study in zip(axes.flat, studies, strict=True):
        for index, (name, curves) in enumerate(study.curves.items()):
            for seed, curve in enumerate(curves):
                label = None if seed else f"{name}, after {curve.compiling:.1f} s compiling"
                ax.semilogy(curve.seconds, curve.loss, f"C{index}", lw=0.9, alpha=0.8, label=label)
        ax.set(title=study.task, xlabel="Seconds of training", ylabel="Training loss")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), fontsize="small")
        # Short times have long labels, which would run into each other.
        ax.locator_params(axis="x", nbins=4)
        ax.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def _at_equal_time(
    trainers: dict[str, Trainer], starts: list[tasks.Layers], updates: int
) -> dict[str, list[Curve]]:
    """From each start, the others get the time that `optax.lbfgs` needs for its updates."""
    curves: dict[str, list[Curve]] = {name: [] for name in trainers}
    for layers in starts:
        peer = trainers[PEER].run(layers, full_batches(updates))
        for name, trainer in trainers.items():
            endless = full_batches(100 * updates)
            curves[name] += [
                peer if name == PEER else trainer.run(layers, endless, peer.seconds[-1])
            ]
    return curves


def _digits_trainers() -> dict[str, Trainer]:
    train = tasks.digits()[0]
    return {name: Trainer(opt, tasks.digits_loss, train) for name, opt in OPTIMISERS.items()}


def _digits_starts(seeds: range) -> list[tasks.Layers]:
    return [tasks.initial_layers(seed, tasks.DIGITS_WIDTHS, np.float32) for seed in seeds]


def _test_error(layers: tasks.Layers) -> Any:
    return 100 - tasks.accuracy(layers, **tasks.digits()[1])


def _study(task: str, curves: dict[str, list[Curve]], error: Callable[..., Any]) -> Study:
    errors = {name: [float(error(run.layers)) for run in runs] for name, runs in curves.items()}
    return Study(task, curves, errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--table", type=Path, default=RESULTS / "training.csv")
    parser.add_argument("--figure", type=Path, default=FIGURE)
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    studies = [poisson(seeds), digits_full_batch(seeds)]
    studies += [digits_minibatch(seeds, 128, 50), digits_minibatch(seeds, 32, 30)]
    publish([row for study in studies for row in summary(study)], arguments.table)
    plot(studies, arguments.figure)


if __name__ == "__main__":
    main()
