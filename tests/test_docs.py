"""The examples of the README and the manual run, and the public names are the documented ones."""

import re
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxcop as jc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    plt.close("all")
    for text in blocks(page, "toml"):
        assert jc.Study(**tomllib.loads(text)).count > 0
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_documented_and_nothing_else_leaks():
    manual = "".join(page.read_text() for page in PAGES)
    assert set(re.findall(r"\bjc\.(?!__)(\w+)", manual)) == set(jc.__all__) == set(dir(jc))


def test_experiments_and_notebooks_use_public_names_only():
    sources = [*ROOT.glob("experiments/**/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    assert sources and not [
        path for path in sources if re.search(r"(from|import) jaxcop\.", path.read_text())
    ]
