"""What the tests of the call share. Most use one small method, so that they share compiled code."""

import contextlib

import jax
import jax.numpy as jnp

QUICK = {"method": "fatra", "gtol": 1e-9}


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    events = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
