"""Range checks for hyperparameters."""

import numbers

import jax
import numpy as np


def check_range(owner: object, interval: str, *names: str) -> None:
    """Reject fields that lie outside an interval written like "[0, 1)". Tracers pass unchecked."""
    low, high = map(float, interval[1:-1].split(","))
    for name in names:
        value = getattr(owner, name)
        if isinstance(value, jax.core.Tracer):
            continue
        if isinstance(value, numbers.Real | np.ndarray | jax.Array):
            number = value if isinstance(value, float) else np.asarray(value)
            above = number >= low if interval[0] == "[" else number > low
            below = number <= high if interval[-1] == "]" else number < high
            inside = above & below
            if inside is True or np.all(inside):
                continue
        raise ValueError(f"{type(owner).__name__} needs {name} in {interval}, got {value!r}.")


def check_count(owner: object, least: int, *names: str) -> None:
    """Reject fields that are not whole numbers from `least` up."""
    for name in names:
        value = getattr(owner, name)
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise ValueError(
                f"{type(owner).__name__} needs an integer {name} >= {least}, got {value!r}."
            )


def check_order(owner: object, smaller: str, larger: str) -> None:
    """Reject two fields that are out of order. Tracers pass unchecked."""
    low, high = getattr(owner, smaller), getattr(owner, larger)
    if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
        return
    if not np.all(np.less(low, high)):
        raise ValueError(
            f"{type(owner).__name__} needs {smaller} < {larger}, got {low!r} and {high!r}."
        )


def is_count(value: object, least: int) -> bool:
    """Whether this is a whole number, and no boolean, from `least` up."""
    whole = isinstance(value, int | numbers.Integral) and not isinstance(value, bool)
    return whole and int(value) >= least  # type: ignore[call-overload]
