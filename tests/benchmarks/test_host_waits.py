import jax
import jax.numpy as jnp
import pytest

from benchmarks.host_waits import SOLVES, objective, waits_per_evaluation

pytestmark = pytest.mark.standard_promotion


def test_the_count_of_a_loop_worked_out_by_hand():
    def step(x):
        x = jax.lax.cond(x[0] > 0, jnp.negative, jnp.square, x)  # One wait.
        jax.lax.cond(x[1] > 0, jnp.negative, jnp.square, x)  # None, as nothing reads it.
        x = jax.lax.fori_loop(0, 7, lambda _, x: x / 2, x)  # None.
        x = jax.lax.while_loop(lambda x: x[1] > 9, lambda x: x / 2, x)  # One, as it is not entered.
        return jax.lax.while_loop(lambda x: x[2] > 9, lambda x: x - objective(x), x)  # Two.

    def solve(x):
        return jax.lax.while_loop(lambda x: x[0] > 0, step, x)  # One.

    assert waits_per_evaluation(solve, 1, (3,)) == 5


@pytest.mark.parametrize("name", ["`auto`", "`lbfgs`", "`as_optax`"])
def test_a_step_waits_no_more_often_than_one_of_optax(name):
    ours, peer = (waits_per_evaluation(*SOLVES[each], (70, 70)) for each in (name, "`optax.lbfgs`"))
    assert ours <= min(peer, 5)


def test_a_vector_that_may_be_a_chain_is_counted_in_its_innermost_loop():
    chain, matrix = (waits_per_evaluation(*SOLVES["`auto`"], each) for each in [(4900,), (70, 70)])
    assert chain == matrix


def test_a_branch_that_nothing_reads_is_not_in_the_compiled_program():
    def solve(x, read):
        def step(x):
            branch = jax.lax.cond(x[0] > 1, jnp.sort, jnp.square, x)
            return (branch if read else x) / 2

        return jax.lax.while_loop(lambda x: x[0] > 1, step, x)

    for read in (True, False):
        program = jax.jit(solve, static_argnums=1).lower(jnp.ones(3), read)
        assert (" conditional(" in program.compile().as_text()) == read
