"""jaxtr as an optax optimiser."""

import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Never

import jax
import jax.numpy as jnp

from jaxtr.adapters.optax import devices, fits, misuse
from jaxtr.adapters.optax import update as optax_update
from jaxtr.adapters.optax.state import OptaxState
from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.ranges import is_count
from jaxtr.driver.compiling import compiled, hooks, patterns, tracing
from jaxtr.driver.reading import arguments, inputs, keywords, variables
from jaxtr.driver.reading import bounds as box_bounds
from jaxtr.driver.reading.residuals import Residuals
from jaxtr.driver.reading.selection import Selection

if TYPE_CHECKING:
    import optax

_CALL = "opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, **batch)"


def as_optax(
    method: inputs.Method = "lbfgs",
    *,
    wrt: Any = None,
    bounds: Any = None,
    max_trials: int = 20,
    **foreign: Never,
) -> "optax.GradientTransformationExtraArgs":
    """A method as an optax optimiser, to stand where `optax.lbfgs()` does.

    Each update tries steps until one is accepted, and returns zeros if none is. It notices a new
    batch or edited parameters, evaluates the loss afresh and keeps the curvature. A batch whose
    loss or gradient is not finite is skipped. `state.status` says what happened.

    Every value and gradient comes from `value_fn`, so put penalties in the loss, and
    transformations of the step later in the chain. Earlier ones, and `optax.MultiSteps`, have no
    effect; it warns of them if it is given `grad`. An update cannot be differentiated.

    Args:
        method: A preset's name, or a method object. The default needs gradients only. For
            "gauss-newton", `value_fn` must come from `sum_of_squares`.
        wrt: What is trained: a pytree prefix of the parameters, of booleans or boolean arrays.
            The rest gets updates of zero. By default, every floating-point array is trained.
        bounds: As for `minimize`. The first update brings parameters that lie outside them in.
        max_trials: The most trial steps in one update.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxtr, optax
        >>> def loss(w): return jnp.sum((w - 3.0) ** 2)
        >>> opt, w = jaxtr.as_optax(), jnp.zeros(2)
        >>> state = opt.init(w)
        >>> for _ in range(5):
        ...     value, grad = jax.value_and_grad(loss)(w)
        ...     updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> [round(entry, 3) for entry in w.tolist()]
        [3.0, 3.0]
    """
    import optax  # Here, so that importing jaxtr does not pay for it.

    keywords.refuse(as_optax, foreign)
    operand = inputs.method_operand(method)
    if not is_count(max_trials, 1):
        raise ValueError(f"max_trials must be a whole number >= 1, got {max_trials!r}.")
    limit = inputs.count("max_trials", int(max_trials), 1)

    def sides(x: PyTree) -> Any:
        return box_bounds.operand(bounds, x)

    def init(params: PyTree) -> OptaxState:
        x = _parameters(params)
        state = compiled.call(optax_update.initial, x, _selection(x, wrt), operand, sides(x))
        # Equal leaves must not share a buffer, or the state could not be donated.
        return jax.tree.map(jnp.copy, state)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, OptaxState]:
        value_fn = extra_args.pop("value_fn", None)
        if not callable(value_fn):
            raise TypeError(f"as_optax needs the loss function as value_fn. Call {_CALL}.")
        if params is None:
            raise ValueError(f"as_optax needs the parameters. Call {_CALL}.")
        if not isinstance(state, OptaxState):
            raise TypeError(
                f"state must come from opt.init(params), got {type(state).__name__}. "
                "For a restored checkpoint, call jaxtr.upgrade(stored, like=opt.init(params))."
            )
        misuse.warn_if_transformed(updates, extra_args.get("grad"))
        x = _parameters(params)
        try:
            traced = _traced(value_fn, x, _selection(x, wrt), extra_args, operand)
        except Exception as error:
            misuse.explain_masking(error, params)
            raise
        chosen, found = hooks.take_preconditioners(traced, operand)
        operands = (
            patterns.if_named(traced.problem, operand),
            state,
            chosen,
            found,
            sides(x),
            limit,
        )
        return compiled.call(optax_update.update, *operands)

    return optax.GradientTransformationExtraArgs(init, update)


def _parameters(params: PyTree) -> PyTree:
    """Unlike x0, these keep their structure exactly, and integers stay as they are."""
    arrays = jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf, params
    )
    x = layout.freeze(arrays)
    if not any(leaf.size for leaf in layout.variables(x)):
        raise ValueError("params has no floating-point number in it to optimise. Cast it to float.")
    return variables.without_weak_types(jax.tree.map(jnp.asarray, x))


def _selection(x: PyTree, wrt: Any) -> Selection:
    if wrt is None:
        return Selection({})
    # Integers are hidden, since `read` would make variables of them.
    floats = jax.tree.map(lambda leaf: leaf if layout.is_variable(leaf) else layout.Static(0), x)
    try:
        return variables.read(floats, wrt)[1]
    except (TypeError, ValueError) as error:
        raise type(error)(re.sub(r"(?<!')\bx0\b", "params", str(error))) from None


def _traced(
    value_fn: Callable[..., Any],
    x: PyTree,
    selection: Selection,
    extra_args: dict[str, Any],
    method: Any,
) -> tracing.Traced:
    dtype = layout.working_dtype(selection.varied(x))
    if fits.needs_residuals(method):
        fit = fits.with_batch(value_fn, extra_args, dtype)
        return tracing.problem(fit, x, selection, arguments.read(()), has_aux=False)
    if isinstance(value_fn, Residuals):
        value_fn = fits.with_batch(value_fn, extra_args, dtype)
    named = list(inspect.signature(value_fn).parameters)[1:]
    names = [name for name in named if name in extra_args]

    def loss(params: PyTree, *args: Any) -> Any:
        value = value_fn(params, **dict(zip(names, args, strict=True)))
        if isinstance(value, tuple | list):
            raise TypeError(
                "value_fn must return the loss alone. If it returns (loss, aux), pass "
                "value_fn=lambda params: loss(params, ...)[0]."
            )
        devices.check_loss(value, params)
        # The state's dtypes were fixed before the loss was seen.
        too_wide = getattr(value, "dtype", None) == jnp.float64 != dtype
        return value.astype(dtype) if too_wide else value

    args = arguments.read(tuple(extra_args[name] for name in names))
    return tracing.problem(loss, x, selection, args, has_aux=False)
