"""Files as people really have them: the same fit as the clean file, a warning, or a refusal."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from jaxsk.cli import main

N = 120
PLANE, GLOBE = "--x east --y north", "--lon east --lat north"
ONE = f"--value zinc {PLANE} --covariates height"
TWO = f"--value zinc lead {GLOBE} --covariates height --replicate day"


def survey():
    """Two variables at the same sites on two days."""
    rng = np.random.default_rng(0)
    x, y, height = rng.random((3, N))
    root = np.linalg.cholesky(
        0.8 * np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 0.2) + 0.2 * np.eye(N)
    )
    g, h = (rng.normal(size=(2, 2, N)) @ root.T).reshape(2, -1)
    sites = pd.DataFrame({"east": 20 * x - 10, "north": 20 * y, "height": height})
    table = pd.concat([sites.assign(day=f"2011-07-{day}") for day in (13, 14)], ignore_index=True)
    return table.assign(zinc=1 + 2 * table.height + g, lead=0.6 * g + 0.8 * h)


TABLES = {ONE: survey()[:N], TWO: survey()}


def put(table, column, *cells):
    """The table with these cells at the top of a column. They start in line 2 of its file."""
    return table.assign(**{column: [*cells, *table[column][len(cells) :]]})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command on a table, a text or bytes, which it finds in `f.csv`."""
    monkeypatch.chdir(tmp_path)

    def run(command, content):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "f.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        status, printed = main(command.split()), capsys.readouterr()
        return status, printed.out, printed.err.splitlines()

    return run


def fitted(run, options, content):
    status, out, lines = run(f"fit f.csv {options} --json --save fit", content)
    assert status == 0, lines
    return json.loads(out), lines


def assert_same(ours, theirs):
    assert ours["n_pairs"] == theirs["n_pairs"]
    for name, value in theirs["params"].items():
        np.testing.assert_allclose(ours["params"][name], value, rtol=1e-5, err_msg=name)


SAVED_AS = {
    "byte-order mark": lambda t: t.to_csv(index=False).encode("utf-8-sig"),
    "UTF-16 and tabs": lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
    "code page": lambda t: t.assign(Straße="Köln").to_csv(index=False).encode("cp1252"),
    "decimal commas": lambda t: t.to_csv(sep=";", decimal=",", lineterminator="\r\n"),
    "title and empty rows": lambda t: "Soil, 2011\n\n" + t.to_csv().replace("\n7,", "\n,,\n\n7,"),
    "names": lambda t: t.rename(columns=lambda name: f" {name.upper()} "),
    "dates": lambda t: put(t, "day", "13/07/2011", "13 July 2011", "2011-07-13T00:00"),
}


@pytest.mark.parametrize("options", TABLES, ids=["one", "two"])
def test_every_way_to_save_gives_the_same_fit(run, options):
    table = TABLES[options]
    clean = fitted(run, options, table)
    for name, saved_as in SAVED_AS.items():
        assert fitted(run, options, saved_as(table)) == clean, name


@pytest.mark.parametrize(
    ("column", "cells", "extra", "warning"),
    [
        ("zinc", ["", "NA", "NaN"], "", None),
        ("zinc", [-9999, "<0.5", 9999.9], "--na-values -9999 <0.5 9999.9", None),
        ("north", ["", "NA", "NaN"], "", "Left out 3 rows"),
        ("height", ["", "NA", -9999], "--na-values -9999", "Left out 3 rows"),
    ],
)
def test_a_gap_is_as_if_the_row_were_absent(run, column, cells, extra, warning):
    report, lines = fitted(run, f"{ONE} {extra}", put(TABLES[ONE], column, *cells))
    assert [warning in line for line in lines] == [True] * bool(warning)
    assert_same(report, fitted(run, ONE, TABLES[ONE][3:])[0])


def test_the_summary_counts_the_gaps_of_one_variable(run):
    assert "3 missing" in run(f"fit f.csv {TWO}", put(TABLES[TWO], "lead", "", "NA", "NaN"))[1]


def again(table, **changes):
    return pd.concat([table, table[:3].assign(**changes)])


@pytest.mark.parametrize(
    ("options", "change", "warning"),
    [
        (ONE, again, "duplicate rows"),
        (ONE, lambda t: again(t, zinc=0.0), "duplicate rows"),
        (TWO, lambda t: again(t, zinc=0.0), "duplicate rows"),
        (ONE, lambda t: again(t, east=t.east + 1e-9), "duplicate rows"),
        (ONE, lambda t: again(t, east=t.east + 1e-9, zinc=0.0), None),
        (ONE, lambda t: put(t, "zinc", -9999), "'zinc' has 1 value of -9999"),
        (ONE, lambda t: put(t, "height", 9999.9), "'height' has 1 value of 9999.9"),
        (ONE, lambda t: put(t, "east", -9999), "'east' has 1 value of -9999"),
        (TWO, lambda t: put(t, "north", 90, -90), None),
    ],
)
def test_what_is_fitted_can_be_predicted_and_validated(run, options, change, warning):
    table = change(TABLES[options])
    _, lines = fitted(run, options, table)
    assert [warning in line for line in lines] == [True] * bool(warning)
    status, out, lines = run("predict fit --at f.csv", table)
    predicted = pd.read_csv(io.StringIO(out))
    assert (status, lines) == (0, []) and predicted.notna().all(axis=None)
    assert (predicted.filter(like="variance") >= 0).all(axis=None)
    status, out, _ = run("validate fit --json", table)
    assert status == 0 and np.min(json.loads(out)["rmse"]) > 0


@pytest.mark.parametrize("likelihood", ["full", "vecchia"])
def test_a_joint_likelihood_warns_once_of_duplicates(run, likelihood):
    options, table = f"{ONE} --likelihood {likelihood}", TABLES[ONE]
    for repeated in (again(table, zinc=0.0), again(table)):
        report, lines = fitted(run, options, repeated)
        assert ["duplicate rows" in line for line in lines] == [True]
    assert_same(report, fitted(run, options, put(again(table)[::-1], "zinc", *["NA"] * 3))[0])


def test_variables_in_the_other_order_and_in_far_apart_units(run):
    table = TABLES[TWO]
    clean, _ = fitted(run, TWO, table)
    scaled = table.assign(zinc=table.zinc * 1e-8, lead=table.lead * 1e8, east=table.east % 360)
    report, _ = fitted(run, TWO.replace("zinc lead", "lead zinc"), scaled)
    report["params"] = {name: np.flip(value) for name, value in report["params"].items()}
    for name in ("loc", "beta", "scale"):
        report["params"][name] = report["params"][name] / [1e-8, 1e8]
    assert_same(report, clean)


@pytest.mark.parametrize(
    ("options", "change", "note"),
    [
        (ONE, lambda t: t.assign(zinc=np.random.default_rng(1).normal(size=N)), "not identified"),
        (ONE, lambda t: t.assign(zinc=t.zinc.clip(lower=2)), "values of 'zinc' equal 2"),
        (f"{TWO} --fix cross=0.5", lambda t: t.assign(lead=32 + 1.8 * t.zinc), "linear function"),
    ],
)
def test_data_that_do_not_suit_the_model_get_a_note(run, options, change, note):
    report, _ = fitted(run, options, change(TABLES[options.partition(" --fix")[0]]))
    assert note in " ".join(report["notes"])


def assert_refused(outcome, *causes):
    status, out, lines = outcome
    assert (status, out, len(lines)) == (2, "", 1), outcome
    assert all(cause in lines[0] for cause in causes), lines


FITTING = ["fit", "validate", "compare --models gaussian --seed 0"]


@pytest.mark.parametrize("command", [*FITTING, "explore"])
@pytest.mark.parametrize(
    ("options", "change", "causes"),
    [
        (ONE, lambda t: put(t, "zinc", 1, "inf"), ["'zinc'", "'inf'", "line 3"]),
        (TWO, lambda t: put(t, "lead", 1, "<0.5"), ["'lead'", "'<0.5'", "line 3"]),
        (ONE, lambda t: put(t, "east", "12°E"), ["'east'", "'12°E'", "line 2"]),
        (TWO, lambda t: t.assign(lead=3), ["'lead' are equal"]),
        (TWO, lambda t: t.assign(lead=np.nan), ["'lead' has no observation"]),
        (ONE, lambda t: t[:1], ["fewer observations"]),
        (ONE, lambda t: t.assign(height=3), ["'height' is constant"]),
        (ONE, lambda t: t.assign(east=1, north=1), ["place"]),
        (TWO, lambda t: t.assign(north=t.north + 100), ["line 2", "swapped", "projected"]),
        (ONE, lambda t: t.rename(columns={"zinc": "zink"}), ["Did you mean 'zink'"]),
        (TWO, lambda t: put(t.assign(day="01/07/2011"), "day", "2011-07-01"), ["01-07", "07-01"]),
        (ONE, lambda t: "east;north;height;zinc\n1;2;3;1,234\n", ["1.234", "1234"]),
    ],
)
def test_every_command_refuses_a_bad_file(run, command, options, change, causes):
    command = command if options == ONE else command.replace("gaussian", "multivariate-gaussian")
    assert_refused(run(f"{command} f.csv {options}", change(TABLES[options])), *causes)


@pytest.mark.parametrize("command", FITTING)
@pytest.mark.parametrize(
    ("extra", "causes"),
    [
        ("--covariates feet", ["'height' and 'feet' are collinear"]),
        ("--cutoff 0.001", ["nearest neighbour", "km"]),
        ("--cutoff 5000 --max-pairs 1000", ["above the limit", "Nearest"]),
        ("--fix nuget=0", ["Did you mean 'nugget'"]),
        ("--correlation matren", ["Did you mean 'matern'"]),
    ],
)
def test_every_command_refuses_a_bad_request(run, command, extra, causes):
    table = TABLES[ONE].assign(feet=lambda t: t.height / 0.3048)
    assert_refused(run(f"{command} f.csv {ONE.replace(PLANE, GLOBE)} {extra}", table), *causes)


def test_awkward_targets(run):
    table = TABLES[ONE]
    fitted(run, ONE, table)
    command = "predict fit --at f.csv"
    whole = pd.read_csv(io.StringIO(run(command, table)[1]))
    for rows in ([5, 3, 3, 0], [7], []):
        status, out, lines = run(command, table.iloc[rows])
        some = pd.read_csv(io.StringIO(out)).astype(float)
        assert (status, lines) == (0, [])
        pd.testing.assert_frame_equal(some, whole.iloc[rows].reset_index(drop=True))
    assert "missing-value code" in run(command, put(table[:1], "height", -9999))[2][0]
    assert_refused(run(command, put(table, "height", 1, "NA")), "'height' is missing")
    assert_refused(run(command, table.drop(columns="height")), "no column 'height'")
    assert_refused(run(f"{command} --lon east --lat north", table), "no axis")


def test_labels_that_look_like_formulas_stay_text(run):
    fitted(run, TWO, TABLES[TWO].assign(day=np.repeat(["=1+1", "@home"], N)))
    predicted = pd.read_csv(io.StringIO(run("predict fit --at f.csv", TABLES[ONE])[1]))
    assert set(predicted.replicate) == {"'=1+1", "'@home"}
    assert predicted.select_dtypes(float).min(axis=None) < 0


@pytest.mark.parametrize("command", ["predict cut --at f.csv", "validate cut", "compare fit cut"])
def test_a_saved_fit_that_is_cut_short_is_refused(run, command, tmp_path):
    fitted(run, ONE, TABLES[ONE])
    (tmp_path / "cut").write_bytes((tmp_path / "fit").read_bytes()[:-40])
    assert_refused(run(command, TABLES[ONE]), "'cut'", "cut short")


def test_an_error_names_the_options_of_the_command(tmp_path, capsys):
    (tmp_path / "lab.csv").write_text("x,lead\n0,<0.5\n1,1.2\n")
    assert main(["explore", str(tmp_path / "lab.csv"), "--value", "lead", "--x", "x"]) == 2
    assert "censored= is --censored and na_values= is --na-values" in capsys.readouterr().err
