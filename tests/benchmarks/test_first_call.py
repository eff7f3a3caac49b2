import jax
import pytest
from numpy.testing import assert_allclose

from benchmarks import first_call
from benchmarks.tabulating import read_published

pytestmark = pytest.mark.standard_promotion  # optax is called as users call it.

NETWORKS = {"network": 8, "deep-network": 40, "as_optax": 8}


def test_the_table_has_each_sides_best_time(tmp_path, monkeypatch):
    times = {"by_jaxtr": iter([3.0, 1.0]), "by_optax": iter([2.0, 4.0])}
    monkeypatch.setattr(first_call, "seconds_in_a_new_process", lambda _, side: next(times[side]))
    first_call.main(["--jobs", "multistart", "--repeats", "2", "--output", str(tmp_path / "t.csv")])
    [row], _ = read_published(tmp_path / "t.csv")
    assert list(row.values()) == ["`multistart`", 1.0, 2.0, 0.5]


@pytest.mark.parametrize("name", [name for name in first_call.JOBS if name not in NETWORKS])
def test_both_sides_reach_the_same_minimiser(name):
    job = first_call.JOBS[name]
    with jax.enable_x64(False):
        assert_allclose(job.by_jaxtr(), job.by_optax(), atol=5e-3)


@pytest.mark.parametrize(("name", "leaves"), NETWORKS.items())
def test_both_sides_train_the_network(name, leaves):
    job, loss = first_call.JOBS[name], jax.jit(first_call.network_loss)
    with jax.enable_x64(False):
        for layers in (job.by_jaxtr(), job.by_optax()):
            assert len(jax.tree.leaves(layers)) == leaves
            assert loss(layers) < 0.95 * loss(first_call._layers(leaves))
