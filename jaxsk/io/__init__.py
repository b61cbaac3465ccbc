"""Files in and out."""

from jaxsk._core.files import atomic_path
from jaxsk.io.csv import read_csv, read_sites
from jaxsk.io.saved import load, save
from jaxsk.io.write import write_csv

__all__ = ["atomic_path", "load", "read_csv", "read_sites", "save", "write_csv"]
