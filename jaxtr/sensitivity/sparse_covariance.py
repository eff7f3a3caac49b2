"""(JᵀJ)⁻¹ for a sparse J, on the host."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtr.algebra.sparse_lu import SWEEPS, NormalEquations, SparseJacobian

_AT_ONCE = 64  # Right-hand sides. More would leave the cache.
_PROBES = 32  # Random vectors. They count up to so many flat directions, and estimate any more.
_FLAT_SHARE = 0.1  # Of a variance. If the floor is all that bounds so much of it, it is infinite.
_ROUNDING_OF_J = 1e4  # In units of eps, with a margin for what the sweeps leave.


class Inverse(NamedTuple):
    values: Any  # The matrix, or its diagonal.
    unknown: Any
    rank: Any


def invert(
    jacobian: SparseJacobian, inside: NDArray, slopes: NDArray | None, in_full: bool, exactly: bool
) -> Inverse | None:
    """G(JᵀJ)⁻¹Gᵀ, where `slopes` is Gᵀ, or None for the identity.

    JᵀJ cannot tell a direction that J hardly determines from one that it does not. If there is
    one, it counts as undetermined, or with `exactly` the result is None.
    """
    equations, n = NormalEquations(jacobian), len(inside)
    units = equations.units[:, None]

    flat = equations.flat_parts(_PROBES)
    squares = np.linalg.eigvalsh((flat / units).T @ (flat / units))
    nullity = np.sum(squares > _FLAT_SHARE**SWEEPS)
    rounding = (_ROUNDING_OF_J * np.finfo(jacobian.entries.dtype).eps) ** 2 * squares.sum()
    if exactly and nullity and np.sum(flat * equations.product(flat)) > rounding:
        return None
    rank = equations.is_used.sum() - (nullity if nullity < _PROBES else squares.mean())

    count, blocks, unknown = n if slopes is None else slopes.shape[1], [], []
    for first in range(0, count, _AT_ONCE):
        width = min(_AT_ONCE, count - first)
        b = np.eye(n, width, -first) if slopes is None else slopes[:, first : first + width]
        b = np.where(inside[:, None], b, 0)
        z = equations.solve(0.0, b)
        variance = np.einsum("ij,ij->j", b, z)
        # What the floor has taken from each variance, to first order.
        taken = equations.floor * np.einsum("ij,ij,i->j", z, z, equations.units**-2)
        unknown.append(taken > _FLAT_SHARE * variance)
        blocks.append((z if slopes is None else slopes.T @ z) if in_full else variance + taken)
    values = np.concatenate(blocks, axis=-1)
    return Inverse((values + values.T) / 2, np.concatenate(unknown), float(rank))
