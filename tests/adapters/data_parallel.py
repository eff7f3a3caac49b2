"""Checks of `as_optax` that need several devices. `tests.studies.on_devices` runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxtr
from tests.adapters.loops import fitted, regression, squared_error, stepper


def check_training_matches_one_device(mesh, method="lbfgs"):
    opt, rows = jaxtr.as_optax(method), P(mesh.axis_names)

    def loss(w, inputs, targets):
        return jax.lax.pmean(squared_error(w, inputs, targets), mesh.axis_names)

    spread = jax.shard_map(stepper(opt, loss), mesh=mesh, in_specs=(P(), rows), out_specs=P())
    spread, alone = jax.jit(spread), jax.jit(stepper(opt, squared_error))
    first, second = regression(16), regression(16, 1)
    # Only the last device can see that these differ from the second batch.
    changed, spoilt = (
        {**second, "targets": np.append(second["targets"][:-1], last)} for last in (9.0, np.nan)
    )
    one = jnp.zeros(6), opt.init(jnp.zeros(6))
    many = jax.device_put(one, NamedSharding(mesh, P()))
    for batch in [first, first, second, changed, spoilt, changed, changed]:
        one, many = (
            alone(one, batch),
            spread(many, jax.device_put(batch, NamedSharding(mesh, rows))),
        )
        assert (int(many[1].status), int(many[1].nfev)) == (int(one[1].status), int(one[1].nfev))
        for shard in many[0].addressable_shards:
            np.testing.assert_allclose(shard.data, one[0], rtol=1e-9)
    for _ in range(50):
        many = jax.block_until_ready(spread(many, jax.device_put(first, NamedSharding(mesh, rows))))
    assert many[1].status == jaxtr.Status.CONVERGED
    np.testing.assert_allclose(many[0], fitted(first), rtol=1e-8)


def check_devices_that_would_disagree_are_refused(mesh):
    opt, (axis,), data = jaxtr.as_optax(), mesh.axis_names, jnp.arange(8.0)

    def updater(combine):
        def update(w, data):
            def loss(w):
                return combine(jnp.sum((w[0] - data) ** 2))

            return opt.update(w, opt.init(jnp.zeros(w.shape)), w, value_fn=loss)[0]

        return update

    def trace(combine, spec=P(), **options):  # noqa: B008
        specs = {"in_specs": (spec, P(axis)), "out_specs": spec}
        jax.eval_shape(jax.shard_map(updater(combine), mesh=mesh, **specs, **options), data, data)

    def mean(loss):
        return jax.lax.pmean(loss, axis)

    with pytest.raises(ValueError, match=r"Return jax\.lax\.pmean"):
        trace(lambda loss: loss)
    with pytest.raises(ValueError, match="parameters differ"):
        trace(mean, P(axis))
    with pytest.raises(ValueError, match="check_vma=True"):
        trace(mean, check_vma=False)
    with pytest.raises(ValueError, match="under pmap"):
        jax.pmap(updater(mean), axis)(data.reshape(4, 2), data.reshape(4, 2))
