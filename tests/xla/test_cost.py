import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtr.xla.programs import cost

MATRIX = np.ones((300, 200))


def repeated(x):
    return jax.lax.scan(lambda x, _: (x * x, None), x, length=50)[0]


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: MATRIX @ x, 300 * 200),
        (jax.jit(lambda x: MATRIX @ x + 1), 300 * 200 + 300),
        (repeated, 50 * 200),
        (lambda x: jnp.convolve(x, np.ones(101), "valid"), 100 * 101),
    ],
)
def test_the_count_is_close_to_the_arithmetic(fun, expected):
    assert cost.operations(jax.make_jaxpr(fun)(np.ones(200))) == pytest.approx(expected, rel=0.1)
