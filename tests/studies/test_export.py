"""What can be checked of a GPU or TPU without one: the program that it would be given."""

import re

import jax
import pytest

import jaxtr
from tests.helpers import PRESETS, rosenbrock


def exported(solve, *shape):
    with jax.enable_x64(False):
        start = jax.ShapeDtypeStruct(shape, "float32")
        traced = jax.jit(lambda x0: jax.tree.leaves(solve(x0)))
        return jax.export.export(traced, platforms=("cuda", "tpu"))(start).mlir_module()


def assert_fit_for_accelerators(text):
    assert "stablehlo.while" in text
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack|xf64>", text)
    for product in re.findall(r"stablehlo\.dot.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product


# Parts take other paths on small problems, where `auto` is `bfgs` and `newton`.
@pytest.mark.parametrize("method, n", [*((name, 70) for name in PRESETS), ("auto", 4)])
def test_every_preset_exports(method, n):
    assert_fit_for_accelerators(exported(lambda x: jaxtr.minimize(rosenbrock, x, method=method), n))


def test_a_wide_study_exports():
    text = exported(lambda starts: jaxtr.multistart(rosenbrock, starts, batch_size=64), 1000, 4)
    assert "stablehlo.dot" in text
    assert_fit_for_accelerators(text)


def test_the_check_sees_a_product_of_default_precision():
    with pytest.raises(AssertionError, match="HIGHEST"):
        loop = exported(lambda x: jax.lax.fori_loop(0, 3, lambda _, a: a @ a, x), 4, 4)
        assert_fit_for_accelerators(loop)
