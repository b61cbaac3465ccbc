import bz2
import gzip
import io
import lzma
import warnings

import numpy as np
import pytest
from helpers import data_file
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxsk._core.errors import InputError, InputWarning
from jaxsk.io import read_csv, read_sites, source

pytestmark = pytest.mark.filterwarnings("error")
HEADER, ROWS = "name,x,y,Höhe\n", "Köln,1.5,-2,1234.5\nb,2.125,0.5,\nc,3,1e-3,7\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return read_csv(file, **{"value": "Höhe", "x": "x", "y": "y"} | options)


DIALECTS = {
    **{e: CLEAN.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    **{m.__name__: m.compress(CLEAN.encode()) for m in (gzip, bz2, lzma)},
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234,5", "1.234,5"),
    "french thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "title": 'Table of x y Höhe\n"Survey, 2020\n\n' + CLEAN,
    "excel hint": "sep=;\n" + GERMAN,
    "empty rows": "\n" + CLEAN.replace("\nb", "\n\n,,,\n  \nb") + ",,,\n\n",
    "only empty cells": CLEAN + ",,,\n",
    "names": ' Name , X,"Y" ,HO\u0308HE \n' + ROWS,
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiter": HEADER + ROWS.replace("\n", ",\n"),
    "comments": "# " + HEADER + "# checked, twice\n" + ROWS,
    "repeated header": CLEAN.replace("\nb", "\n\ufeff" + HEADER + "b"),
    "quoted text": CLEAN.replace("Köln", '"Köln, ""Dom""\nNord"'),
    "code fence": f"```csv\n{CLEAN}```\n",
    "two encodings": HEADER.encode() + ROWS.encode("cp1252"),
    "full-width digits": CLEAN.replace("-2", "－２").replace("0.5", "０．５"),
    "true minus": CLEAN.replace("-2", "−2"),
    **{f"missing {w}": CLEAN.replace(",\n", f",{w}\n") for w in ["NA", "NaN", "#N/A", "null"]},
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_read_like_the_clean_file(dialect):
    data = read(DIALECTS[dialect])
    assert_array_equal(data.values, [1234.5, np.nan, 7])
    assert_array_equal(data.sites.points, [[1.5, -2], [2.125, 0.5], [3, 0.001]])
    assert data.name == "Höhe"


@pytest.mark.parametrize("spoil", [str, lambda t: t.replace("\n", "\n\n")])
@pytest.mark.parametrize("marks", [",.", ";,"])
def test_floats_are_read_exactly(spoil, marks):
    table = (
        np.random.default_rng(0).normal(size=(200, 3)) * 10.0 ** np.arange(-20, 20, 0.2)[:, None]
    )
    text = "x,y,Höhe\n" + "\n".join(",".join(map(repr, row)) for row in table.tolist())
    data = read(spoil(text.translate(str.maketrans(",.", marks))))
    assert_array_equal(data.to_frame(), table)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + CLEAN.replace(",7", ",<0.5"), "'Höhe' has '<0.5' in line 6"),
        ("Title\n" + CLEAN.replace(",7", ",inf"), "'inf' in line 5"),
        (CLEAN.replace(",7", ",1_0"), "'1_0' in line 4"),
        (CLEAN.replace("Höhe", "Höhen"), "no column 'Höhe'. Did you mean 'Höhen'"),
        ("A title\n" + GERMAN.replace("x;y;Höhe", "a;b;c"), "choices are: name, a, b, c"),
        (CLEAN.replace("name", "x"), "fits both"),
        (CLEAN.replace("2.125", "2,125"), "Line 3 has 5 cells"),
        (CLEAN.replace("b,", '"b,'), "Line 3 opens a quote"),
        (CLEAN.replace("b,", '"b,').replace("c,", '"c,'), "Line 3 opens a quote"),
        ("x;y;Höhe\n1;2;1,234\n", r"1\.234 with decimal=',' and 1234 with decimal='\.'"),
        ("x;y;Höhe\n1;2;1.234\n", r"1\.234 with decimal='\.' and 1234 with decimal=','"),
        ("x;y;Höhe\n1;2;1,5\n2;3;1.234\n", "'1.234' in line 3"),
        ("x;y;Höhe\n1;2;1,5\n2;3;2.5\n", "both a decimal point .* and a decimal comma"),
        (HEADER, "no row"),
        (" \n", "empty"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04abc", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (CLEAN.encode("mac-roman"), "pass encoding="),
    ],
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_what_the_file_cannot():
    assert read("x;y;Höhe\n1;2;1,234\n", decimal=",").values == [1.234]
    assert read("x;y;Höhe\n1;2;1,234\n", decimal=".").values == [1234]
    assert read(CLEAN.encode("mac-roman"), encoding="mac-roman").n_observed == 2
    assert read(CLEAN.replace(",", ":"), delimiter=":").n_observed == 2
    assert read(CLEAN.replace(",7", ",<0.5"), na_values=["<0.5", 1234.5]).n_observed == 0
    with pytest.raises(InputError, match=r"'1234\.5' in line 2"):
        read(CLEAN.replace(",", ";"), decimal=",")


def test_rows_that_are_not_whole_are_reported():
    with pytest.warns(InputWarning, match="1 row with fewer cells .* line 5"):
        assert read(CLEAN + "d,4,5").n_missing == 2
    with pytest.warns(InputWarning, match="1 line of text alone, first line 5"):
        assert len(read(CLEAN + "Source: a survey\n").sites) == 3
    with pytest.warns(InputWarning, match="last row, which starts with 'Total'"):
        assert len(read(CLEAN + "Total,6.625,-1.499,1241.5\n").sites) == 3


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "sites.csv"
    with pytest.raises(InputError, match=r"sites\.csv.*No such file"):
        read_sites(path, x="x")
    with pytest.raises(InputError, match="cannot be read"):
        read_sites(tmp_path, x="x")
    path.write_bytes(CLEAN.encode())
    for file in (path, str(path), io.StringIO(CLEAN)):
        assert read_sites(file, x="x", covariates=["Höhe"]).complete.tolist() == [True, False, True]
    assert len(read_sites(io.StringIO(HEADER), x="x", y="y")) == 0


def test_unpacking_has_a_limit(monkeypatch):
    monkeypatch.setattr(source, "_UNPACKED_LIMIT", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        read(gzip.compress(b"0" * 10**6))


def test_real_files():
    modis = read_csv(data_file("modis_lst_heaton.csv.gz"), value="temp", x="lon", y="lat")
    assert modis.n_observed == 148_309
    file = data_file("ozone_us_july2005.csv")
    ozone = read_csv(file, value="ozone", x="x_km", y="y_km", replicate="day")
    assert (ozone.values.shape, ozone.n_missing) == ((31, 800), 815)
    assert ozone.replicate_labels == tuple(range(1, 32))
    file = data_file("global_tmin_tmax_20110705.csv")
    assert read_csv(file, value=["tmax", "tmin"], lon="lon", lat="lat").values[0, 1] == 11


SCRAPS = [*(bytes([b]) for b in b',;.\t\n\r" #-e0\0\xff'), b"inf", b"NA", b"1e999", b"1/2/2003"]


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(DIALECTS)),
    st.lists(
        st.tuples(st.integers(0, 150), st.integers(0, 6), st.sampled_from(SCRAPS)), max_size=4
    ),
    st.sampled_from([None, "name", "y"]),
)
def test_a_damaged_file_gives_data_or_a_refusal(dialect, edits, replicate):
    content = DIALECTS[dialect]
    content = content.encode() if isinstance(content, str) else content
    for start, length, scrap in edits:
        start %= len(content)
        content = content[:start] + scrap + content[start + length :]
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            data = read(content, replicate=replicate)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(data.sites.points).all() and not np.isinf(data.values).any()
