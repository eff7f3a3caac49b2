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


BOTH = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@BOTH
@pytest.mark.parametrize(
    ("draw", "count"),
    [(studies.spector, 80), (studies.visits, 80), (studies.variance_component, 80)]
    + [(studies.affairs, 16)],
)
def test_success_means_that_an_estimate_exists(draw, count, dtype):
    false_successes, false_failures, work = judge(draw(count), dtype)
    assert (false_successes, false_failures) == (0, 0) and work.size > 2 and work.max() <= 5000


def probit_loss(b, design, y):
    return -jax.scipy.special.log_ndtr((2 * y - 1) * (design @ b)).sum()


def test_a_run_that_wanders_far_out_on_a_level_is_no_success():
    probits = studies.spector(300)._replace(fun=probit_loss)
    for study, rows in (studies.wines(300), [49, 145]), (probits, [232]):
        for row in rows:
            end = jaxtr.minimize(study.fun, study.start, tuple(each[row] for each in study.data))
            assert not study.has_estimate[row] and end.status == jaxtr.Status.UNBOUNDED


@BOTH
def test_batches_agree(dtype):
    study = studies.spector(40)
    start, data = study.start.astype(dtype), tuple(each.astype(dtype) for each in study.data)
    mapped = jax.vmap(lambda *data: jaxtr.minimize(study.fun, start, data))(*data)
    studied = jaxtr.multistart(study.fun, np.tile(start, (40, 1)), data, args_axes=0)
    for results in (mapped, studied.results):
        np.testing.assert_array_equal(results.success, study.has_estimate)


def test_a_separation_among_many_variables():
    """Of ten copies of the model, one or none has no estimate. float32 can miss that one."""
    study = studies.spector(120)
    sound, separated = np.flatnonzero(study.has_estimate), np.flatnonzero(~study.has_estimate)

    def losses(b, *data):
        return jax.vmap(study.fun)(b, *data).sum()

    for index, last in enumerate([*separated[:5], *sound[-5:]]):
        rows = [*sound[9 * index : 9 * index + 9], last]
        end = jaxtr.minimize(losses, np.zeros((10, 4)), tuple(each[rows] for each in study.data))
        assert end.success == study.has_estimate[last], (index, end.message)
