"""Getting 64-bit numbers to and from a host callback unrounded.

JAX may run a callback on a thread of its own. If x64 was turned on by a `with` block, it is off
there, and JAX narrows every operand. Pairs of 32-bit words pass unchanged.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def pack(array: Array) -> Array:
    """A wide array's words, along a new last axis."""
    if jnp.iscomplexobj(array):
        return jnp.concatenate([pack(array.real), pack(array.imag)], axis=-1)
    return lax.bitcast_convert_type(array, jnp.uint32)


def unpack(words: Any, dtype: Any) -> np.ndarray:
    """On the host: the array that `pack` was given."""
    return np.array(words, order="C").view(dtype)[..., 0]
