import numpy as np

from benchmarks.training.__main__ import PEER, Study, summary
from benchmarks.training.running import Curve


def test_relative_times_with_and_without_compilation():
    def runs(losses, compiling):
        return [Curve(np.array([0.0, 1.0, 4.0]), np.array(losses), [], compiling)]

    curves = {PEER: runs([9, 5, 2], 1.0), "quick": runs([9, 2, 1], 9.0), "slow": runs([9, 8, 7], 0)}
    rows = summary(Study("task", curves, dict.fromkeys(curves, [0.0])))
    shares = [(row["Relative time"], row["Once compiled"]) for row in rows]
    assert shares == [(None, None), (2.0, 0.25), (None, None)]
