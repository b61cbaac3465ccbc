"""The manual's code runs as written, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, data_file

import jaxsk as sk
from benchmarks.pictures import data_files
from jaxsk.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


WITH_CODE = {page.relative_to(ROOT).as_posix(): page for page in PAGES if blocks(page, "python")}


@pytest.mark.parametrize("page", WITH_CODE.values(), ids=WITH_CODE)
def test_python_blocks(page, tmp_path, monkeypatch):
    for name in data_files(page.read_text(encoding="utf-8")):
        (tmp_path / name).symlink_to(data_file(name).resolve())
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")


def test_the_commands_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (block,) = blocks(ROOT / "docs" / "reference" / "command-line.md", "sh")
    assert [main(shlex.split(line)[1:]) for line in block.splitlines()] == [0] * 5
    assert (tmp_path / "predictions.csv").read_text().count("\n") == 401


def test_links():
    for page in PAGES:
        for target in re.findall(
            r"\]\(([\w./-]+\.(?:md|png|ipynb))", page.read_text(encoding="utf-8")
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


# The guide for users of other packages: each of our correlations, with its lengthscale as a
# multiple of GSTools' `len_scale` and of PyKrige's `range`.
TRANSLATIONS = {
    "exponential": (sk.Exponential, 1.0, 1 / 3),
    "gaussian": (sk.SquaredExponential, 2 / np.sqrt(np.pi), 4 / 7),
    "spherical": (sk.Spherical, 1.0, 1.0),
    "matern": (lambda lengthscale: sk.Matern(lengthscale, 1.5), 1 / np.sqrt(1.5), None),
}


@pytest.mark.parametrize("name", TRANSLATIONS)
def test_the_translations_give_the_ordinary_kriging_of_gstools_and_pykrige(name):
    import gstools
    import pykrige

    correlation, of_len_scale, of_range = TRANSLATIONS[name]
    x, y, z = np.random.default_rng(0).uniform(0, 100, (3, 50))
    targets = np.array([[20.0, 50.0], [70.0, 50.0]])
    partial_sill, nugget, their_range, their_angle = 3.0, 1.0, 40.0, 25.0

    def ours(factor):
        latent = sk.Anisotropic(correlation(factor * their_range), angle=90 - their_angle, ratio=2)
        sill = partial_sill + nugget
        model = sk.Gaussian(latent, scale=np.sqrt(sill), nugget=nugget / sill)
        data, sites = sk.Data(z, sk.Sites(x=x, y=y)), sk.Sites(x=targets[0], y=targets[1])
        prediction = sk.predict(model, data, sites, uncertainty="trend")
        return prediction.mean, prediction.variance

    shape = {"nu": 1.5} if name == "matern" else {}
    geometry = {"len_scale": their_range, "anis": 1 / 2, "angles": np.radians(their_angle)}
    covariance = getattr(gstools, name.title())(
        dim=2, var=partial_sill, nugget=nugget, **geometry, **shape
    )
    theirs = gstools.krige.Ordinary(covariance, (x, y), z)(targets)
    np.testing.assert_allclose(ours(of_len_scale), theirs, rtol=1e-8)

    if of_range is not None:
        variogram = {"psill": partial_sill, "range": their_range, "nugget": nugget}
        kriging = pykrige.OrdinaryKriging(
            x, y, z, name, variogram, anisotropy_scaling=2, anisotropy_angle=their_angle
        )
        np.testing.assert_allclose(ours(of_range), kriging.execute("points", *targets), rtol=1e-8)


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
    for name, public in (PUBLIC | {"Field.at": sk.Field.at}).items():
        names = {"sk": sk, "np": np, "jax": jax}
        runner.run(doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, 0))
        plt.close("all")
    assert runner.failures == 0


def test_docstrings_give_an_example_and_every_argument():
    for name, public in PUBLIC.items():
        assert ">>>" in public.__doc__, name
        if inspect.isfunction(public):
            described = public.__doc__.partition("Args:")[2]
            for argument in inspect.signature(public).parameters:
                assert re.search(rf"\b{argument}[:,]", described), f"{name}: {argument}"
