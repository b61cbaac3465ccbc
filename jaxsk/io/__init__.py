"""Files in and out."""

from jaxsk.io.csv import read_csv, read_sites
from jaxsk.io.write import atomic_path, write_csv

__all__ = ["atomic_path", "read_csv", "read_sites", "write_csv"]
