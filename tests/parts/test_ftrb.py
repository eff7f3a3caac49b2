"""FTRB's iterates against a plain NumPy transcription, on runs that reach every branch."""

import collections

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import jaxtr
from tests.helpers import rosenbrock
from tests.parts import formulas

ITERATIONS = 12


def valley_and_wells(x, valley, wells):
    return valley * rosenbrock(x) + wells * jnp.sum(x**4 / 4 - x**2 / 2)


class Transcription:
    def __init__(self, x, valley, wells):
        self.f = lambda x: valley * rosen(x) + wells * np.sum(x**4 / 4 - x**2 / 2)
        self.g = lambda x: valley * rosen_der(x) + wells * (x**3 - x)
        self.x, self.values, self.branches = x, [self.f(x)], collections.Counter()
        self.etas, self.factor, self.filter = [0.15, 0.075], 1.0, []
        self.theta, self.pairs = 1.0, []

    def iterate(self):
        x, k = self.x, len(self.values) - 1
        f, g = self.f(x), self.g(x)
        convex = f + self.etas[k] * (max(self.values[-11:]) - f)
        level = convex + 0.5 ** (k + 1) * max(convex, 0)
        d = self.trust_region_step(g, level)
        self.x = self.tentative_point(x, d, level)
        if self.x is None:
            self.branches["line search"] += 1
            while self.f(x + d) > level + 1e-4 * g @ d:
                d = d / 2
            self.x = x + d
        self.learn(self.x - x, self.g(self.x) - g, np.linalg.norm(g))
        self.values.append(self.f(self.x))
        self.etas.append(np.mean(self.etas[-2:]))

    def trust_region_step(self, g, level):
        matrix = formulas.bfgs(self.theta * np.eye(len(g)), self.pairs[-5:])
        radius = min(self.factor * np.linalg.norm(g) / np.linalg.norm(matrix, 2), 100)
        while True:
            d, _, _ = formulas.steihaug(matrix, g, radius)
            ratio = (level - self.f(self.x + d)) / -formulas.model_value(matrix, g, d)
            if ratio >= 0.1:
                break
            self.branches["rejection"] += 1
            radius *= 0.2
        self.factor = min(self.factor * (0.2 if ratio < 0.25 else 5 if ratio > 0.75 else 1), 1e6)
        return d

    def tentative_point(self, x, d, level):
        previous, z, farthest = x, x + d, 0.0
        for i in range(5):
            farthest = max(farthest, np.linalg.norm(z - x))
            by_filter = self.f(z) <= self.values[0] and self.filter_takes(self.g(z))
            if by_filter or self.f(z) <= level - 1e-4 * farthest:
                self.branches["filter" if by_filter else "decrease test"] += 1
                self.branches["Barzilai-Borwein point"] += i > 0
                return z
            s, y = z - previous, self.g(z) - self.g(previous)
            alpha = s @ y / (y @ y) if s @ y > 0 else np.linalg.norm(s) / np.linalg.norm(self.g(z))
            previous, z = z, z - np.clip(alpha, 1e-6, 1e6) * self.g(z)
        return None

    def filter_takes(self, g):
        def padded(g, tau):
            return np.abs(g) + tau * np.linalg.norm(g) / len(g) ** 0.5

        if not all(np.any(padded(g, 0.5) <= padded(h, 0.1)) for h in self.filter):
            return False
        self.filter = [h for h in self.filter if np.any(padded(g, 0.1) > padded(h, 0.1))] + [g]
        return True

    def learn(self, s, y, grad_norm):
        y, formula = formulas.modified_y(s, y, grad_norm)
        self.branches[formula] += 1
        if formula == "convex pair":
            self.theta, self.pairs = s @ y / (s @ s), []
        self.pairs.append((s, y))


def has_iterated_enough(state):
    return state.nit >= ITERATIONS


def test_ftrb_follows_the_transcription_through_every_branch():
    rng, branches = np.random.default_rng(0), collections.Counter()
    for weights in [(1.0, 0.0), (1e-2, 1.0), (0.1, 30.0), (1e-6, 0.0), (1e-7, 1e-5)]:
        for x0 in rng.uniform(-1, 1, (4, 4)) * np.array([[0.05], [0.3], [1], [2]]):
            truth = Transcription(x0, *weights)
            for _ in range(ITERATIONS):
                truth.iterate()
            branches += truth.branches
            result = jaxtr.minimize(
                valley_and_wells,
                x0,
                tuple(map(np.float64, weights)),
                method="ftrb",
                stop=has_iterated_enough,
                history=200,
            )
            values = np.asarray(result.history.value)[np.asarray(result.history.accepted)]
            assert_allclose(values, truth.values[1:], rtol=1e-6)
            assert_allclose(result.x, truth.x, atol=1e-6)
    assert set(branches) == {
        "rejection",
        "filter",
        "decrease test",
        "Barzilai-Borwein point",
        "line search",
        "convex pair",
        "printed y*",
        "second y*",
    }
