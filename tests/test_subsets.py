"""A test that is renamed must not drop out of its subset unnoticed."""

import pathlib

from tests import subsets


def test_every_long_entry_exists():
    for entry in subsets.LONG:
        name, _, test = entry.partition("::")
        text = (pathlib.Path(__file__).parent / name).read_text("utf-8")
        function = test.partition("[")[0].rpartition("::")[2]  # It may be a class's.
        assert f"def {function}" in text, entry


def test_every_entry_exists():
    for entry in (*subsets.QUICK, *subsets.INTERNALS):
        name, _, test = entry.partition("::")
        path = pathlib.Path(__file__).parent / name
        assert path.exists(), entry
        assert not test or f"def {test.partition('[')[0]}(" in path.read_text("utf-8"), entry
