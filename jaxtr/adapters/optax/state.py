"""The optimiser's state, which checkpoints store, and its translation to the loop's `State`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.state import State
from jaxtr.driver.reading.selection import Selection

_COUNTERS = ("nit", "nfev", "nhev")
# `optax.tree.get` looks at every depth, and needs each public name to occur once.
_RENAMED = {"value": "f", "status": "outcome"}
# Kept as lists of arrays: Flax wraps the parameters differently for `init` and for `update`.
_LIKE_PARAMS = ("x", "best")


class OptaxState(NamedTuple):
    """The state of `as_optax`. It holds arrays only.

    Attributes:
        count: Updates so far.
        value: The objective at the new parameters, on the last batch; inf at first.
        grad: The gradient there.
        status: A `Status` code that describes the last update.
        nit: Accepted steps.
        nfev: Evaluations of the objective and its gradient.
        nhev: Hessian-vector products.
        pace: The solver's record of steps across batches.
        solver: The rest of the loop's `State`.
    """

    count: Array  # type: ignore[assignment]  # The name that optax loops read.
    value: Array
    grad: PyTree
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    pace: Any
    solver: dict[str, Any]


def pack(
    state: State, count: Array, status: Array, pace: Any, params: PyTree, selection: Selection
) -> OptaxState:
    fields = state._asdict()
    grad, nit, nfev, nhev = (fields.pop(name) for name in ("grad", *_COUNTERS))
    fields.update({name: jax.tree.leaves(fields[name]) for name in _LIKE_PARAMS})
    solver = {_RENAMED.get(name, name): entry for name, entry in fields.items()}
    # `optax.value_and_grad_from_state` needs the dtype of the loss, which only x can suggest.
    dtype = layout.widest(*(jnp.finfo(leaf.dtype).dtype for leaf in layout.variables(params)))
    grad = like_params(layout.variables(grad), params, selection)
    return OptaxState(count, state.value.astype(dtype), grad, status, nit, nfev, nhev, pace, solver)


def unpack(packed: OptaxState, blank: State, params: PyTree, selection: Selection) -> State:
    """The `State` with the structure of `blank`."""
    _check_alike(layout.variables(packed.grad), layout.variables(params))
    fields = {**packed.solver, **{name: getattr(packed, name) for name in _COUNTERS}}
    fields["grad"] = layout.variables(selection.varied(packed.grad))
    leaves = jax.tree.leaves([fields.get(_RENAMED.get(name, name)) for name in State._fields])
    expected, structure = jax.tree.flatten(blank)
    _check_alike(leaves, expected)
    return jax.tree.unflatten(structure, leaves)


def _check_alike(leaves: list[Any], expected: list[Any]) -> None:
    if [(a.shape, a.dtype) for a in leaves] != [(a.shape, a.dtype) for a in expected]:
        raise ValueError(
            "This optimiser state was made for another method or wrt, or for parameters of other "
            "shapes or dtypes. Make it with opt.init(params); use jax.vmap for a batch of states. "
            "If an earlier release stored it, call jaxtr.upgrade(state, like=opt.init(params))."
        )


def like_params(varied: list[Array], params: PyTree, selection: Selection) -> PyTree:
    """A pytree like params, with zeros for what is not trained and None for what is no array."""
    given = iter(layout.variables(selection.spread(varied, params)))

    def entry(node: Any) -> Array | None:
        if layout.is_static(node):
            return None
        return next(given) if layout.is_variable(node) else jnp.zeros_like(node)

    return jax.tree.map(entry, params, is_leaf=layout.is_static)
