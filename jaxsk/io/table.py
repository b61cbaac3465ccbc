"""The named columns of a CSV file, as a frame."""

from typing import Any

import pandas as pd

from jaxsk.errors import InputError


def read_table(
    path: Any,
    numbers: list[Any],
    labels: list[Any],
    na_values: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Reads a plain file."""
    options = {"sep": delimiter or ",", "decimal": decimal or ".", "encoding": encoding}
    packing = "gzip" if str(path).endswith(".gz") else None
    try:
        with path if hasattr(path, "read") else open(path, "rb") as file:
            return pd.read_csv(file, float_precision="round_trip", compression=packing, **options)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
