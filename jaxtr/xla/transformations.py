"""Whether a call is being transformed. For JAX 0.10 to 0.12."""

from jax.extend.core import find_top_trace


def is_plain_call() -> bool:
    """Whether no `jit`, `vmap`, `grad` or the like is under way, so that results are concrete."""
    return type(find_top_trace(())).__name__ == "EvalTrace"
