import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsk as sk
from jaxsk.cli import main


def table(capsys, words):
    assert main(["simulate", *words.split()]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_a_file_of_sites_gives_the_librarys_draw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"east": [0, 1, 3], "height": [5, 2, 4]}).to_csv("sites.csv", index=False)
    words = "simulate --at sites.csv --x east --covariates height --model student-t --set df=5"
    assert main(f"{words} --set beta=2 --seed 3 --draws 2 --out out.csv".split()) == 0
    data = sk.read_csv("out.csv", value="value", x="east", replicate="replicate")
    model = sk.StudentT(sk.Exponential(), df=5, beta=[2])
    sites = sk.Sites(x=[0, 1, 3], covariates={"height": [5, 2, 4]})
    expected = sk.simulate(model, sites, key=jax.random.key(3), draws=2)
    np.testing.assert_allclose(data.values, expected.values)


def test_grid(capsys):
    frame = table(capsys, "--grid 3 2 --box -1 1 0 5 --value a b --set cross=0.5")
    assert list(frame) == ["x", "y", "a", "b"]
    assert frame.x.tolist() == [-1, 0, 1] * 2 and frame.y.tolist() == [0, 0, 0, 5, 5, 5]
    assert table(capsys, "--grid 4 1 --sphere").lon.tolist() == [-180, -90, 0, 90]


def test_random_points_follow_the_seed_and_cover_the_sphere_evenly(capsys):
    first, again, other = (table(capsys, f"--random 400 --sphere --seed {n}") for n in (1, 1, 2))
    assert first.equals(again) and not (first == other).any(axis=None)
    assert (first.lat.abs() < 30).mean() == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--at --grid --random"),
        ("--grid 0 3", "number of points"),
        ("--grid 2 2 2 2", "one to three axes"),
        ("--grid 5 --box 0 1 0 1", "each of the 2 axes"),
        ("--grid 9999999 9999999", "memory"),
        ("--random 5 --box 1 0", "lower one first"),
        ("--random 5 --sphere --box 0 10 0 100", "latitudes"),
        ("--random 5 --x east", "--at FILE"),
        ("--random 5 --seed -1", "--seed"),
        ("--random 5 --model student-t --set df=4.5", "whole"),
        ("--at sites.csv --sphere", "leave them out"),
    ],
)
def test_refusals(capsys, words, message):
    assert main(["simulate", *words.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1
