"""The figures that docs/recipes.md shows are right, by other libraries or by closed forms.

`test_docs.py` checks that the recipes print them. Here only the lines that make their data run.
"""

import pathlib
import re
import types

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn import gaussian_process, linear_model

PAGE = (pathlib.Path(__file__).parents[1] / "docs/recipes.md").read_text("utf-8")


def recipe(title):
    """The recipe's data, and the numbers with a decimal point in its output."""
    section = PAGE.partition(f"## {title}")[2]
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", section, re.DOTALL).groups()
    lines = code.partition("\ndef ")[0].splitlines()
    names = {"np": np}
    exec("\n".join(line for line in lines if "import " not in line), names)
    return types.SimpleNamespace(**names), np.array(re.findall(r"-?\d+\.\d*", shown), float)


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
