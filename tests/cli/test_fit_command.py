import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import data_file

import jaxsk as sk
from jaxsk.cli import main
from jaxsk.likelihoods.pairwise_objective import PairwiseObjective


@pytest.fixture
def command(tmp_path):
    rng = np.random.default_rng(0)
    x, y, noise = rng.random((3, 300))
    a = np.sin(9 * x) + np.cos(11 * y) + noise
    table = pd.DataFrame({"x": x, "y": y, "a": a, "b": a + rng.normal(size=300)})
    table.to_csv(tmp_path / "f.csv", index=False)
    return ["fit", str(tmp_path / "f.csv"), "--x", "x", "--y", "y"]


def test_table_5_of_the_t_paper(capsys):
    options = (
        "--value tmax --lon lon --lat lat --covariates geomtemp --model student-t "
        "--correlation exponential --cutoff 150 --fix df=4 --fix nugget=0"
    )
    assert main(["fit", str(data_file("australia_tmax_paper.csv")), *options.split()]) == 0
    printed = capsys.readouterr()
    for figure in ("2,206 pairs", "6.65204", "0.994686", "2.75486", "58.5828", "-11761.7775"):
        assert figure in printed.out
    assert printed.err == ""


def test_json_repeats_and_equals_the_saved_fit(command, tmp_path, capsys):
    outputs = []
    for _ in range(2):
        assert main([*command, "--value", "a", "--json", "--save", str(tmp_path / "fit")]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1]
    report, saved = json.loads(outputs[0]), sk.load(tmp_path / "fit")
    assert (report["params"], report["loglik"]) == (saved.params, saved.loglik)
    assert (report["n_pairs"], report["converged"]) == (saved.n_pairs, True)


def test_several_variables_lists_and_settings(command, capsys):
    options = "--value a,b --correlation askey --set power=5 --fix nugget=0.1,0.5 --json"
    assert main([*command, *options.split()]) == 0
    params = json.loads(capsys.readouterr().out)["params"]
    assert params["nugget"] == [0.1, 0.5]
    assert params["cross"] > 0.3


def test_a_fit_that_does_not_converge_has_status_1(command, monkeypatch, capsys):
    evaluate = PairwiseObjective.__call__

    def misleading(self, params):
        found = evaluate(self, params)
        return found._replace(gradient=-found.gradient)

    monkeypatch.setattr(PairwiseObjective, "__call__", misleading)
    assert main([*command, "--value", "a"]) == 1
    printed = capsys.readouterr()
    assert "NOT CONVERGED" in printed.out
    assert printed.err.startswith("jaxsk: warning: The fit did not converge")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--value aa", "Did you mean 'a'"),
        ("--value a --model studnt-t", "Did you mean 'student-t'"),
        ("--value a --fix nuget=0", "Did you mean 'nugget'"),
        ("--value a --fix nugget", "NAME=NUMBER"),
        ("--value a --fix nugget=2", "outside its support"),
        ("--value a --fix scale=1,2", "give one scale"),
        ("--value absent --save nowhere/fit", "no folder"),  # before anything is read or fitted
        ("--value a --correlation askey --set power=1,2", "power"),
        ("--value a --cutoff 1e-9", "nearest neighbour"),
        ("--value a --cutoff wide", "invalid float"),
        ("--value a --cutoff 1 --max-pairs 100", "Nearest"),
        ("", "--value"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, options, cause, capsys):
    assert main([*command, *options.split()]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert cause in printed.err


def test_the_demo_ends_with_a_map(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "map.png")]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert int(re.search(r"(\d+)% better than with no map", words)[1]) > 50
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
