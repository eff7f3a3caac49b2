"""Whether an estimate exists, against a linear program or a closed form."""

import jax
import numpy as np
import pytest

import jaxtr
from benchmarks.verdicts import studies
from benchmarks.verdicts.__main__ import judge

pytestmark = [
    pytest.mark.standard_promotion,
    pytest.mark.filterwarnings("ignore:The objective is flat"),
]


# In float32 a few of spector's separations still pass for success: see docs/convergence.md.
@pytest.mark.parametrize(
    ("draw", "dtype"),
    [(studies.spector, np.float64)]
    + [
        (d, t)
        for d in (studies.visits, studies.variance_component)
        for t in (np.float64, np.float32)
    ],
)
def test_success_means_that_an_estimate_exists(draw, dtype):
    false_successes, false_failures, work = judge(draw(80), dtype)
    assert (false_successes, false_failures) == (0, 0) and work.size > 2 and work.max() <= 5000


def test_batches_agree():
    study = studies.spector(40)
    mapped = jax.vmap(lambda *data: jaxtr.minimize(study.fun, study.start, data))(*study.data)
    studied = jaxtr.multistart(study.fun, np.tile(study.start, (40, 1)), study.data, args_axes=0)
    for results in (mapped, studied.results):
        np.testing.assert_array_equal(results.success, study.has_estimate)
