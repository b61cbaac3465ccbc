import csv
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsk import InputError, read_csv
from jaxsk.io import atomic_path, write_csv


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyError), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyError
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_permissions_are_the_usual_ones_or_those_of_the_old_file(tmp_path):
    plain, path, link = tmp_path / "plain", tmp_path / "a.txt", tmp_path / "link.txt"
    plain.touch()
    with atomic_path(path) as temporary:
        temporary.write_text("first")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_path(link) as temporary:
        temporary.write_text("second")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("second", 0o640)
    assert link.is_symlink()


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_csv(pd.DataFrame({"a": [1]}), tmp_path / "pipe")
    assert os.read(reader, 100) == b"a\n1\n"
    os.close(reader)


@pytest.mark.parametrize(
    ("name", "message"),
    [("none/a.csv", "no folder"), (".", "is a folder"), ("new/", "is a folder"), ("a" * 300, "")],
)
def test_a_bad_path_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message or "cannot be written"):
        write_csv(pd.DataFrame({"a": [1]}), f"{tmp_path}/{name}")
    assert not list(tmp_path.iterdir())


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_floats_read_back_exactly(tmp_path, numbers):
    write_csv(pd.DataFrame({"a": numbers}), tmp_path / "a.csv")
    assert list(map(float, (tmp_path / "a.csv").read_text().split()[1:])) == numbers


def test_labels_stay_text_and_numbers_stay_numbers(capsys):
    labels = ["=1+1", "+44", "-a", "@b", " =c", "-1.5e3", "-1+2", "a\r=b", None, -2.5]
    frame = pd.DataFrame({"=name": labels, "value": -np.arange(1.0, 11)}, index=[0] * 10)
    write_csv(frame.assign(kind=pd.Categorical(["@a"] * 10)))
    header, *rows = csv.reader(capsys.readouterr().out.splitlines(keepends=True))
    assert header == ["'=name", "value", "kind"]
    expected = ["'=1+1", "'+44", "'-a", "'@b", "' =c", "-1.5e3", "'-1+2", "a\n=b", "", "-2.5"]
    assert rows == [[label, str(-1.0 - k), "'@a"] for k, label in enumerate(expected)]


def test_a_compressed_table_reads_back(tmp_path):
    write_csv(pd.DataFrame({"x": [0, 1, 2], "v": [0.1, np.nan, -3]}), tmp_path / "a.csv.gz")
    assert (tmp_path / "a.csv.gz").read_bytes().startswith(b"\x1f\x8b")
    values = read_csv(tmp_path / "a.csv.gz", value="v", x="x").values
    np.testing.assert_array_equal(values, [0.1, np.nan, -3])
