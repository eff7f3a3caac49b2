"""Explaining a keyword that belongs to another library, or is misspelt."""

import difflib
import inspect
from collections.abc import Callable
from typing import Any

_ADVICE = {
    ("tol", "rtol", "atol", "tolerance", "eps"): (
        "Leave it out for full accuracy, or pass xtol (accuracy of x), ftol (gain in f) or gtol "
        "(size of the gradient)."
    ),
    ("maxiter", "max_iter", "max_iters", "max_iterations", "maxit", "niter", "num_steps"): (
        "Use max_steps."
    ),
    ("maxfun", "maxfev", "max_eval", "maxeval"): "Use max_evaluations.",
    ("max_nfev",): "Use max_steps. max_evaluations would also count each column of each Jacobian.",
    ("timeout", "maxtime", "time_limit"): "Use max_time.",
    ("jac", "grad", "fprime", "dfun", "hess", "hessp", "value_and_grad"): (
        "JAX differentiates the function, so leave it out. To supply derivatives, use "
        "jax.custom_jvp, or scipy.optimize.minimize(..., method=jaxtr.as_scipy())."
    ),
    ("options",): "Pass each option as a keyword: max_steps for maxiter, progress for disp.",
    ("disp", "verbose", "iprint"): "Use progress=True, history or callback.",
    ("constraints",): (
        "Only minimize, least_squares, multistart, as_scipy, covariance and standard_errors take "
        "constraints. Use one of those, or bounds."
    ),
    ("lower", "upper", "lb", "ub"): "Use bounds=(lower, upper).",
    ("solver", "optimizer", "algorithm"): "Use method.",
    ("kwargs",): "Pass the values in args, or bind them with functools.partial.",
    ("fixed", "frozen", "vary", "mask", "argnums", "trainable"): (
        "Use wrt, with True for what varies."
    ),
    ("sigma", "weights"): "Divide the residuals by their standard deviations yourself.",
    ("x_scale", "learning_rate", "lr", "stepsize"): "Steps are scaled as the run goes: drop it.",
    ("throw",): "Nothing is raised for a failed run: check result.success.",
}


def refuse(function: Callable[..., Any], foreign: dict[str, Any]) -> None:
    """Raise for the keywords that `function` does not have, if there are any."""
    if not foreign:
        return
    own = list(inspect.signature(function).parameters)[:-1]

    def advice(name: str) -> str:
        for names, text in _ADVICE.items():
            if name.lower() in names:
                return text
        nearest = difflib.get_close_matches(name, own, n=1, cutoff=0.7)
        return f"Did you mean {nearest[0]!r}?" if nearest else f"It takes {', '.join(own)}."

    name = f"jaxtr.{function.__name__}"
    raise TypeError(" ".join(f"{name} has no keyword {key!r}. {advice(key)}" for key in foreign))
