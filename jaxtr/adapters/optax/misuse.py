"""Uses of an optimiser that `as_optax` cannot honour, and that would otherwise pass unseen."""

import warnings
from typing import Any, Never, TypeVar

import jax
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree

T = TypeVar("T")


def warn_if_transformed(updates: PyTree, grad: PyTree) -> None:
    """Warn if something between the caller and `as_optax` has worked on the gradient."""
    originals = jax.tree.leaves(grad)
    identities = set(map(id, originals))
    others = [leaf for leaf in jax.tree.leaves(updates) if id(leaf) not in identities]
    if grad is None or all(any(_are_equal(a, b) for b in originals) for a in others):
        return
    warnings.warn(
        "as_optax was given updates other than grad. It takes every gradient from value_fn, so "
        "optax.MultiSteps around it, and anything before it in optax.chain, has no effect on the "
        "step. To freeze weights, use as_optax(wrt=...). To decay them or to average over "
        "microbatches, do so in the loss. If nothing was meant to act, leave out grad=.",
        stacklevel=3,
    )


def _are_equal(a: Any, b: Any) -> bool:
    is_traced = isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer)
    return not is_traced and np.shape(a) == np.shape(b) and bool(np.array_equal(a, b))


def explain_masking(error: Exception, params: PyTree) -> None:
    """Add the remedy to an error of a loss that was given only some of its parameters."""
    import optax

    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        error.add_note(
            "Inside optax.masked, optax.partition or optax.selective_transform, value_fn gets an "
            "optax.MaskedNode for each parameter that is not as_optax's own. Fill those in within "
            "value_fn. To freeze them, as_optax(wrt=...) needs no wrapper."
        )


def without_derivative(tree: T) -> T:
    """The tree, such that differentiating anything made from it raises."""
    leaves, structure = jax.tree.flatten(tree)
    floats: dict[int, jax.Array] = {
        index: leaf
        for index, leaf in enumerate(leaves)
        if isinstance(leaf, jax.core.Tracer) and layout.is_variable(leaf)
    }
    floats = _identity(floats)
    return jax.tree.unflatten(structure, [floats.get(*entry) for entry in enumerate(leaves)])


@jax.custom_jvp
def _identity(leaves: dict[int, jax.Array]) -> dict[int, jax.Array]:
    return leaves


@_identity.defjvp
def _refuse(primals: Any, tangents: Any) -> Never:
    raise TypeError(
        "An update of as_optax cannot be differentiated. To differentiate the trained parameters, "
        "find them with jaxtr.minimize. To treat the update as a constant, apply "
        "jax.lax.stop_gradient to the parameters and to all that value_fn reads."
    )
