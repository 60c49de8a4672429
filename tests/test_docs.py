"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import mlquad as mq
from manual import api, outputs

ROOT = Path(__file__).parents[1]
MODULES = [module.name for module in pkgutil.walk_packages(mq.__path__, "mlquad.")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "name", [name for name in MODULES if ">>>" in Path(importlib.util.find_spec(name).origin).read_text()]
)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(name), extraglobs={"mq": mq, "np": np})
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_page_examples(page, tmp_path, monkeypatch, two_threads):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in outputs.EXAMPLE.finditer(page.read_text()):
        printed, figures = outputs.run(example["code"], namespace)
        shown = bool(example["printed"]), example["figures"].count("![")
        assert (bool(printed), len(figures)) == shown, "run python -m manual.outputs"
    assert "mq" in namespace, "a page's examples must run from its own imports"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_page_has_every_public_name_and_method():
    page = api.page()
    assert [name for name in mq.__all__ if f"## {name}\n" not in page] == []
    assert all(
        f"**`{name}`**" in page for name in ("fit", "wtp", "elasticities", "lr_test", "posterior_mean")
    )
