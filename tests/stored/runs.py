"""The runs whose states are kept from each released format, through the public names alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtr
from tests.helpers import rosenbrock, rosenbrock_start

TIMES = np.linspace(0, 4, 20)
TRUTH = np.array([2.5, 1.3, 0.5])


def decay(p):
    def curve(p):
        return p[0] * jnp.exp(-p[1] * TIMES) + p[2]

    return curve(p) - curve(TRUTH)


def labelled(p):
    return rosenbrock(jnp.concatenate([p["head"], p["tail"].ravel()])), {"first": p["head"][0]}


def of_leaves(p):
    return rosenbrock(
        jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(p)])
    )


def ones_missed(p):
    x = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(p)])
    return 10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]


def with_complex(p):
    return jnp.sum(jnp.abs(p["z"] ** 2 - 1) ** 2) + of_leaves([p["a"], p["b"], p["z"].real])


class Solve(NamedTuple):
    """A run of `init` and `run`, interrupted after `steps` trials."""

    fun: Any
    x0: Any
    method: Any = "auto"
    steps: int = 7
    solution: Any = 1.0
    has_aux: bool = False
    wrt: Any = None

    def options(self):
        return {"method": self.method, "has_aux": self.has_aux, "wrt": self.wrt}

    def fresh(self):
        return jaxtr.init(self.fun, self.x0, **self.options())

    def advance(self, state, steps):
        return jaxtr.run(self.fun, state, max_steps=steps, **self.options())


class Training(NamedTuple):
    """Parameters and the state of `as_optax`, after `steps` updates."""

    optimiser: Any
    x0: Any
    steps: int = 7
    solution: Any = 1.0

    def fresh(self):
        return {"params": self.x0, "optimiser": self.optimiser.init(self.x0)}

    def advance(self, carry, steps):
        def update(_, carry):
            params = carry["params"]
            state = carry["optimiser"]
            moves, state = self.optimiser.update(params, state, params, value_fn=of_leaves)
            return {"params": optax.apply_updates(params, moves), "optimiser": state}

        return jax.lax.fori_loop(0, steps, update, carry)


_SELF_SCALED = dataclasses.replace(jaxtr.methods.lbfgs(), model=jaxtr.parts.SelfScaledBFGS())
_FIT = jaxtr.sum_of_squares(decay)
_TREE = {"head": np.zeros(2), "tail": np.zeros((2, 2))}

RUNS = {
    "auto_small": Solve(rosenbrock, np.zeros(4)),
    "auto_large": Solve(rosenbrock, np.zeros(40), steps=25),
    "auto_late": Solve(rosenbrock, np.zeros(250), steps=1020),
    "auto_finished": Solve(rosenbrock, np.zeros(4), steps=1000),
    "least_squares": Solve(_FIT, np.ones(3), steps=2, solution=TRUTH),
    "least_squares_cg": Solve(_FIT, np.ones(3), "gauss-newton-cg", steps=2, solution=TRUTH),
    "lbfgs": Solve(rosenbrock, np.zeros(6), "lbfgs", steps=15),
    "lbfgs_tree": Solve(labelled, _TREE, "lbfgs", has_aux=True),
    "lbfgs_float32": Solve(rosenbrock, np.zeros(6, np.float32), "lbfgs"),
    "self_scaled": Solve(rosenbrock, np.zeros(6), _SELF_SCALED),
    **{
        name.replace("-", "_"): Solve(rosenbrock, rosenbrock_start(), name)
        for name in ("newton", "newton-cg", "nmtrn", "atrn", "nntr", "ftrb")
    },
    "optax": Training(jaxtr.as_optax(), {"w": np.zeros(6)}),
    "optax_unused": Training(jaxtr.as_optax(), {"w": np.zeros(6)}, steps=0),
    "optax_auto": Training(jaxtr.as_optax("auto"), {"w": np.zeros(40)}),
    "optax_chain": Training(optax.chain(optax.zero_nans(), jaxtr.as_optax()), {"w": np.zeros(6)}),
}

# Kept from format 2 on. Twelve leaves, since Flax stores "10" before "2".
_LAYERS = [{"w": np.zeros((2, 1)), "b": np.zeros(())} for _ in range(6)]
_MIXED = {"a": np.zeros(2), "b": np.zeros((1, 2), np.float32), "c": np.zeros(1)}
_COMPLEX = {"a": np.zeros(2), "b": np.zeros(1), "z": np.full(2, 0.5 + 0.2j)}
_PARTLY_HELD = {"a": np.array([0.0, 1.0]), "b": np.ones(2), "c": np.zeros((1, 2))}
_HELD = {"a": np.array([True, False]), "b": False, "c": True}
_LEAF_FIT = jaxtr.sum_of_squares(ones_missed)
RUNS_WITH_LEAVES = {
    "layers_auto": Solve(of_leaves, _LAYERS),
    "layers_lbfgs": Solve(of_leaves, _LAYERS, "lbfgs", steps=25),
    "layers_fit": Solve(_LEAF_FIT, _LAYERS, steps=2),
    "matrix": Solve(of_leaves, np.zeros((2, 3)), "lbfgs"),
    "complex": Solve(with_complex, _COMPLEX, "lbfgs"),
    "held": Solve(of_leaves, _PARTLY_HELD, "lbfgs", steps=3, wrt=_HELD),
    "mixed_fit": Solve(_LEAF_FIT, _MIXED, steps=2),
    **{
        "mixed_" + name.replace("-", "_"): Solve(of_leaves, _MIXED, name)
        for name in (
            "auto",
            "lbfgs",
            "newton",
            "newton-cg",
            "nmtrn",
            "nntr",
            "bls",
            "ftrb",
            "ainart",
        )
    },
    "optax_layers": Training(jaxtr.as_optax(), _LAYERS),
    "optax_mixed": Training(jaxtr.as_optax("auto"), _MIXED),
    "optax_held": Training(jaxtr.as_optax(wrt=_HELD), _PARTLY_HELD, steps=3),
}

# Only pickle can store a leaf that is no array.
NAMED = Solve(labelled, {**_TREE, "name": "kept"}, "lbfgs", has_aux=True)
BATCH_STARTS = np.array([[0.0, 0.0], [-1.2, 1.0], [2.0, 2.0]])


def batch(steps):
    def interrupted(x0):
        solve = Solve(rosenbrock, x0, "lbfgs")
        return solve.advance(solve.fresh(), steps) if steps else solve.fresh()

    return jax.vmap(interrupted)(BATCH_STARTS)


def batch_of_leaves(steps):
    def interrupted(x0):
        solve = Solve(of_leaves, {"a": x0[0], "b": x0[1:]}, "lbfgs")
        return solve.advance(solve.fresh(), steps) if steps else solve.fresh()

    return jax.vmap(interrupted)(BATCH_STARTS)


def double_well(x):
    return (x**2 - 1) ** 2 + x / 4
