"""The manual's code runs as written, and its links lead somewhere."""

import doctest
import re
import shlex

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT

import jaxsk as sk
from jaxsk.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")


def test_the_commands_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (block,) = blocks(ROOT / "docs" / "command-line.md", "sh")
    assert [main(shlex.split(line)[1:]) for line in block.splitlines()] == [0] * 5
    assert (tmp_path / "predictions.csv").read_text().count("\n") == 401


def test_links():
    for page in PAGES:
        for target in re.findall(
            r"\]\(([\w./-]+\.(?:md|png|ipynb))", page.read_text(encoding="utf-8")
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_leads_to_every_page_and_notebook():
    text = PAGES[0].read_text(encoding="utf-8")
    for path in [*PAGES[1:], *(ROOT / "notebooks").glob("*.ipynb")]:
        assert f"({path.relative_to(ROOT).as_posix()})" in text


EXAMPLES = [name for name in sk.__all__ if ">>>" in (getattr(sk, name).__doc__ or "")]


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_in_docstrings(name):
    names = {"sk": sk, "np": np, "jax": jax}
    example = doctest.DocTestParser().get_doctest(getattr(sk, name).__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
