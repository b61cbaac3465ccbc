"""Files in and out."""

from jaxsk.io.csv import read_csv, read_sites

__all__ = ["read_csv", "read_sites"]
