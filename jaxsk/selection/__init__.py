"""Chooses a model for a map from the data alone."""

from jaxsk.selection.auto import auto
from jaxsk.selection.result import AutoResult

__all__ = ["AutoResult", "auto"]
