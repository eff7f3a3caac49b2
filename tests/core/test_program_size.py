"""Compile time follows the size of the program, which unlike a time can be tested."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from benchmarks.multistart import optax_lbfgs
from tests.helpers import rosenbrock

START = np.zeros(300)


def lowered(**options):
    return jax.jit(lambda x: jaxtr.minimize(rosenbrock, x, **options)).lower(START)


@pytest.mark.parametrize(
    ("options", "lines"),
    [({"method": "lbfgs", "gtol": 1e-5}, 1440), ({"method": "lbfgs"}, 3150), ({}, 5600)],
    ids=str,
)
def test_the_lowered_program_stays_small(options, lines):
    assert lowered(**options).as_text().count("\n") <= lines


def test_the_solver_does_not_grow_with_the_number_of_leaves():
    def lines(leaves):
        def fun(tree):
            return rosenbrock(jnp.concatenate(tree))

        solve = jax.jit(lambda tree: jaxtr.minimize(fun, tree))
        return solve.lower(np.split(np.zeros(320), leaves)).as_text().count("\n")

    assert lines(40) <= 5600 + 40 * 25  # Packing and unpacking take a few lines for each.
    assert lines(40) - lines(2) <= 38 * 25


@pytest.mark.standard_promotion
def test_lbfgs_has_no_more_fusions_than_optax():
    if jax.__version__.startswith("0.10."):
        pytest.skip("The suite turns this version's fusion emitters off.")
    peer = jax.jit(lambda x: optax_lbfgs(rosenbrock, x)).lower(START)
    ours, theirs = (
        program.compile().as_text().count(" fusion(")
        for program in (lowered(method="lbfgs", gtol=1e-5), peer)
    )
    assert 0 < ours <= theirs
