"""Tables that are safe in a spreadsheet."""

import re
import sys
from typing import Any

import numpy as np
import pandas as pd

from jaxsk._core.files import atomic_path

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE_NUMBER = re.compile(r"\s*-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)


def write_csv(frame: pd.DataFrame, path: Any = None) -> None:
    """Writes a table without its index, to standard output if `path` is `None`.

    Floats read back exactly, and a missing value is an empty cell. Text that a spreadsheet would
    take for a formula gets a leading apostrophe. A name that ends in `.gz` compresses the file,
    and `.tsv` puts tabs between the cells.
    """
    table = pd.DataFrame({k: _safe_column(frame.iloc[:, k].array) for k in range(frame.shape[1])})
    table.columns = pd.Index([_safe_cell(name) for name in frame.columns])
    if path is None:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with atomic_path(path) as temporary:
        delimiter = "\t" if ".tsv" in map(str.lower, temporary.suffixes) else ","
        table.to_csv(temporary, sep=delimiter, index=False, lineterminator="\n", encoding="utf-8")


def _safe_column(column: Any) -> Any:
    if column.dtype.kind in "biufM":
        return column
    return pd.Series(column, dtype=object).map(_safe_cell, na_action="ignore")


def _safe_cell(cell: Any) -> str:
    text = repr(float(cell)) if isinstance(cell, float | np.floating) else str(cell)
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    # Some versions of Python leave a lone carriage return unquoted, which would start a new row.
    return re.sub(r"\r\n?", "\n", text)
