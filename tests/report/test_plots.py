import io
import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from jaxtr.report import performance_profile, plot_history, plot_profile

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def headless():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def make_history(shift=0.0):
    return SimpleNamespace(
        value=np.array([8, 8, 2, 1, np.nan]) + shift,
        reference=np.array([9, 8.5, 8.5, 5, 0]) + shift,
        grad_norm=np.array([4, 4, 1, 0, 0.0]),
        radius=np.array([1, 2, 0.5, 1, 0]),
        accepted=np.array([True, False, True, True, False]),
    )


def curves(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_profile_plot_steps_at_each_ratio():
    ax = plot_profile(performance_profile({"a": [1, 3, None, 9], "b": [1] * 4}), max_factor=4)
    assert curves(ax)["a (best 25%, solved 75%)"] == [[1, 0.25], [3, 0.5], [4, 0.5]]


def test_profile_plot_with_nothing_solved_draws_on_the_given_axes():
    _, ax = pyplot.subplots()
    plot_profile(performance_profile({"a": [None]}), ax=ax).figure.savefig(io.BytesIO())
    assert list(curves(ax).values()) == [[[1, 0], [2, 0]]]


def test_profile_plot_refuses_misuse():
    with pytest.raises(TypeError, match="performance_profile"):
        plot_profile({"a": [1, 2]})
    with pytest.raises(ValueError, match="above 1"):
        plot_profile(performance_profile({"a": [1]}), max_factor=1)


def test_history_plot_drops_unused_rows_and_marks_rejections():
    value, gradient, radius = plot_history(SimpleNamespace(history=make_history())).axes
    assert curves(value) == {
        "value": [[1, 8], [2, 8], [3, 2], [4, 1]],
        "reference value": [[1, 9], [2, 8.5], [3, 8.5], [4, 5]],
        "rejected": [[2, 8]],
    }
    assert curves(gradient)["gradient norm"] == [[1, 4], [2, 4], [3, 1], [4, 0]]
    assert curves(radius)["rejected"] == [[2, 2]]


def test_negative_values_are_drawn_above_the_lowest():
    ax = plot_history(make_history(shift=-5)).axes[0]
    assert curves(ax)["value"] == [[1, 7], [2, 7], [3, 1], [4, 0]]
    assert (ax.get_ylabel(), ax.get_yscale()) == ("Value + 4", "log")


def test_single_step_to_an_exact_zero_needs_no_logarithm():
    history = SimpleNamespace(value=[0], reference=[1], grad_norm=[0], radius=[1], accepted=[True])
    figure = plot_history(history)
    figure.savefig(io.BytesIO())
    assert [ax.get_yscale() for ax in figure.axes] == ["linear", "linear", "log"]


def test_history_plot_refuses_misuse():
    with pytest.raises(ValueError, match="history=k"):
        plot_history(SimpleNamespace(history=None))
    with pytest.raises(ValueError, match="empty"):
        plot_history(make_history(shift=np.nan))
    with pytest.raises(TypeError, match="got a list"):
        plot_history([1.0])
    batch = {name: np.stack([column] * 2) for name, column in vars(make_history()).items()}
    with pytest.raises(ValueError, match="one run"):
        plot_history(SimpleNamespace(**batch))


def test_without_matplotlib_only_plotting_fails_and_names_the_extra():
    program = (
        "import sys; sys.modules['matplotlib'] = None; from jaxtr import report; "
        "report.plot_profile(report.performance_profile({'a': [1]}))"
    )
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "jaxtr[plot]" in finished.stderr.splitlines()[-1]
