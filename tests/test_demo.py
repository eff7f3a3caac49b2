"""The demo's three jobs, each against an outside answer."""

import re

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.spatial.distance import pdist

from jaxtr import demo, problems


def test_the_fit_prints_scipys_estimates_and_errors(capsys):
    def rate(concentration, top, half):
        return top * concentration / (half + concentration)

    truth, covariance = curve_fit(rate, demo._CONCENTRATIONS, demo._RATES, [200, 0.1])
    demo._show_fit()
    printed = capsys.readouterr().out
    shown = np.array(re.findall(r"= (\S+) \+- (\S+)", printed), float)
    assert "Converged." in printed
    assert_allclose(shown[:, 0], truth, rtol=5e-4)
    assert_allclose(shown[:, 1], np.sqrt(np.diag(covariance)), rtol=0.01)


def test_the_cluster_relaxes_to_the_icosahedron(capsys):
    distances = pdist(np.asarray(demo._show_study().best.x))
    assert_allclose(4 * np.sum(distances**-12 - distances**-6), -44.326801, rtol=0, atol=1e-6)
    assert np.sum(distances < 1.3) == 12 + 30  # Its spokes and its edges.
    assert "-44.326801 from" in capsys.readouterr().out


def test_the_table_shows_four_methods_at_the_minimum(capsys):
    demo._show_papers(dict.fromkeys(demo._VARIABLES, 100))
    rows = re.findall(r"(\w+) +100 +converged +\d+ +\d+ +(\S+)", capsys.readouterr().out)
    assert [name for name, _ in rows] == ["nmtrn", "atrn", "ftrb", "nntr"]
    minimum = problems.get(demo._PROBLEM, 100).minimum
    assert_allclose([float(value) for _, value in rows], minimum, atol=1e-6)
