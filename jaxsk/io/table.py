"""The named columns of a CSV file, as a frame whose index holds the line numbers.

A clean file goes through pandas' C parser. Any other is read row by row, which also finds the
line at fault.
"""

import csv
import io
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from jaxsk._core.arguments import as_list, counted
from jaxsk._core.errors import InputError, warn
from jaxsk.data.arrays import MISSING_TEXT, split_limit
from jaxsk.data.frames import find_column, folded
from jaxsk.data.times import holds_dates
from jaxsk.gis.vectors import VECTORS, read_vectors
from jaxsk.io.decimals import marks_in, tidy, with_points
from jaxsk.io.header import Header, find_header, split_rows
from jaxsk.io.source import read_source
from jaxsk.io.workbooks import WORKBOOKS, read_sheet

_SAMPLE = 200  # rows in which columns that were not asked for may show the decimal mark
# From version 3.1 pandas rounds every float correctly, and warns if it is asked to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_TOTAL = re.compile(rb'[ "]*(grand total|totals?|sum|mean|average)[ ":]*[,;\t|]', re.IGNORECASE)


def read_table(
    path: Any,
    numbers: list[Any],
    labels: list[Any],
    na_values: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    time: Any = None,
    limits: Sequence[Any] = (),
    covariates: Sequence[Any] = (),
    layer: str | None = None,
) -> pd.DataFrame:
    """Reads the columns named in `numbers` and in `labels`, and calls them by those names.

    The column `time` is read as text if it holds dates, and else as numbers. Those of `numbers`
    that are in `limits` may hold text such as `< 0,5`, which becomes `<0.5`. Those that are in
    `covariates` stay text if they hold words. A file of points for a GIS gives all its columns and
    its geometry; `layer` chooses among its layers, or among the sheets of a workbook.
    """
    labels = labels + as_list(time)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    suffix = suffix_of(path)
    if suffix in VECTORS:
        return read_vectors(path, layer)
    if suffix in WORKBOOKS:
        source, delimiter = read_sheet(path, numbers + labels, layer), ","
    elif layer is not None:
        raise InputError("layer chooses a sheet or a layer, and a CSV file has none: leave it out.")
    else:
        source = read_source(path, encoding)
    header = find_header(source, numbers + labels, delimiter)
    positions = {str(name): find_column(header.names, name) for name in numbers + labels}
    kinds = {positions[str(name)]: str for name in labels}
    types: dict[int, type] = kinds | {positions[str(name)]: float for name in numbers}
    codes = {code.strip() for code in as_list(na_values) if isinstance(code, str)}
    body = _without_total(source.text[header.size :].removesuffix(b"```\n"))  # as in Markdown

    signed = {positions[str(name)] for name in limits}

    def read(types: dict[int, type]) -> pd.DataFrame:
        table = _read_clean(body, header, types, codes, decimal)
        return _read_any(body, header, types, codes, decimal, signed) if table is None else table

    words = _columns_of_words(body, header, {positions[str(name)] for name in covariates}, codes)
    types |= dict.fromkeys(words - {positions[str(n)] for n in numbers if n not in covariates}, str)
    table = read(types)
    k = None if time is None else positions[str(time)]
    if k is not None and types[k] is str and not holds_dates(table[k], na_values):
        table = read(types | {k: float})
    return pd.DataFrame({name: table[k] for name, k in positions.items()}).rename_axis("line")


def suffix_of(path: Any) -> str:
    """The ending of a path in lower case, and nothing for an open file."""
    return os.path.splitext(path)[1].lower() if isinstance(path, str | os.PathLike) else ""


def _columns_of_words(body: bytes, header: Header, columns: set[int], codes: set[str]) -> set[int]:
    """Those whose first cells are all words, so that the quick parser can read them as text."""
    if not columns:
        return set()
    start = body[:65536].decode(errors="ignore").split("\n")[:_SAMPLE][:-1]
    try:
        rows = [row for row in split_rows(start, header.delimiter) if len(row) > max(columns)]
    except csv.Error:
        return set()
    absent = MISSING_TEXT | {code.lower() for code in codes}
    cells = {k: {row[k].strip().lower() for row in rows} - absent for k in columns}
    return {k for k in columns if cells[k] and all(cell[0].isalpha() for cell in cells[k])}


def _without_total(body: bytes) -> bytes:
    """A spreadsheet's closing row of sums would pass for a far site with a huge value."""
    last = body.rfind(b"\n", 0, -1) + 1
    match = _TOTAL.match(body, last)
    if match is None or body.count(match[0]) > 1:
        return body
    warn(f"Left out the last row, which starts with {match[1].decode()!r}.")
    return body[:last]


def _read_clean(
    body: bytes, header: Header, types: dict[int, type], codes: set[str], decimal: str | None
) -> pd.DataFrame | None:
    """The table, or `None` if the file has anything that needs a closer look."""
    mark = decimal or _only_mark(body, header.delimiter)
    rows = body.count(b"\n")
    if not _is_regular(body, header, rows) or mark is None or mark == header.delimiter:
        return None
    if mark == "," and b"." in body:  # pandas would take either mark
        return None
    try:
        table = pd.read_csv(
            io.BytesIO(body),
            sep=header.delimiter,
            header=None,
            usecols=list(types),
            dtype=types,
            decimal=mark,
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan", *codes],
            skipinitialspace=True,
            skip_blank_lines=False,
            **_EXACT,
        )
    except (ValueError, OverflowError):
        return None
    if len(table) != rows or table.isna().all(axis=1).any():
        return None
    return table.set_axis(pd.RangeIndex(header.lines + 1, header.lines + 1 + rows))


def _only_mark(body: bytes, delimiter: str) -> str | None:
    """The decimal mark, if no other can be meant."""
    if delimiter == ",":
        return "."
    present = {mark for mark in ".," if mark.encode() in body}
    if not present or (present == {"."} and delimiter != ";"):
        return "."
    start = body[:65536].decode(errors="ignore").split("\n")[: _SAMPLE + 1][:-1]
    shown = marks_in(tidy(cell.strip('"')) for line in start for cell in line.split(delimiter))
    return present.pop() if len(present) == 1 and shown == present else None


def _is_regular(body: bytes, header: Header, rows: int) -> bool:
    """Whether each line has the header's number of cells, which pandas would not check."""
    if not rows or header.delimiter == " " or body.startswith(b"#") or b"\n#" in body:
        return False
    delimiter = header.delimiter.encode()
    skeleton = body.translate(None, bytes(set(range(256)) - set(delimiter + b'"\n')))
    skeleton = re.sub(b'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
    return skeleton == (delimiter * (len(header.names) - 1) + b"\n") * rows


def _read_any(
    body: bytes,
    header: Header,
    types: dict[int, type],
    codes: set[str],
    decimal: str | None,
    signed: set[int],
) -> pd.DataFrame:
    rows = _rows(body, header)
    start = list(itertools.islice(rows, _SAMPLE))
    lines, cells = [], []
    for line, row in itertools.chain(start, rows):
        lines.append(line)
        cells.append(["" if row[k].strip() in codes else row[k] for k in types])
    table = pd.DataFrame(cells, lines, list(types), dtype=object)
    numbers = [k for k, kind in types.items() if kind is float]
    signs = {}
    for k in signed:
        parts = pd.DataFrame(map(split_limit, table[k].tolist()), lines, [0, 1], dtype=object)
        signs[k], table[k] = parts[0], parts[1]
    for k in numbers:
        table[k] = pd.Series(map(tidy, table[k].tolist()), lines, dtype=object)
    marks = marks_in(table[numbers].to_numpy().ravel().tolist())
    if not marks and header.delimiter != ",":
        marks = marks_in(tidy(cell) for _, row in start for cell in row)
    for k in numbers:
        table[k] = with_points(table[k], header.names[k].strip(), decimal, marks, header.delimiter)
    for k in signed:
        table[k] = signs[k] + table[k]
    return table


def _rows(body: bytes, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The rows of data with their line numbers, each at least as wide as the header."""
    width = max((k for k, name in enumerate(header.names) if name.strip()), default=0) + 1
    names = [folded(name) for name in header.names[:width]]
    lines_by_size: dict[int, list[int]] = {}
    notes = []
    for line, row in _records(body, header):
        if not "".join(row).strip() or _is_comment(row, width):
            continue
        if width > 1 and not "".join(row[1:]).strip() and _is_prose(row[0]):
            notes.append(line)
        elif "".join(row[len(header.names) :]).strip():
            raise _too_wide(line, len(row), header)
        elif folded(row[0]) != names[0] or list(map(folded, row[:width])) != names:
            lines_by_size.setdefault(len(row), []).append(line)
            yield line, row + [""] * (len(header.names) - len(row))
    _check_sizes(lines_by_size, width, header)
    if notes:
        warn(f"Left out {counted(len(notes), 'line')} of text alone, first line {notes[0]}.")


def _check_sizes(lines_by_size: dict[int, list[int]], width: int, header: Header) -> None:
    # An empty last cell is harmless in every row. In a few, a stray delimiter may have shifted it.
    widest = max(lines_by_size, default=0)
    if widest > len(header.names) and any(width <= size < widest for size in lines_by_size):
        raise _too_wide(lines_by_size[widest][0], widest, header)
    short = sorted(line for size, lines in lines_by_size.items() if size < width for line in lines)
    if short and header.delimiter == " ":
        raise InputError(f"Line {short[0]} has too few cells: write NA for a missing value.")
    if short:
        warn(
            f"Found {counted(len(short), 'row')} with fewer cells than the header, first in line "
            f"{short[0]}: the last cells count as missing."
        )


def _too_wide(line: int, size: int, header: Header) -> InputError:
    return InputError(
        f"Line {line} has {size} cells, but the header has {len(header.names)}: remove the extra "
        f"{header.delimiter!r}, or put quotes round the text or number that holds it."
    )


def _records(body: bytes, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Every record with the number of its first line."""
    # An empty line after the end becomes part of a cell only if a quote was left open.
    text = itertools.chain(io.StringIO(body.decode(), newline="\n"), ["\n"])
    reader, line, last = split_rows(text, header.delimiter), header.lines + 1, body.count(b"\n")
    try:
        for row in reader:
            if header.lines + reader.line_num > line and (
                reader.line_num > last or _swallows_rows(row, header)
            ):
                raise csv.Error
            yield line, row
            line = header.lines + reader.line_num + 1
    except csv.Error:
        raise InputError(f"Line {line} opens a quote that is not closed: correct it.") from None


def _swallows_rows(row: list[str], header: Header) -> bool:
    """Whether a cell of several lines holds a row's worth of delimiters, as after a stray quote."""
    enough = max(1, len(header.names) - 1) if header.delimiter != " " else float("inf")
    return any("\n" in cell and cell.count(header.delimiter) >= enough for cell in row)


def _is_comment(row: list[str], width: int) -> bool:
    """A line that starts with "#", unless it is a whole row with an entry such as #12 or #N/A."""
    first = row[0].lstrip()
    return first.startswith("#") and (len(row) < width or first[1:2] in ("", " "))


def _is_prose(cell: str) -> bool:
    return cell.strip().lower() not in MISSING_TEXT and bool(re.match(r"\W*[^\W\d]", cell))
