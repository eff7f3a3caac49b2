"""Two interrupted runs, saved with Orbax: one through `as_optax`, one through `init` and `run`.

As a program, it continues the runs in one folder and saves them in another.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp

import jaxtr
from tests.adapters.loops import regression, squared_error, stepper

FIXTURE = Path(__file__).with_name("checkpoint.zip")
DATA = regression(16)
OPT = jaxtr.as_optax()
_STEP = jax.jit(stepper(OPT, squared_error))
_PROBLEM = {"args": tuple(DATA.values()), "method": "lbfgs"}


def fresh():
    w = jnp.zeros(6)
    return {"training": (w, OPT.init(w)), "solve": jaxtr.init(squared_error, w, **_PROBLEM)}


def advanced(runs, steps):
    """Two updates on other batches, then `steps` steps of both runs on DATA."""
    carry = runs["training"]
    for batch in [regression(16, 1), regression(16, 2), *[DATA] * steps]:
        carry = _STEP(carry, batch)
    state = jaxtr.run(squared_error, runs["solve"], **_PROBLEM, max_steps=steps)
    return {"training": carry, "solve": state}


def save(path, runs):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, runs)


def restore(path):
    device = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    target = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=device),
        jax.eval_shape(fresh),
    )
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, target)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save(sys.argv[2], advanced(restore(sys.argv[1]), 3))
