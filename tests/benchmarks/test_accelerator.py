import csv

import numpy as np
import pytest

from benchmarks import accelerator
from tests.studies.shared import as_an_accelerator

pytestmark = pytest.mark.standard_promotion


@pytest.fixture(autouse=True)
def no_repeats(monkeypatch):
    monkeypatch.setattr(accelerator, "_REPEAT_SECONDS", 0)


@pytest.mark.parametrize("options", [[], ["--float64"]], ids=["float32", "float64"])
def test_every_path_is_right(options):
    with as_an_accelerator(2**30) as chosen:
        assert accelerator.main(["--size", "1200", *options]) == 0
    assert len(chosen) == 2


def test_a_wrong_answer_or_an_error_fails_the_command_and_spares_the_rest(monkeypatch, tmp_path):
    def doubled(answer):
        return lambda size: accelerator.Case(lambda x: 2 * x, np.ones(size), np.full(size, answer))

    paths = {"raises": lambda size: 1 / 0, "wrong": doubled(3), "nan": doubled(np.nan)}
    monkeypatch.setattr(accelerator, "PATHS", paths | {"right": doubled(2)})
    assert accelerator.main(["--size", "3", "--table", str(tmp_path / "table.csv")]) == 1
    rows = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert [row["Right"] for row in rows] == ["no", "no", "no", "yes"]
    assert accelerator.main(["--size", "3", "--paths", "right"]) == 0
