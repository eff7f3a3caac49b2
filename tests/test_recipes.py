"""The figures that the recipes show are right, by other libraries or by closed forms.

`test_docs.py` checks that the recipes print them. Here only the lines that make their data run.
"""

import pathlib
import re
import types

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn import gaussian_process, linear_model

DOCS = pathlib.Path(__file__).parents[1] / "docs"
PAGES = "".join((DOCS / name).read_text("utf-8") for name in ("recipes.md", "inference.md"))


def recipe(title):
    """The recipe's data, and the numbers with a decimal point in its output."""
    lines = f"\n{blocks(title)[0]}".partition("\ndef ")[0].splitlines()
    names = {"np": np}
    exec("\n".join(line for line in lines if not re.match("import |from |jax", line)), names)
    return types.SimpleNamespace(**names), figures(title)


def figures(title):
    return np.array(re.findall(r"-?\d+\.\d*", blocks(title)[1]), float)


def blocks(title):
    """The first code after the heading, and its output."""
    section = PAGES.partition(f"# {title}")[2]
    return re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", section, re.DOTALL).groups()


def test_maximum_likelihood():
    data, shown = recipe("Maximum likelihood")
    fit = sm.GLM(data.events, sm.add_constant(data.dose), sm.families.Poisson()).fit()
    assert_allclose(shown, np.column_stack([fit.params, fit.bse]).ravel(), atol=5e-4)


def test_map_estimate():
    data, shown = recipe("A NumPyro MAP")

    def slopes(p):
        mean, spread = p
        misses = data.heights - mean
        return [
            misses.sum() / spread**2 - (mean - 170) / 100,
            (misses @ misses) / spread**3 - misses.size / spread - spread / 100,
        ]

    assert_allclose(shown, optimize.fsolve(slopes, [170, 7]), atol=5e-3)


def test_differential_equation():
    data, shown = recipe("Fitting a differential equation")

    def size(t, rate, capacity):
        return capacity / (1 + (capacity / 2 - 1) * np.exp(-rate * t))

    assert_allclose(shown, optimize.curve_fit(size, data.days, data.observed, [1, 40])[0], 6e-4)


def test_gaussian_process():
    data, shown = recipe("Hyperparameters of a Gaussian")
    kernel = 1.0 * gaussian_process.kernels.RBF() + gaussian_process.kernels.WhiteKernel()
    fit = gaussian_process.GaussianProcessRegressor(kernel).fit(data.inputs[:, None], data.outputs)
    assert_allclose(shown, np.exp(fit.kernel_.theta * [0.5, 1, 0.5]), atol=6e-4)


def test_lasso():
    data, shown = recipe("A lasso")
    fit = linear_model.Lasso(0.3, fit_intercept=False, tol=1e-10).fit(data.features, data.targets)
    assert_allclose(shown, fit.coef_, atol=5e-4)


def test_tuned_penalty():
    data, shown = recipe("Tuning a hyperparameter")

    def validation_loss(penalty):
        ridge = linear_model.Ridge(40 * penalty, fit_intercept=False)
        weights = ridge.fit(data.rows[:40], data.values[:40]).coef_
        return np.mean((data.rows[40:] @ weights - data.values[40:]) ** 2)

    best = optimize.minimize_scalar(validation_loss, bounds=(0.01, 10))
    assert_allclose(shown, [best.x, best.fun], atol=5e-4)


def test_predictive_control():
    # After k pushes, push j has added 0.2 to the speed and 0.04 (k - 1 - j) to the position.
    lags = np.subtract.outer(np.arange(15), np.arange(15))
    matrix = np.vstack([0.04 * np.tril(lags), 0.2 * np.tri(15), 0.1**0.5 * np.eye(15)])
    position, speed, pushes = 4.0, 0.0, []
    for _ in range(25):
        coasting = [position + 0.2 * speed * np.arange(1, 16), np.full(15, speed), np.zeros(15)]
        push = optimize.lsq_linear(matrix, -np.concatenate(coasting), (-1, 1), "bvls").x[0]
        position, speed, pushes = position + 0.2 * speed, speed + 0.2 * push, [*pushes, push]
    assert_allclose(figures("Model-predictive"), [*pushes[::5], position, speed], atol=5e-4)


@pytest.mark.filterwarnings("ignore:.*close to the specified lower bound")
def test_padded_data_give_the_search_without_padding():
    data, shown = recipe("Data that grow")
    kernel, tried = gaussian_process.kernels.RBF(1.0, (0.5, 2)), data.tried[:4]
    for _ in range(6):
        process = gaussian_process.GaussianProcessRegressor(kernel, alpha=1e-3)
        process.fit(tried[:, None], np.sin(2 * tried) + 0.2 * (tried - 3) ** 2)
        mean, spread = process.predict(data.grid[:, None], return_std=True)
        tried = np.append(tried, data.grid[np.argmin(mean - 2 * spread)])
    assert_allclose(shown, [*tried[4:], process.kernel_.length_scale], atol=5e-4)


@pytest.fixture(scope="module")
def patients():
    return recipe("Recipes for inference")[0]


def poisson_regression(patients, **options):
    design = sm.add_constant(patients.dose)
    return sm.GLM(patients.events, design, sm.families.Poisson()).fit(**options)


def test_sandwich_and_clustered_errors(patients):
    fits = [
        poisson_regression(patients),
        poisson_regression(patients, cov_type="HC0"),
        poisson_regression(patients, cov_type="cluster", cov_kwds={"groups": patients.clinic}),
    ]
    assert_allclose(figures("Recipes for inference"), fits[0].params, atol=5e-4)
    assert_allclose(figures("Sandwich"), np.ravel([fit.bse for fit in fits]), atol=5e-5)


def test_profile_interval(patients):
    best = poisson_regression(patients)

    def excess(slope):
        ones, offset = np.ones_like(patients.dose), slope * patients.dose
        held = sm.GLM(patients.events, ones, sm.families.Poisson(), offset=offset).fit()
        return held.deviance - best.deviance - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(excess, best.params[1], far) for far in (0, 2)]
    assert_allclose(figures("A profile-likelihood"), ends, atol=5e-5)


@pytest.mark.parametrize(("points", "tolerance"), [(1, 5e-4), (20, 2e-3)])
def test_mixed_model(patients, points, tolerance):
    """By adaptive Gauss-Hermite quadrature, which with one point is Laplace's approximation."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    counts = np.bincount(patients.clinic, patients.events)[:, None]

    def marginal(p):
        log_rates, spread = p[0] + p[1] * patients.dose, p[2]
        rates = np.bincount(patients.clinic, np.exp(log_rates))[:, None]
        most = counts * spread**2
        modes = most - special.lambertw(rates * spread**2 * np.exp(most)).real
        widths = (rates * np.exp(modes) + spread**-2) ** -0.5
        effects = modes + widths * nodes
        logs = counts * effects - rates * np.exp(effects) + stats.norm.logpdf(effects, 0, spread)
        integrals = special.logsumexp(logs + nodes**2 / 2, axis=1, b=widths * weights)
        return -patients.events @ log_rates - integrals.sum()

    best = optimize.minimize(marginal, [0.5, 0.8, 0.5], jac="3-point", bounds=[(0.1, 1)] * 3, tol=0)
    assert_allclose(figures("A mixed model"), best.x, atol=tolerance)


def test_the_bootstrap_drops_just_the_separated_resamples():
    data, shown = recipe("A bootstrap")
    slopes = []
    for exposure, died in zip(
        data.exposure[data.resamples], data.died[data.resamples], strict=True
    ):
        if exposure[died].min() < exposure[~died].max():
            slopes.append(sm.Logit(died, sm.add_constant(exposure)).fit(disp=False).params[1])
    assert blocks("A bootstrap")[1].startswith(f"{len(slopes)} of 200 ")
    assert_allclose(shown, np.quantile(slopes, [0.25, 0.5, 0.75]), atol=5e-4)
