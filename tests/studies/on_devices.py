"""Checks that need several devices, which JAX sets up only as a process starts.

`python -m tests.studies.on_devices` runs them on four CPU devices. With a port and a rank as
arguments, it is one of two processes that have two devices each. With "pausing", it checks time
limits and checkpoints.
"""

import contextlib
import re
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxtr
from tests.adapters import data_parallel
from tests.studies.shared import (
    as_an_accelerator,
    assert_matches_solo,
    assert_same,
    himmelblau,
    scattered,
    timed_by_work,
)

AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
COLLECTIVE = (
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)[-a-z]*\((.*)"
)
SETTINGS = {"method": "lbfgs", "gtol": 1e-6}


def placed(array, mesh, spec):
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)


def check_starts_are_spread(mesh, count, batch_size, context=False):
    def solve(starts):
        return jaxtr.multistart(himmelblau, starts, mesh=mesh, batch_size=batch_size, **SETTINGS)

    starts = scattered(count)
    starts[2] = np.nan
    with jax.set_mesh(mesh) if context else contextlib.nullcontext():
        if count % mesh.size:
            study = jax.jit(solve)(starts)
        else:
            # On a cluster, each process draws the same starts for itself.
            spec = P(mesh.axis_names)
            given = jnp.asarray(starts) if mesh.is_multi_process else placed(starts, mesh, spec)
            program = jax.jit(solve).lower(given).compile()
            study, collectives = program(given), re.findall(COLLECTIVE, program.as_text())
            assert not any("while" in rest for _, _, rest in collectives)
            if not mesh.is_multi_process:
                assert not collectives
                assert study.results.x.addressable_shards[0].data.shape == (count // mesh.size, 2)
    assert_matches_solo(study.results, himmelblau, starts, **SETTINGS)
    # One process must be able to read the study while the others do something else.
    if jax.process_index() == 0:
        assert sum(minimum.count for minimum in study.minima()) == count - 1
        assert study.best.success and f"{count - 1} converged" in repr(study)


def check_a_plain_call_pauses_and_goes_on(mesh, count, batch_size, context=False):
    def solve(**options):
        given = starts if count % mesh.size else placed(starts, mesh, P(mesh.axis_names))
        return jaxtr.multistart(
            himmelblau, given, mesh=mesh, batch_size=batch_size, **SETTINGS, **options
        )

    starts, within = scattered(count), jax.set_mesh(mesh) if context else contextlib.nullcontext()
    with within, tempfile.TemporaryDirectory() as folder, timed_by_work(0.05):
        short = solve(max_time=1.5, checkpoint=f"{folder}/study")
        resumed, whole = solve(checkpoint=f"{folder}/study"), solve()
    assert short[0].success and short[-1].status == jaxtr.Status.NOT_STARTED
    assert_same(resumed, whole)
    assert_matches_solo(whole.results, himmelblau, starts, **SETTINGS)
    share = count if count % mesh.size else count // mesh.size
    assert whole.results.x.addressable_shards[0].data.shape == (share, 2)
    assert len(jaxtr.Study.join([short, whole[2:]])) == 2 * count - 2


def check_sharded_data_have_a_time_limit(mesh):
    data = placed(np.arange(8.0), mesh, P(mesh.axis_names))
    study = jaxtr.multistart(
        lambda x, data: jnp.sum((x - data) ** 2), np.ones(3), data, max_time=1e3, **SETTINGS
    )
    np.testing.assert_allclose(study.results.x, 3.5)


def check_several_processes_share_no_clock_or_file(mesh):
    for options in ({"max_time": 1}, {"checkpoint": "unused"}):
        with pytest.raises(ValueError, match="several processes"):
            jaxtr.multistart(himmelblau, scattered(4), mesh=mesh, **options)
    start = placed(np.ones(2), mesh, P())
    state = jaxtr.init(himmelblau, start, **SETTINGS)
    with pytest.raises(ValueError, match="several processes"):
        jaxtr.run(himmelblau, state, max_time=1, **SETTINGS)


def check_memory_is_planned_for_a_mesh(mesh):
    def solve(starts):
        return jaxtr.multistart(himmelblau, starts, mesh=mesh, method="fatra", gtol=1e-6).results

    with as_an_accelerator(2**30) as chosen:
        jax.eval_shape(solve, placed(scattered(12), mesh, P(mesh.axis_names)))
    assert chosen == [4096]


def coupled(x, centre):
    w = x["w"] - centre
    return jnp.sum((1 + centre) * w**2 + w**4) + jnp.mean(w) ** 2 + (x["b"] - jnp.mean(x["w"])) ** 2


def check_parameters_stay_sharded(mesh, method):
    truth = np.random.default_rng(0).uniform(0, 9, (64, 128))
    spec = P(*mesh.axis_names)
    x0, centre = {"w": placed(0 * truth, mesh, spec), "b": 0.0}, placed(truth, mesh, spec)
    solve = jax.jit(lambda x0, centre: jaxtr.minimize(coupled, x0, centre, method=method))
    program = solve.lower(x0, centre).compile()
    result, text = program(x0, centre), program.as_text()

    assert result.success and abs(result.x["b"] - truth.mean()) < 1e-7
    for array in (result.x["w"], result.grad["w"]):
        assert array.sharding.is_equivalent_to(centre.sharding, 2)
    for shard in result.x["w"].addressable_shards:
        np.testing.assert_allclose(shard.data, truth[shard.index], atol=1e-7)
    collectives = re.findall(COLLECTIVE, text)
    assert {kind for _, kind, _ in collectives} == {"all-reduce"}
    for shapes, _, _ in collectives:
        assert all(
            int(size) <= 10
            for size in re.findall(r"[\[,](\d+)(?=[\],])", re.sub(r"{.*?}", "", shapes))
        )
    # No device holds the whole of x, of a pair or of any other vector.
    assert not re.search(r"[\[,](64,128|8192)\]", text)


def main(port=None, rank=None, pausing=False):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # It compiles sooner.
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_num_cpu_devices", 4 if port is None else 2)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    line = jax.make_mesh((4,), ("a",), (AUTO,))
    square = jax.make_mesh((2, 2), ("a", "b"), (EXPLICIT, EXPLICIT))
    if pausing:
        check_a_plain_call_pauses_and_goes_on(square, 32, None, context=True)
        check_a_plain_call_pauses_and_goes_on(line, 41, 2)
        check_sharded_data_have_a_time_limit(square)
    elif port is None:
        check_starts_are_spread(square, 12, None, context=True)
        check_starts_are_spread(line, 9, 2)
        check_memory_is_planned_for_a_mesh(square)
        check_parameters_stay_sharded(square, "auto")
        check_parameters_stay_sharded(line, "newton-cg")
        data_parallel.check_training_matches_one_device(square)
        data_parallel.check_devices_that_would_disagree_are_refused(line)
    else:
        check_starts_are_spread(square, 12, None)
        check_several_processes_share_no_clock_or_file(square)
        check_parameters_stay_sharded(line, "lbfgs")
    print("All checks passed.")


if __name__ == "__main__":
    main(pausing=True) if sys.argv[1:] == ["pausing"] else main(*sys.argv[1:])
