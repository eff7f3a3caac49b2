"""How often `minimize` is wrong about whether an estimate exists, on resampled real data.

Run `python -m benchmarks.verdicts`. Every call is a plain one with no keyword.
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np

import jaxtr
from benchmarks.tabulating import RESULTS, Row, publish
from benchmarks.verdicts.studies import STUDIES, Resamples


def judge(study: Resamples, dtype: Any) -> tuple[int, int, np.ndarray]:
    """The false successes, the false failures, and the work of each run that has no estimate."""
    start = study.start.astype(dtype)
    ends = [
        jaxtr.minimize(study.fun, start, tuple(each.astype(dtype) for each in data))
        for data in zip(*study.data, strict=True)
    ]
    success = np.array([bool(end.success) for end in ends])
    work = np.array([int(end.nfev + end.nhev) for end in ends])
    is_clear = study.has_estimate & ~(np.asarray(study.is_close) & (dtype == np.float32))
    has_none = ~study.has_estimate
    return int(np.sum(success & has_none)), int(np.sum(~success & is_clear)), work[has_none]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resamples", type=int, default=100)
    count = parser.parse_args().resamples
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The objective is flat")
    rows: list[Row] = []
    for name, draw in STUDIES.items():
        study = draw(count)
        successes, failures, work = zip(
            *(judge(study, dtype) for dtype in (np.float64, np.float32)), strict=True
        )
        rows.append(
            {
                "Model": name,
                "Resamples": count,
                "Without an estimate": int(np.sum(~study.has_estimate)),
                "False successes": "{}, {}".format(*successes),
                "False failures": "{}, {}".format(*failures),
                "Most work without one": int(np.concatenate(work).max(initial=0)),
            }
        )
    publish(rows, RESULTS / "verdicts.csv")


if __name__ == "__main__":
    main()
