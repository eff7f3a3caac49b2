"""What JAX has announced, and what it may take away."""

import contextlib
import dataclasses
import sys

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtr
from jaxtr.xla.programs import cost, jaxprs, lifting
from jaxtr.xla.transformations import is_plain_call
from tests.driver.calls import QUICK, compilations, distance
from tests.driver.test_programs import X, captured, chain, with_pullback, with_slope

FLAGS = {"jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"}


@pytest.fixture
def new_style():
    with contextlib.ExitStack() as stack:
        for flag in FLAGS & jax.config.values.keys():
            stack.callback(jax.config.update, flag, jax.config.values[flag])
            jax.config.update(flag, True)
        yield


@pytest.mark.parametrize("name", ["slope", "bend", "pullback", "in remat"])
def test_new_style_rules_are_compared_by_what_they_compute(new_style, name):
    first, again, other = (captured(chain([name], [k])).program for k in (0, 0, 1))
    assert first == again and (first == other) == (name == "in remat")  # Its floats are lifted.


def test_a_rule_within_a_new_style_checkpoint_counts(new_style):
    for rule in (with_pullback, lambda k: with_slope(1.0, k)):
        first, again, other = (
            captured(lambda x, k=k, rule=rule: jax.checkpoint(rule(k))(x).sum()).program
            for k in (1.0, 1.0, 2.0)
        )
        assert first == again and first != other


def test_a_solve_with_new_style_rules_compiles_once(new_style):
    def solve(scale):
        same = with_pullback(1.0)

        def fun(x):
            return distance(jax.checkpoint(lambda y: jax.nn.relu(y) / scale)(same(x)), 1.0)

        return jaxtr.minimize(fun, np.ones(2), **QUICK).x

    solve(2.0)
    with compilations() as compiled_now:
        x = solve(4.0)
    assert not compiled_now
    np.testing.assert_allclose(x, [4, 4])


def test_programs_are_read_through_new_style_calls(new_style):
    product = jax.make_jaxpr(jax.checkpoint(lambda x: np.ones((300, 4)) @ x))(X)
    assert cost.operations(product) == pytest.approx(1200, rel=0.1)
    # This one traces, but cannot be compiled.
    forward = jax.make_jaxpr(lambda x: jax.jvp(with_pullback(1.0), (x,), (x,)))(X)
    assert "custom_lin" in jaxprs.names(forward)


def test_transformations_are_noticed_even_without_a_traced_operand():
    seen = []

    def note(x):
        seen.append(is_plain_call())
        return x.sum()

    for transform in (lambda f: f, jax.jit, jax.vmap, jax.grad):
        transform(note)(X)
    assert seen == [True, False, False, False]


def test_a_solve_needs_no_knowledge_of_the_trace(monkeypatch):
    monkeypatch.delattr(jax.extend.core, "get_opaque_trace_state")
    assert not is_plain_call()
    np.testing.assert_allclose(jaxtr.minimize(distance, np.ones(2), X[:2], **QUICK).x, X[:2])


@pytest.mark.parametrize("lost", ["flattree", "Var"])
def test_without_the_internals_of_a_jaxpr_only_arrays_are_lifted(monkeypatch, lost):
    if lost == "Var":
        monkeypatch.setattr(lifting, "Var", None)
    elif "jax._src.flattree" in sys.modules:
        monkeypatch.delattr(jax._src, "flattree")
        monkeypatch.setitem(sys.modules, "jax._src.flattree", None)
    else:
        pytest.skip("This JAX has no such module.")
    functions = [chain(["array", "in scan"], numbers) for numbers in ([1, 1], [2, 1], [2, 2])]
    stored, new_array, new_float = map(captured, functions)
    assert stored.program == new_array.program != new_float.program
    found = dataclasses.replace(new_array, program=stored.program)
    assert found(X) == pytest.approx(float(functions[1](X)))


def test_a_program_that_cannot_be_read_shares_no_code(monkeypatch):
    monkeypatch.setattr(jaxprs, "operation", lambda equation: equation.renamed)
    first, second = (captured(lambda x, f=f: f(x)) for f in (jax.lax.sin, jax.lax.cos))
    assert first.program != second.program
    assert first.program.fingerprint != second.program.fingerprint
    np.testing.assert_allclose(second(jnp.asarray(X)), np.cos(X))
