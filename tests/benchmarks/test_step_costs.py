import csv

import pytest

from benchmarks import lbfgs_speed
from benchmarks.tabulating import publish

pytestmark = pytest.mark.standard_promotion  # The peers and the models are as users write them.


def test_lbfgs_comparison_publishes_true_counts_and_memory(tmp_path, capsys):
    publish([lbfgs_speed.compare(n=500, evaluations=20, rounds=1)], tmp_path / "speed.csv")
    (row,) = csv.DictReader((tmp_path / "speed.csv").read_text().splitlines())
    assert int(row["jaxtr's evaluations"]) == 20 <= int(row["optax's evaluations"])
    # Both must hold ten pairs, and neither holds them twice.
    assert 20 < float(row["jaxtr's vectors"]) < 45 and 20 < float(row["optax's vectors"]) < 45
    assert "jax " in row["environment"] and row["environment"] in capsys.readouterr().out
