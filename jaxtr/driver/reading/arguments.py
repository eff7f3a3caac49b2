"""Reading the user's `args`, and data that is not yet an array.

Arrays are traced, and all else reaches the function as it is. A list of numbers may be data or a
shape, and a table may need a stand-in to meet JAX's arrays. Only the function can tell, so it is
tried with each reading in turn. No reading may change what an operation means.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtr.algebra import layout
from jaxtr.driver.reading import labelled, stand_ins
from jaxtr.driver.reading.lists import Watched, is_numbers
from jaxtr.driver.reading.tables import as_array, is_table
from jaxtr.xla import operators

T = TypeVar("T")

_MOST_READINGS = 24  # Each is a trace, and a function with a bug fails them all.


@dataclasses.dataclass(frozen=True)
class Arguments:
    structure: Any
    leaves: list[Any]
    arrays: dict[int, Any]  # What is traced, by position among the leaves.
    has_stand_ins: bool = False  # Whether those of `stand_ins.py` have replaced the tables.

    def rebuilt(self, arrays: dict[int, Any]) -> tuple[Any, ...]:
        return self.structure.unflatten(arrays.get(*entry) for entry in enumerate(self.leaves))


def read(args: Any) -> Arguments:
    """As in SciPy, anything but a plain tuple is a single argument."""
    whole = args if type(args) is tuple else (args,)
    leaves, structure = jax.tree.flatten(whole, is_leaf=lambda n: n is not whole and is_numbers(n))
    for leaf in leaves:
        refuse_mask(leaf, "args")
    arrays = {position: leaf for position, leaf in enumerate(leaves) if layout.is_array(leaf)}
    return Arguments(structure, leaves, arrays)


def first_that_works(args: Arguments, attempt: Callable[[Arguments], T]) -> T:
    """What `attempt` returns for the first reading of `args` with which it raises nothing."""
    errors: list[Exception] = []
    for reading in itertools.islice(_readings(args), _MOST_READINGS):
        try:
            found = attempt(reading)
        except Exception as error:
            if reading.has_stand_ins and labelled.REMEDY not in str(error):
                error.args = (f"{error}\nA table in args may be the cause. {labelled.REMEDY}",)
            errors.append(error)
        else:
            _refuse_two_meanings(reading, attempt)
            return found
    # The user's own mistake, if there is one, is an error that is not about a wrong reading.
    if any(map(is_table, args.leaves)) and len(errors) > 1:
        del errors[0]  # The stand-ins can do all that the tables can.
    signs = {type(leaf).__name__ for leaf in args.leaves if is_numbers(leaf)}
    signs |= {"concrete value", "__jax_array__"}
    others = (error for error in errors if not any(sign in str(error) for sign in signs))
    raise next(others, errors[0])


def _readings(args: Arguments) -> Iterator[Arguments]:
    yield args
    unread = {p: leaf for p, leaf in enumerate(args.leaves) if p not in args.arrays}
    bases = [args]
    if any(map(is_table, unread.values())) and operators.can_defer():
        bases = [
            Arguments(args.structure, list(map(stand_in, args.leaves)), args.arrays, True)
            for stand_in in (stand_ins.for_arithmetic, stand_ins.for_indexing)
        ]
        yield from bases
    arrays = {p: as_array(leaf) for p, leaf in unread.items() if is_numbers(leaf)}
    # Shapes and axes are short lists of integers, so those are the first to be left as they are.
    order = sorted(arrays, key=lambda position: _may_be_a_shape(args.leaves[position]))
    for chosen in itertools.product(*((arrays[position], None) for position in order)):
        converted = {p: entry for p, entry in zip(order, chosen, strict=True) if entry is not None}
        for base in bases if converted else ():
            yield dataclasses.replace(base, arrays=args.arrays | converted)


def _may_be_a_shape(leaf: Any) -> bool:
    return len(leaf) <= 8 and all(isinstance(n, int) for n in leaf)


def _refuse_two_meanings(reading: Arguments, attempt: Callable[[Arguments], Any]) -> None:
    """Raise if the function works with lists too, where `+`, `*` and `==` mean something else."""
    uses: list[str] = []
    leaves, arrays = list(reading.leaves), dict(reading.arrays)
    for position, array in reading.arrays.items():
        # What is batched has become an outline of one row.
        if is_numbers(leaves[position]) and isinstance(array, np.ndarray):
            leaves[position] = Watched(leaves[position], uses)
            del arrays[position]
    if len(arrays) == len(reading.arrays):
        return
    try:
        attempt(dataclasses.replace(reading, leaves=leaves, arrays=arrays))
    except Exception:
        return
    if uses:
        raise TypeError(
            f"The function uses a list in args as an array, and also applies {uses[0]} to it, "
            "which means one thing for a list and another for an array. Convert it with "
            "numpy.asarray: in args to mean an array, or after the list's own operations."
        )


def refuse_mask(leaf: Any, name: str) -> None:
    if isinstance(leaf, np.ma.MaskedArray):
        raise TypeError(
            f"{name} holds a masked array, and JAX would ignore its mask. Drop the masked entries "
            "with .compressed(), or pass .filled(0) and the mask, and apply it with jnp.where."
        )
