import numpy as np
import pandas as pd
import pytest

from jaxsk.cli import main


@pytest.fixture
def command(tmp_path):
    rng = np.random.default_rng(0)
    x, y = (axis.ravel() for axis in np.mgrid[:12, :12])
    frame = pd.DataFrame({"x": x, "y": y, "a": rng.random(144), "b": rng.random(144) + 100 * x})
    frame.loc[30, "b"] += 10
    frame.assign(flat=1).to_csv(tmp_path / "data.csv", index=False)
    return ["explore", str(tmp_path / "data.csv"), "--x", "x", "--y", "y"]


def test_it_describes_and_draws_each_variable(command, tmp_path, capsys):
    more = ["--value", "a", "b", "--covariates", "x", "--plot", str(tmp_path / "page.pdf")]
    assert main([*command, *more]) == 0
    out, err = capsys.readouterr()
    assert "0 spatial outliers of a" in out and "1 spatial outlier of b" in out
    rows = [line.split() for line in out.splitlines()]
    assert ["1", "1", "1", "1", str(2 * 11 * 12)] in rows  # the nearest neighbours of a grid
    assert ["30", "2", "6"] in [row[:3] for row in rows]
    assert ("empty" in out, "nan" in out, err) == (True, False, "")
    assert (tmp_path / "page.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--value", "flat"], "are equal"),
        (["--value", "a", "--bins", "0"], "at least 1"),
        (["--value", "a", "--plot", "no/such/folder.png"], "no folder"),
    ],
)
def test_bad_input_gets_one_line(command, capsys, more, message):
    assert main([*command, *more]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), message in err) == ("", 1, True)
