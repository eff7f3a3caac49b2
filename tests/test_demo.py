"""The demo's three jobs, each against an outside answer."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from jaxtr import demo, problems


def test_the_digits_fit_has_scikit_learns_coefficients(capsys):
    images, labels = demo._digits()
    with threadpool_limits(1):  # Idle BLAS threads spin when other tests hold the cores.
        truth = LogisticRegression(solver="newton-cg", tol=1e-12).fit(images, labels)
    result = demo._fit_digits(images, labels)
    assert result.success
    assert_allclose(result.x["weights"].T, truth.coef_, rtol=0, atol=1e-4)
    # A shift of all ten biases changes nothing, so compare them about their means.
    assert np.ptp(np.asarray(result.x["bias"]) - truth.intercept_) <= 1e-4

    demo._show_digits(result, images, labels)
    assert f"accuracy {truth.score(images, labels):.1%}" in capsys.readouterr().out


def test_the_cluster_relaxes_to_the_icosahedron(capsys):
    results = demo._relax_clusters()
    distances = pdist(np.asarray(results.x)[np.nanargmin(results.fun)])
    assert_allclose(4 * np.sum(distances**-12 - distances**-6), -44.326801, rtol=0, atol=1e-6)
    assert np.sum(distances < 1.3) == 12 + 30  # Its spokes and its edges.

    demo._show_clusters(results)
    assert "Lowest energy -44.326801" in capsys.readouterr().out


def test_the_table_shows_four_methods_at_the_minimum(capsys):
    demo._show_papers(100)
    rows = re.findall(r"(\w+) +converged +\d+ +\d+ +(\S+)", capsys.readouterr().out)
    assert [name for name, _ in rows] == ["nmtrn", "atrn", "ftrb", "nntr"]
    minimum = problems.get(demo._PROBLEM, 100).minimum
    assert_allclose([float(value) for _, value in rows], minimum, atol=1e-6)


def test_without_scikit_learn_the_demo_says_what_to_install(monkeypatch):
    monkeypatch.setattr(demo.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match="pip install scikit-learn"):
        demo._main()
