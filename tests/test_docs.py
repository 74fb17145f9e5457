"""The examples of the manual and the docstrings run, and the public names are the documented ones."""

import doctest
import inspect
import re
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcop as jc

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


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


def test_the_reference_lists_every_public_name_and_nothing_else_leaks():
    listed = re.findall(r"(?m)^\| `jc\.(\w+)`", (ROOT / "docs/reference.md").read_text())
    assert sorted(listed) == jc.__all__ == dir(jc)
    manual = "".join(page.read_text() for page in PAGES)
    assert set(re.findall(r"\bjc\.(?!__|name\b)(\w+)", manual)) == set(listed)


@pytest.mark.filterwarnings("ignore:The levels of mood")
@pytest.mark.parametrize("name", jc.__all__)
def test_a_docstring_gives_the_arguments_the_result_and_a_true_example(name, tmp_path, monkeypatch):
    public = getattr(jc, name)
    text = inspect.getdoc(public)
    if not inspect.isclass(public) or "Args:" in text:
        signature = inspect.signature(public)
        assert re.findall(r"(?m)^    \**(\w+): ", text) == list(signature.parameters)
    if not inspect.isclass(public) and name not in ("compute_on", "register_family"):
        assert "Returns:" in text

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"jc": jc, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert attempted and not failed


def test_experiments_and_notebooks_use_public_names_only():
    sources = [*ROOT.glob("experiments/**/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    assert sources and not [
        path for path in sources if re.search(r"(from|import) jaxcop\.", path.read_text())
    ]
