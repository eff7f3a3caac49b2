"""Whether a call is being transformed. For JAX 0.10 to 0.12."""

import jax
import jax.extend.core


def is_plain_call() -> bool:
    """Whether no `jit`, `vmap`, `grad` or the like is under way, so that results are concrete."""
    try:
        current = jax.extend.core.get_opaque_trace_state()
        with jax.core.eval_context():
            return bool(current == jax.extend.core.get_opaque_trace_state())
    except (AttributeError, TypeError):
        # If JAX no longer tells, every call runs as it would under `jit`, which is always valid.
        return False
