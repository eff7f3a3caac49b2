import pathlib
import re

import pytest

import jaxtr
from jaxtr import methods, parts, problems, report

DOCS = pathlib.Path(__file__).parents[1] / "docs"
MODULES = [jaxtr, methods, parts, problems, report]


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_is_documented(module):
    page = (DOCS / ("parts.md" if module is parts else "api.md")).read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert set(module.__all__) - words == set()


def test_the_site_shows_the_docstring_of_every_public_name():
    """`make lint` builds the site, and fails on an entry that names nothing."""
    pages = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("reference/*.md"))
    public = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    public -= {module.__name__ for module in MODULES}
    assert sorted(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == sorted(public)
