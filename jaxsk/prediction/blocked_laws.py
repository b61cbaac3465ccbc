"""Laws that are too large to hold in full, and are worked out a block of entries at a time."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxsk._backend.batches import batches
from jaxsk.prediction.laws import NormalLaw, Values

_BLOCK = 512  # entries
_ARGUMENTS = 2**17  # at a time

Rows = Float[np.ndarray, "entries n"]


class LawBlock(Protocol):
    """The laws of some entries. Each method takes a row of arguments for each."""

    def moments(self) -> tuple[Values, Values]: ...

    def cdf(self, z: Rows) -> Rows: ...

    def exceedance(self, z: Rows) -> Rows: ...

    def logpdf(self, z: Rows) -> Rows: ...

    def quantile(self, p: Rows) -> Rows: ...

    def crps(self, z: Rows) -> Rows: ...


@dataclasses.dataclass(frozen=True)
class Blocked:
    """`shift` + the laws that `block` gives for flat indices. Those with variance 0 are atoms."""

    block: Callable[[np.ndarray], LawBlock]
    shift: Values
    mean: Values
    variance: Values

    @classmethod
    def of(cls, block: Callable[[np.ndarray], LawBlock], shift: Values, fixed: Values) -> "Blocked":
        """`fixed` holds the values that are certain, and NaN elsewhere."""
        mean, variance = fixed.copy(), np.zeros(fixed.shape)
        for entries in _blocks(np.isnan(fixed)):
            own, variance.flat[entries] = block(entries).moments()
            mean.flat[entries] = own + shift.flat[entries]
        return cls(block, shift, mean, variance)

    def cdf(self, z: Values) -> Values:
        return self._each("cdf", z)

    def exceedance(self, z: Values) -> Values:
        return self._each("exceedance", z)

    def logpdf(self, z: Values) -> Values:
        return self._each("logpdf", z)

    def crps(self, z: Values) -> Values:
        return self._each("crps", z)

    def quantile(self, p: Values) -> Values:
        return self._each("quantile", p)

    def sample(self, generator: np.random.Generator, draws: int) -> Values:
        return self.quantile(generator.uniform(2**-53, 1, (draws, *self.mean.shape)))

    def _each(self, method: str, arguments: Values) -> Values:
        result = np.array(
            getattr(NormalLaw(self.mean, self.variance * 0), method)(arguments), float
        )
        if not result.size:
            return result
        arguments = np.broadcast_to(arguments, result.shape)
        # An argument may also widen an axis of length 1.
        shape = result.shape[result.ndim - self.mean.ndim :]
        owner = np.broadcast_to(np.arange(self.mean.size).reshape(self.mean.shape), shape).ravel()
        rows, results = arguments.reshape(-1, len(owner)), result.reshape(-1, len(owner))
        for columns in _blocks((self.variance.ravel()[owner] > 0) & ~np.isnan(rows).all(axis=0)):
            call = getattr(self.block(owner[columns]), method)
            shift, step = self.shift.flat[owner[columns]], _ARGUMENTS // len(columns)
            before, after = (0.0, shift) if method == "quantile" else (shift, 0.0)
            for some in batches(len(rows), step):
                part = some, columns
                with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                    found = call((rows[part] - before).T).T + after
                results[part] = np.where(np.isnan(rows[part]), np.nan, found)
        return results.reshape(result.shape)


def _blocks(wanted: np.ndarray) -> Iterator[np.ndarray]:
    entries = np.flatnonzero(wanted)
    return (entries[part] for part in batches(len(entries), _BLOCK))
