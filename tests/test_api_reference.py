import pathlib
import re

import pytest

import jaxtr
from jaxtr import methods, parts, problems, report

DOCS = pathlib.Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize("module", [jaxtr, methods, parts, problems, report])
def test_every_public_name_is_documented(module):
    page = (DOCS / ("parts.md" if module is parts else "api.md")).read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert set(module.__all__) - words == set()
