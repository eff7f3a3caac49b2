"""What the loop would hand a part, built from NumPy arrays."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr import parts


def split(v):
    """A vector of two leaves, so that no part can get by on the first alone."""
    return v[:1], v[1:]


def joined(vector):
    return np.concatenate([np.ravel(leaf) for leaf in vector])


def iterate(grad, x=None, value=0.0):
    grad = np.asarray(grad, float)
    x = np.zeros_like(grad) if x is None else np.asarray(x, float)
    return parts.Iterate(split(x), np.float64(value), split(grad), np.linalg.norm(grad))


def trial_between(old, new, **fields):
    """An accepted, successful trial, unless `fields` say otherwise."""
    s, y = joined(new.x) - joined(old.x), joined(new.grad) - joined(old.grad)
    scalars = {
        "slope": joined(old.grad) @ s,
        "curvature": s @ y,
        "length": np.linalg.norm(s),
        "predicted": 1.0,
        "decrease": old.value - new.value,
        "reference": old.value,
        "ratio": 1.0,
        "finite": np.isfinite(new.value + new.grad_norm),
        "first": False,
        "probe": False,
        "successful": True,
        "accepted": True,
    } | fields
    return parts.Trial(old, new, split(s), split(y), **jax.tree.map(np.asarray, scalars))


def trial_of(s, y, grad=None, **fields):
    grad = np.ones(len(s)) if grad is None else np.asarray(grad)
    return trial_between(iterate(grad), iterate(grad + y, s), **fields)


def first_trial(at):
    return trial_between(at, at, first=True, predicted=0.0)


def quadratic_of(matrix, at, **operations):
    """A model that offers every operation on an explicit matrix."""

    def applied(operation, v):
        return split(operation(matrix, jnp.concatenate(v)))

    return parts.Quadratic(
        at,
        operator=lambda: lambda v: applied(jnp.matmul, v),
        newton=lambda: applied(lambda b, g: -jnp.linalg.solve(b, g), at.grad),
        matrix=lambda: jnp.asarray(matrix),
        eigenvalue_range=lambda: tuple(jnp.linalg.eigvalsh(matrix)[np.array([0, -1])]),
        **operations,
    )


@jax.jit
def solved(solver, matrix, at, radius, units=None, inverse_metric=None, escape=None):
    def precondition(v):
        return split(inverse_metric @ jnp.concatenate(v))

    quadratic = quadratic_of(
        matrix,
        at,
        units=None if units is None else split(units),
        precondition=None if inverse_metric is None else precondition,
    )
    return solver.solve(quadratic, jnp.asarray(radius), False if escape is None else escape)


@jax.jit
def updated(model, state, trial):
    return model.update(state, trial)


@jax.jit
def started(part, start):
    return part.init(start)


def learnt(model, trials):
    state = started(model, trials[0].s)
    for trial in trials:
        state = updated(model, state, trial)
    return state


@jax.jit
def described(model, state, at):
    """B column by column, the Newton step and the extreme eigenvalues."""
    quadratic = model.quadratic(state, at)
    matvec, identity = quadratic.operator(), jnp.eye(sum(leaf.size for leaf in at.x))
    matrix = jax.vmap(lambda v: jnp.concatenate(matvec(split(v))))(identity)
    return matrix, jnp.concatenate(quadratic.newton()), jnp.stack(quadratic.eigenvalue_range())


def symmetric(rng, eigenvalues):
    """A matrix with these eigenvalues, and its eigenvectors."""
    basis, _ = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))
    matrix = (basis * eigenvalues) @ basis.T
    return (matrix + matrix.T) / 2, basis
