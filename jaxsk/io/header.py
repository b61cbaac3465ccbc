"""Finds a table's header and its delimiter, from the names that the caller asks for."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from jaxsk._core.errors import InputError
from jaxsk.data.frames import find_column, folded
from jaxsk.io.source import Source

_DELIMITERS = ",;\t|"
_MOST_LINES = 500  # above the header


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    lines: int  # up to and with the header's own
    size: int  # of those lines, in bytes


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A reader of rows. A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_header(source: Source, wanted: list[Any], delimiter: str | None) -> Header:
    """The first line with every wanted name. Failing that, the nearest miss is refused."""
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    is_single = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii()
    if delimiter is not None and (not is_single or delimiter in '"\n\r\0'):
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    lines = [line.decode() for line in itertools.islice(io.BytesIO(source.text), _MOST_LINES)]
    keys = set(map(folded, wanted))
    best, best_score = Header([], ",", 0, 0), (-1, False, 0)
    # Spaces come last, or a title that mentions the columns would pass for the header.
    for delimiters in [delimiter] if delimiter else [_DELIMITERS, " "]:
        for header in _candidates(lines, delimiters):
            found = len(keys.intersection(map(folded, header.names)))
            if found == len(keys):
                return header
            is_split = len(header.names) > 1
            score = (found * is_split, is_split and header.delimiter != " ", len(header.names))
            if score > best_score and (header.delimiter != " " or not best_score[1]):
                best, best_score = header, score
    try:
        for name in wanted:
            find_column(best.names, name)
    except InputError as error:
        guess = " It was read as Windows-1252: if that is wrong, pass encoding=."
        raise InputError(f"{source.name}: {error}{guess * source.encoding_guessed}") from None
    return best


def _candidates(lines: list[str], delimiters: str) -> Iterator[Header]:
    size = 0
    for start, line in enumerate(lines):
        for delimiter in delimiters:
            # A quoted name may run over a few lines, and NumPy starts its header with "# ".
            own = [line.removeprefix("# "), *lines[start + 1 : start + 20]]
            reader = split_rows(own, delimiter)
            try:
                names: list[str] = next(reader, [])
            except csv.Error:
                continue
            if names:
                names[0] = names[0].removeprefix("#") or names[0]
            end = start + reader.line_num
            yield Header(names, delimiter, end, size + len("".join(lines[start:end]).encode()))
        size += len(line.encode())
