"""Categorical covariates: their levels, and the indicator columns that stand for them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError, warn
from jaxsk.data.arrays import MISSING_TEXT, as_numbers, number_in, split_limit

MOST_LEVELS = 1000
_MISSING = MISSING_TEXT - {"none"}  # which is a usual level, as of a treatment
_STARTS_AS_NUMBER = re.compile(r"[-+−~$€£(]*[.,]?\d")
_FEW = 12  # levels such as "0-10 cm"; more are taken for numbers with a unit, or for dates


class Classes(NamedTuple):
    """The level of each site as its position among `levels`, or −1 where it is missing."""

    codes: Int[np.ndarray, "..."]
    levels: tuple[str, ...]

    @classmethod
    def of(cls, values: Any, name: str, na_values: Any = None) -> Self:
        """From labels or codes. The levels that occur are sorted, unless pandas orders them."""
        if _is_categorical(values):
            column = pd.Categorical(values)
            codes, found = column.codes, column.categories
        else:
            cells = np.ma.filled(values.astype(object), None) if np.ma.isMA(values) else values
            cells = np.array(cells, object) if isinstance(cells, list) else np.asarray(cells)
            codes, found = pd.factorize(cells.ravel())
            codes = codes.reshape(cells.shape)
        if len(found) > MOST_LEVELS and len(np.unique(codes)) > MOST_LEVELS:
            raise InputError(
                f"{name} has {len(found):,} different labels, which are too many for classes: "
                "give numbers, or group them."
            )
        absent = set(map(label_of, as_list(na_values)))
        labels = [label_of(each) for each in found]
        kept = [x for x in dict.fromkeys(labels) if x not in absent and x.lower() not in _MISSING]
        levels = kept if _is_categorical(values) else sorted(kept, key=_sort_key)
        return cls(codes, tuple(labels))._renumbered(levels).without_unused()

    @classmethod
    def from_indicators(cls, columns: Float[np.ndarray, "... k"], levels: tuple[str, ...]) -> Self:
        """The inverse of `fill_indicators`."""
        codes = np.zeros(columns.shape[:-1], np.int16)
        for k, code in enumerate(_indicated(levels)):
            codes[columns[..., k] > 0.5] = code
        codes[np.isnan(columns[..., 0])] = -1
        return cls(codes, levels)

    def fill_indicators(self, columns: Float[np.ndarray, "... k"]) -> None:
        """Writes a column of 0 and 1 for each level but the first, with NaN where it is missing."""
        for k, code in enumerate(_indicated(self.levels)):
            columns[..., k] = np.where(self.codes < 0, np.nan, self.codes == code)

    def without_unused(self, among: Any = ...) -> Self:
        """With only the levels that occur, or that occur at the entries `among`."""
        used = np.unique(self.codes[among])
        return self._renumbered([self.levels[code] for code in used[used >= 0]])

    def led_by(self, levels: Sequence[str]) -> Self:
        """With these levels first, and then any others that occur. Letter case may differ."""
        own = self.without_unused()
        spelt = tuple(_spelling(level, levels) for level in own.levels)
        return own._replace(levels=spelt)._renumbered(list(dict.fromkeys([*levels, *spelt])))

    def _renumbered(self, levels: Sequence[str]) -> Self:
        position = {level: k for k, level in enumerate(levels)}
        new = np.array([*(position.get(level, -1) for level in self.levels), -1], np.int16)
        return type(self)(new[self.codes], tuple(levels))

    def labels(self) -> pd.Categorical:
        """The column of a table."""
        return pd.Categorical.from_codes(self.codes.ravel(), self.levels)

    def numbers(self, name: str) -> Float[np.ndarray, "..."]:
        """The labels as numbers, which they must be."""
        return np.append(as_numbers(self.levels, name), np.nan)[self.codes]


def indicator_names(name: str, levels: tuple[str, ...]) -> list[str]:
    """Such as `soil[clay]`."""
    return [f"{name}[{levels[code]}]" for code in _indicated(levels)]


def _indicated(levels: tuple[str, ...]) -> range:
    """A single level keeps its column, which tells where it is missing."""
    return range(1 if len(levels) > 1 else 0, len(levels))


def label_of(value: Any) -> str:
    """The text of a level. 11, 11.0 and "11" are one."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = " ".join(text.split())
    if re.fullmatch(r"[-+]?\d{1,15}(\.0*)?", text):
        return str(int(float(text)))
    return text


def _sort_key(label: str) -> tuple[float, str, str]:
    number = number_in(label)
    is_number = number is not None and not np.isnan(number)
    return (number if is_number else np.inf), label.casefold(), label  # type: ignore[return-value]


def _spelling(level: str, known: Sequence[str]) -> str:
    alike = [each for each in known if each.casefold() == level.casefold()]
    return alike[0] if len(alike) == 1 else level


def _is_categorical(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def read_covariate(values: Any, name: str, is_declared: bool, na_values: Any = None) -> Any:
    """The `Classes` of a covariate that is categorical, and else its numbers.

    Text is categorical if none of it is a number. A column of numbers with a stray word is refused.
    """
    if isinstance(values, Classes):
        return values
    if not (is_declared or _is_categorical(values)):
        try:
            return as_numbers(values, name, na_values, copy=False)  # the table will be a copy
        except InputError as error:
            if not _holds_text(values):
                raise
            if not _are_words(values, na_values):
                raise InputError(f"{error} If it holds classes, name it in categorical=.") from None
    classes = Classes.of(values, name, na_values)
    if not classes.levels:
        return np.full(classes.codes.shape, np.nan)
    _warn_of_spellings(classes.levels, name)
    return classes


def _holds_text(values: Any) -> bool:
    return any(isinstance(cell, str | bytes) for cell in np.array(values, object).flat)


def _are_words(values: Any, na_values: Any) -> bool:
    labels = set(map(label_of, pd.Series(np.array(values, object).ravel()).dropna()))
    labels -= set(map(label_of, as_list(na_values)))
    words = [label for label in labels if label.lower() not in MISSING_TEXT]
    if any(number_in(split_limit(word)[1].replace(",", ".")) is not None for word in words):
        return False
    return sum(bool(_STARTS_AS_NUMBER.match(word)) for word in words) <= _FEW


def _warn_of_spellings(levels: Sequence[str], name: str) -> None:
    """Warns of levels that differ only in letter case, in width, or by a last full stop."""
    seen: dict[str, str] = {}
    for level in levels:
        other = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)
        if other != level:
            warn(f"{name} has both {other!r} and {level!r}, which count as two classes.")
            return
