"""Compiled code is found by what a function computes: never stale, and seldom compiled again."""

import dataclasses
import functools
import gc
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxtr
from jaxtr import methods
from jaxtr.driver.compiling import compiled
from jaxtr.driver.compiling.programs import capture
from tests.driver.calls import QUICK, compilations, distance

X = np.array([0.3, -0.7, 1.1, 0.5])
DATA = jnp.arange(8.0) ** 2
SETTINGS = {}


def with_slope(slope, bend):
    """The identity, but for its first and second derivatives."""

    @jax.custom_jvp
    def factor(x):
        return slope + 0 * x

    factor.defjvp(lambda x, t: (factor(*x), bend * t[0]))
    outer = jax.custom_jvp(lambda x: x)
    outer.defjvp(lambda x, t: (outer(*x), factor(*x) * t[0]))
    return outer


def with_pullback(scale):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (scale * cotangent,))
    return identity


def on_host(x, scale):
    fixed = lax.stop_gradient(x)
    return x + jax.pure_callback(lambda a: np.asarray(a) * scale, fixed, fixed)


# Each makes a different function of x for each k.
LIFTED = {
    "factor": lambda x, k: x * (k / 2),
    "divisor": lambda x, k: x / (k + 1.0),
    "array": lambda x, k: x + np.arange(4.0) * k,
    "in jit": lambda x, k: jax.jit(lambda y: y * float(k) + np.arange(4.0) * k)(x),
    "in scan": lambda x, k: lax.scan(lambda c, _: (jnp.sin(c) + float(k), c), x, length=2)[0],
    "in cond": lambda x, k: lax.cond(x[0] > 0, lambda: x + float(k), lambda: x - 2.0 * k),
    "in while": lambda x, k: x + lax.while_loop(lambda c: c < 3.0 * k, lambda c: c + 0.7, 0.0),
    "in remat": lambda x, k: jax.checkpoint(lambda y: jnp.sin(y * float(k)))(x),
    "odd power": lambda x, k: (1 + x * x) ** (k + 0.3),
}
BUILT_IN = {
    "slice": lambda x, k: x + DATA[k : k + 4],
    "power": lambda x, k: x ** (k + 1),
    "cheap power": lambda x, k: (1 + x * x) ** (k + 1.0),
    "wiring": lambda x, k: (lambda a, b: [a, b, a][k] - [b, a, a][k])(jnp.sin(x), jnp.cos(x)),
    "axes": lambda x, k: jnp.flip(x.reshape(2, 2), [0, 1, (0, 1)][k]).ravel(),
    "index": lambda x, k: x.at[k].add(1.0),
    "trips": lambda x, k: lax.fori_loop(0, k + 1, lambda _, c: jnp.sin(c), x),
    "dtype": lambda x, k: x.astype(["float16", "bfloat16", "float32"][k]).astype(float),
    "seed": lambda x, k: x + jax.random.normal(jax.random.key(k), (4,)),
    "fill": lambda x, k: x + x.at[np.array([9])].get(mode="fill", fill_value=k),
    "slope": lambda x, k: with_slope(k + 1.0, 0.0)(x),
    "bend": lambda x, k: with_slope(1.0, float(k))(x),
    "pullback": lambda x, k: with_pullback(k + 1.0)(x),
    "callback": on_host,
}
OPERATIONS = LIFTED | BUILT_IN


def chain(names, numbers):
    def function(x):
        for name, k in zip(names, numbers, strict=False):
            x = OPERATIONS[name](x, k)
        return jnp.sum(x * np.arange(1.0, 5.0))

    return function


def captured(function):
    return capture(function, X, differentiated=True)


@pytest.mark.parametrize("name", OPERATIONS)
def test_only_floats_and_arrays_are_left_out_of_the_key(name):
    first, again, *others = (captured(chain([name], [k])).program for k in (0, 0, 1, 2))
    assert first == again and hash(first) == hash(again)
    assert [first == other for other in others] == [name in LIFTED] * 2


@settings(max_examples=20)
@given(
    names=st.lists(st.sampled_from(list(OPERATIONS)), min_size=1, max_size=3),
    numbers=st.lists(st.lists(st.integers(0, 2), min_size=3, max_size=3), min_size=2, max_size=2),
)
def test_a_program_that_is_found_computes_what_was_asked(names, numbers):
    functions = [chain(names, each) for each in numbers]
    stored, asked = map(captured, functions)
    differ = any(name in BUILT_IN and a != b for name, a, b in zip(names, *numbers, strict=False))
    assert (stored.program != asked.program) == differ
    found = asked if differ else dataclasses.replace(asked, program=stored.program)

    def both(x):
        return jax.value_and_grad(found)(x), jax.value_and_grad(functions[1])(x)

    for ours, true in zip(*jax.jit(both)(X), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-9, atol=1e-12)


def test_edits_are_seen_and_a_loop_of_lambdas_compiles_once():
    holder, array = types.SimpleNamespace(), np.zeros(2)
    for number, w in enumerate([0.0, 1.0, 2.0, -0.25]):
        SETTINGS["target"], holder.target, array[:] = w, 2 * w, 3 * w
        with compilations() as compiled_now:
            answers = [
                jaxtr.minimize(lambda x, w=w: distance(x, 4 * w), np.ones(2), **QUICK),
                jaxtr.minimize(lambda x: distance(x, SETTINGS["target"]), np.ones(2), **QUICK),
                jaxtr.minimize(lambda x, h: distance(x, h.target), np.ones(2), holder, **QUICK),
                jaxtr.minimize(lambda x: distance(x, array), np.ones(2), **QUICK),
            ]
        assert number == 0 or not compiled_now
        expected = np.outer([4, 1, 2, 3], [w, w])
        np.testing.assert_allclose([answer.x for answer in answers], expected, atol=1e-8)


def test_stop_and_a_preconditioner_are_read_afresh_and_compiled_once():
    def solve():
        method = methods.newton_cg(preconditioner=lambda x, v, d: v / d ** SETTINGS["power"])
        return jaxtr.minimize(
            lambda x, d: jnp.sum(d * (x - 1) ** 2),
            np.zeros(20),
            np.geomspace(1, 1e4, 20),
            method=method,
            stop=lambda state: state.grad_norm < SETTINGS["tolerance"],
        )

    SETTINGS.update(power=0.01, tolerance=1e-8)
    rough = solve()
    with compilations() as compiled_now:
        SETTINGS.update(power=0.99)
        helped = solve()
        SETTINGS.update(tolerance=1e9)
        idle = solve()
    assert not compiled_now and rough.success and helped.success and idle.success
    assert idle.nit == 0 < 2 * helped.nhev < rough.nhev


def test_a_python_callback_is_the_current_one():
    def solve(seen):
        def fun(x):
            jax.debug.callback(lambda value: seen.append(value), x[0])
            return distance(x, 1.0)

        result = jaxtr.minimize(fun, np.zeros(2), **QUICK)
        jax.effects_barrier()
        return int(result.nfev)

    first, second = [], []
    assert solve(first) == len(first)
    with compilations() as compiled_now:
        assert 2 * solve(first) == len(first) and not compiled_now
    assert solve(second) == len(second) == len(first) / 2


def test_closures_that_count_or_were_rebound_are_not_taken_for_one_another():
    def made(counts):
        level = 0

        def count(a):
            nonlocal level
            level += 1
            return a

        def rebind():
            nonlocal level
            level = 5

        callback = count if counts else lambda a: a + level
        return captured(lambda x: jax.pure_callback(callback, x, x)).program, rebind

    assert made(True)[0] != made(True)[0]
    (old, rebind), (new, _) = made(False), made(False)
    assert old == new
    rebind()
    assert old != new


def test_a_custom_rule_may_close_over_args():
    def fun(x, target):
        misfit = jax.custom_vjp(lambda x: distance(x, target))
        misfit.defvjp(lambda x: (distance(x, target), x), lambda x, c: (2 * c * (x - target),))
        return misfit(x)

    targets = np.array([[1.0, 2.0], [3.0, 4.0]])
    for target in targets:
        np.testing.assert_allclose(jaxtr.minimize(fun, np.zeros(2), target, **QUICK).x, target)
    study = jaxtr.multistart(fun, np.zeros((1, 2)), targets, args_axes=0, **QUICK)
    np.testing.assert_allclose(study.results.x, targets)


def test_optax_and_run_tell_one_slice_of_the_data_from_another():
    optimiser, w = jaxtr.as_optax("fatra"), jnp.zeros(2)
    packed = optimiser.init(w)
    losses = [lambda x, i=i: distance(x, DATA[i : i + 2]) for i in (0, 2)]
    for loss, target in zip(losses, DATA.reshape(4, 2), strict=False):
        for _ in range(30):
            moves, packed = optimiser.update(w, packed, w, value_fn=loss)
            w = optax.apply_updates(w, moves)
        np.testing.assert_allclose(w, target, atol=1e-8)
    state = jaxtr.step(losses[1], jaxtr.init(losses[0], w, **QUICK), **QUICK)
    assert state.value == pytest.approx(0, abs=1e-12)


def test_the_cache_is_bounded_and_safe_among_threads(monkeypatch):
    monkeypatch.setattr(compiled, "_entries", type(compiled._entries)())
    monkeypatch.setattr(compiled, "_MOST_ENTRIES", 2)

    def apply(function, x):
        return function(x)

    def power(k):
        return compiled.call(apply, capture(lambda x: x ** (k % 3 + 2) * float(k), X), X)

    with ThreadPoolExecutor(4) as pool:
        for k, answer in enumerate(pool.map(power, range(24))):
            np.testing.assert_allclose(answer, X ** (k % 3 + 2) * k)
    assert len(compiled._entries) == 2


def test_compiled_code_keeps_neither_the_objective_nor_its_data_alive():
    data = np.ones(2)
    fun = functools.partial(distance, target=data)
    assert jaxtr.minimize(fun, np.ones(2), **QUICK).success
    references = weakref.ref(fun), weakref.ref(data)
    del fun, data
    gc.collect()
    assert [reference() for reference in references] == [None, None]
