"""Having JAX's operators defer to an object that its functions accept. For JAX 0.10 to 0.12.

`array * other` converts any operand that has `__jax_array__`, and never asks `other.__rmul__`. It
does ask if the conversion gives no array, so that must tell an operator from a function.
"""

import functools
import sys
from typing import Any

import jax


def is_asked_by_operator() -> bool:
    """Within `__jax_array__`: whether the caller is an operator of a JAX array."""
    return sys._getframe(2).f_code.co_name.startswith("_operator_")


@functools.cache
def can_defer() -> bool:
    """Whether `is_asked_by_operator` still works with this version of JAX."""
    answers = []

    class Probe:
        def __jax_array__(self) -> Any:
            answers.append(is_asked_by_operator())
            return 1.0

    jax.eval_shape(lambda array: array * Probe(), 1.0)
    return all(answers)
