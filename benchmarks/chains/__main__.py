"""Benchmark jaxtr on long chains, beside its peers and a hand-written Newton loop."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

from benchmarks.chains.measures import PEER_LIMIT, SOLVERS, compare, cost_of_a_step
from benchmarks.chains.models import CHAINS
from benchmarks.tabulating import RESULTS, publish


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chains", description=__doc__)
    parser.add_argument("--models", nargs="*", choices=list(CHAINS), default=list(CHAINS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--length", type=int, help="of every chain (default: 1,000 to 3,000)")
    parser.add_argument("--limit", type=int, default=PEER_LIMIT, help="evaluations for each peer")
    parser.add_argument(
        "--sizes", nargs="*", type=int, default=[10**5, 10**6], help="for the cost of a step"
    )
    parser.add_argument("--output", type=Path, default=RESULTS, metavar="DIR")
    options = parser.parse_args(argv)

    # One BLAS thread, as idle ones spin against XLA's.
    with jax.enable_x64(True), threadpool_limits(1, user_api="blas"):
        rows = []
        for name in options.models:
            chain = CHAINS[name](options.length) if options.length else CHAINS[name]()
            rows += compare(name, chain, options.solvers, options.limit)
        if rows:
            publish(rows, options.output / "chains.csv")
        if options.sizes:
            publish([*map(cost_of_a_step, options.sizes)], options.output / "chains_scaling.csv")


if __name__ == "__main__":
    main()
