"""`upgrade`: a stored state in today's layout."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.stored import blocks, format_1, format_2
from jaxtr.stored.paths import Leaves, Path, leaves_of

T = TypeVar("T")

_PAIRS_OF_AUTO = {("model", "0", name) for name in ("s", "y", "inverse", "along")}
_REMEDY = (
    "Make `like` as the stored state was made: by jaxtr.init or opt.init, with the same method, "
    "has_aux, shapes and dtypes, and inside the same containers."
)


def upgrade(stored: Any, *, like: T) -> T:
    """Today's `State` or optimiser state, from one that this or an earlier release stored.

    x, the counts, the radius, the reference value and the curvature are carried over.

    Args:
        stored: An unpickled state, or the nested dict that Orbax or Flax restores without a target.
            It may lie inside other containers, such as a chain's state or a whole checkpoint.
        like: A fresh state from `jaxtr.init` or `opt.init`, inside the same containers. It gives
            the types, the placement on devices, and whatever the earlier release did not keep.

    Raises:
        ValueError: If `stored` is no such state, or does not fit `like`.

    Examples:
        >>> import pickle, jaxtr
        >>> def fun(x): return ((x - 3.0) ** 4).sum()
        >>> fresh = jaxtr.init(fun, [0.0, 1.0])
        >>> stored = pickle.loads(pickle.dumps(jaxtr.run(fun, fresh, max_steps=3)))
        >>> int(jaxtr.upgrade(stored, like=fresh).steps)
        3
    """
    found, fresh = leaves_of(stored), leaves_of(like)
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in fresh.values()):
        raise ValueError(f"`like` must hold arrays, not only their shapes. {_REMEDY}")
    if not any("checksum" in path for path in found):
        raise ValueError(
            f"This {type(stored).__name__} holds no jaxtr state. Pass what pickle, Orbax or Flax "
            "restored, not a file's name or bytes. A Result or Study needs no upgrade."
        )
    found = format_2.migrate(format_1.migrate(blocks.repack(found, fresh), fresh), fresh)
    _check_same_paths(found, fresh)
    leaves = [_fitted(path, found[path], leaf) for path, leaf in fresh.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _check_same_paths(found: Leaves, fresh: Leaves) -> None:
    def listed(paths: set[Path]) -> str:
        names = sorted(map("/".join, paths))
        return ", ".join(names[:3]) + ", ..." * (len(names) > 3)

    missing, extra = fresh.keys() - found.keys(), found.keys() - fresh.keys()
    faults = [f"lacks {listed(missing)}"] * bool(missing)
    faults += [f"has {listed(extra)}, which `like` does not"] * bool(extra)
    if faults:
        raise ValueError(
            f"The stored state {' and '.join(faults)}. It may be from another method, or from a "
            f"later release. {_REMEDY}"
        )


def _fitted(path: Path, leaf: Any, like: Any) -> Any:
    if leaf is like or not isinstance(like, jax.Array | np.ndarray):
        return leaf
    dtype = getattr(leaf, "dtype", like.dtype)
    # `auto` may now choose another memory, and goes on with the pairs that a state has.
    holds_pairs = any(path[i : i + 3] in _PAIRS_OF_AUTO for i in range(len(path)))
    if dtype != like.dtype or (np.shape(leaf) != like.shape and not holds_pairs):
        raise ValueError(
            f"The stored {'/'.join(path)} is {dtype}{list(np.shape(leaf))}, but in `like` it is "
            f"{like.dtype}{list(like.shape)}. {_REMEDY} For float64, turn on jax_enable_x64."
        )
    if isinstance(like, jax.Array) and like.committed:
        return jax.device_put(leaf, like.sharding)
    # A copy, since leaves that share a buffer could not be donated.
    return jnp.array(leaf, dtype)
