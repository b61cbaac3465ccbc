"""Numbers as different countries write them: 1234.5, 1234,5, 1,234.5, 1.234,5 and 1 234,5."""

import re
from collections.abc import Iterable

import pandas as pd

from jaxsk._core.errors import InputError

_OTHER = {".": ",", ",": "."}
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ \u00a0\u202f\u2009'’]\d{3})+(?:[.,]\d*)?")
# With one mark before three digits, 1,234 is either a fraction or a whole number.
_TWO_WAYS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_AMBIGUOUS = re.compile(_TWO_WAYS)
_FRACTION = {
    mark: re.compile(rf"(?!{_TWO_WAYS}$)[-+]?(?:\d+[{mark}]\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?")
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"(?!{_TWO_WAYS}$)[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in _OTHER.items()
}
_NUMBER = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?")
# The true minus sign, and the full-width forms that East Asian keyboards type.
_PLAIN = {ord("−"): "-"} | {ord(c) + 0xFEE0: c for c in "0123456789+-.,"}


def tidy(cell: str) -> str:
    """A cell without outer spaces, and without spaces or apostrophes between its thousands."""
    cell = cell.strip() if cell.isascii() else cell.strip().translate(_PLAIN)
    return re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell


def marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    cells = set(cells)
    return {
        mark
        for mark in _OTHER
        if any(_FRACTION[mark].fullmatch(c) or _GROUPED[mark].fullmatch(c) for c in cells)
    }


def with_points(
    column: pd.Series, name: str, decimal: str | None, file_marks: set[str], delimiter: str
) -> pd.Series:
    """The tidy cells as Python writes numbers. Text that is no number is left as it is.

    Unless `decimal` is given, the column's own cells settle the mark, or else those of the file.
    """
    own = marks_in(column) if decimal is None and file_marks else set()
    marks = {decimal} if decimal else own or file_marks or ({"."} if delimiter != ";" else set())
    if len(own) > 1:
        raise _mixed(column, name)
    mark = next(iter(marks)) if len(marks) == 1 else None
    # A lone 1,234 is a thousand only on good evidence, since a slip would be a thousandfold.
    is_grouped = mark is not None and (
        decimal is not None
        or (delimiter == "," and mark == "." and bool(file_marks))
        or any(map(_GROUPED[mark].fullmatch, column))
    )

    def convert(line: int, cell: str) -> str:
        if _AMBIGUOUS.fullmatch(cell):
            if mark is None or not (mark in cell or is_grouped):
                raise _two_readings(cell, line, name)
        elif mark is None or not _NUMBER.fullmatch(cell):
            return cell
        elif _OTHER[mark] in cell and not _GROUPED[mark].fullmatch(cell):
            raise InputError(
                f"The column {name!r} has {cell[:40]!r} in line {line}, which is not a number "
                f"with the decimal mark {mark!r}: correct it, or pass another decimal=."
            )
        return cell.replace(_OTHER[mark], "").replace(",", ".")

    cells = list(map(convert, column.index.tolist(), column.tolist()))
    return pd.Series(cells, column.index, dtype=object)


def _two_readings(cell: str, line: int, name: str) -> InputError:
    mark = cell[-4]
    return InputError(
        f"The column {name!r} has {cell!r} in line {line}, which is {cell.replace(mark, '.')} "
        f"with decimal={mark!r} and {cell.replace(mark, '')} with decimal={_OTHER[mark]!r}: "
        f"pass one of them."
    )


def _mixed(column: pd.Series, name: str) -> InputError:
    point, comma = (
        next(f"{c[:40]!r} in line {line}" for line, c in column.items() if mark in marks_in([c]))
        for mark in ".,"
    )
    return InputError(
        f"The column {name!r} has both a decimal point ({point}) and a decimal comma ({comma}): "
        f"write all its numbers one way."
    )
