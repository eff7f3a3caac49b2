"""Solves whose data lie on two devices. JAX sets those up only as a process starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import P

import jaxtr

TIMES = np.linspace(0, 1, 8)
TRUTH = np.array([[2.0, 1], [3, 2]])
CURVES = TRUTH[:, :1] * np.exp(-TRUTH[:, 1:] * TIMES)
QUICK = {"method": "lbfgs", "gtol": 1e-9}


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


def misfit(p, t, y):
    return jnp.sum(decay(p, t, y) ** 2)


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((2,), ("i",))

    def sharded(array):
        return jax.device_put(array, jax.NamedSharding(mesh, P("i")))

    def each(solve):
        mapped = jax.shard_map(lambda y: solve(y[0]).x[None], in_specs=P("i"), out_specs=P("i"))
        return jax.jit(mapped)

    t, y, start = sharded(TIMES), sharded(CURVES[0]), np.ones(2)
    np.testing.assert_allclose(jaxtr.least_squares(decay, start, (t, y), gtol=1e-9).x, TRUTH[0])
    np.testing.assert_allclose(jaxtr.minimize(misfit, start, (t, y), **QUICK).x, TRUTH[0])

    with jax.set_mesh(mesh):
        fits = each(lambda y: jaxtr.least_squares(decay, start, (TIMES, y), bounds=(0, 9)))
        np.testing.assert_allclose(fits(sharded(CURVES)), TRUTH)

        # The fitted size is proportional to the data, so its gradient times them gives it back.
        solves = each(lambda y: jaxtr.minimize(misfit, start, (TIMES, y), **QUICK))
        slopes = jax.grad(lambda y: solves(y)[:, 0].sum())(sharded(CURVES))
        np.testing.assert_allclose(np.sum(np.asarray(slopes) * CURVES, 1), TRUTH[:, 0], rtol=1e-6)

        def together(t, y):
            return jaxtr.minimize(lambda p: jax.lax.psum(misfit(p, t, y), "i"), start, **QUICK).x

        shared = jax.jit(jax.shard_map(together, in_specs=P("i"), out_specs=P()))
        np.testing.assert_allclose(shared(t, y), TRUTH[0])

        def smoother(y):
            return jaxtr.minimize(lambda x: jnp.sum((x - y) ** 2) + jnp.diff(x).var(), 0 * y)

        assert each(smoother).eval_shape(sharded(np.ones((2, 250)))).shape == (2, 250)
    print("All checks passed.")


if __name__ == "__main__":
    main()
