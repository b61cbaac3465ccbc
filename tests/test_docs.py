"""The manual's code runs as written, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT

import jaxsk as sk
from jaxsk.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sk, sk.likelihoods, sk.margins, sk.plots, sk.special)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    """They are one test, so that they share compiled code."""
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for name, public in PUBLIC.items():
        names = {"sk": sk, "np": np, "jax": jax}
        runner.run(doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, 0))
        plt.close("all")
    assert runner.failures == 0


def test_docstrings_give_an_example_and_every_argument():
    for name, public in PUBLIC.items():
        if public.__module__.startswith("jaxsk.bayes.partitioned"):
            continue
        assert ">>>" in public.__doc__, name
        if inspect.isfunction(public):
            described = public.__doc__.partition("Args:")[2]
            for argument in inspect.signature(public).parameters:
                assert re.search(rf"\b{argument}[:,]", described), f"{name}: {argument}"
