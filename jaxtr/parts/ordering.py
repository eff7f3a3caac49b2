"""The check for two hyperparameters of which one must be the smaller."""

import jax
import numpy as np


def check_order(owner: object, smaller: str, larger: str) -> None:
    """Reject two fields that are out of order. Tracers pass unchecked."""
    low, high = getattr(owner, smaller), getattr(owner, larger)
    if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
        return
    if not np.all(np.less(low, high)):
        raise ValueError(
            f"{type(owner).__name__} needs {smaller} < {larger}, got {low!r} and {high!r}."
        )
