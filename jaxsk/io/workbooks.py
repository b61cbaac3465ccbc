"""The sheets of an Excel workbook as CSV text, so that one reader serves both."""

import csv
import datetime
import io
import warnings
import zipfile
from typing import Any

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.files import existing_file
from jaxsk.gis.extra import require
from jaxsk.io.header import find_header
from jaxsk.io.source import Source

WORKBOOKS = (".xlsx", ".xlsm")
_LARGEST = 2**32  # bytes, unpacked


def read_sheet(path: Any, wanted: list[Any], sheet: str | None) -> Source:
    """The named sheet, or else the one that has all the wanted columns."""
    sheets = _read_sheets(path, sheet)
    fitting, refusals = {}, []
    for title, source in sheets.items():
        try:
            find_header(source, wanted, ",")
            fitting[title] = source
        except InputError as refusal:
            refusals.append(refusal)
    if len(fitting) > 1:
        raise InputError(
            f"The sheets {' and '.join(map(repr, fitting))} all have those columns: choose one "
            "with layer=."
        )
    if not fitting:
        raise refusals[0] if refusals else InputError(f"{str(path)!r} has no sheet with cells.")
    return next(iter(fitting.values()))


def _read_sheets(path: Any, sheet: str | None) -> dict[str, Source]:
    file, openpyxl = existing_file(path), require("openpyxl")
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST:
                raise InputError(f"{str(file)!r} is too large once unpacked: save it as CSV.")
        # Its warnings are of styles and extensions, which do not concern the cells.
        with open(file, "rb") as stream, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise unknown_name("sheet", sheet, book.sheetnames)
            chosen = [each for each in book.worksheets if sheet in (None, each.title)]
            texts = {each.title: _as_csv(each) for each in chosen}
    except InputError:
        raise
    except Exception as error:  # zipfile, XML and openpyxl each fail in many ways
        raise InputError(
            f"{str(file)!r} is not a workbook, or is damaged: save it anew."
        ) from error
    return {
        title: Source(f"{str(file)!r}, sheet {title!r}", text.encode(), False)
        for title, text in texts.items()
        if text.strip(',"\n')
    }


def _as_csv(sheet: Any) -> str:
    """One line a row, so that a refusal names the row that the user sees."""
    sheet.reset_dimensions()  # which some programs state wrongly
    rows = [list(map(_as_text, row)) for row in sheet.iter_rows(values_only=True)]
    width, text = max(map(len, rows), default=0), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return "" if cell is None else " ".join(str(cell).splitlines())
