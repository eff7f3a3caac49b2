"""A study with a checkpoint, for tests that need another process or an earlier release.

`python -m tests.studies.saving PATH COUNT` runs it, and saves as often as it can.
`format_1.study` holds the first three runs of six. Never write it again.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxtr
from jaxtr.studies import checkpoint
from jaxtr.studies.batch import pace, threads


def solve(path, count=6, weights=(1.0, 3.0), tilt=0.25, power=2, **changes):
    weights = np.array(weights)

    def wells(x, depth):
        value = jnp.sum(weights * (x["at"] ** 2 - depth) ** power + tilt * x["at"])
        return value, {"coarse": value.astype(jnp.bfloat16), "name": "wells"}

    options = {
        "starts": {"at": np.arange(-count, count).reshape(2, count).T * 4 / count + 0.125},
        "args": 1 + np.arange(count) / count,
        "args_axes": 0,
        "has_aux": True,
        "method": "lbfgs",
        "gtol": 1e-7,
        "bounds": (-5, 5),
        "history": 2,
    }
    return jaxtr.multistart(wells, checkpoint=path, **options | changes)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    checkpoint._SECONDS_BETWEEN_SAVES = pace.SLICE_SECONDS = 0
    threads._WAKE_SECONDS = 1e-3
    solve(sys.argv[1], int(sys.argv[2]))
