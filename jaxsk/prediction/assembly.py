"""One prediction from those of its parts, with NaN at the targets that got none."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsk._core.arguments import counted
from jaxsk.data import Sites
from jaxsk.prediction.laws import Law, NormalLaw, Values
from jaxsk.prediction.prediction import Prediction


def assemble(
    parts: Iterable[tuple[slice, Prediction]], sites: Sites, wanted: Bool[np.ndarray, " sites"]
) -> Prediction:
    """The prediction at all the sites, from that at the wanted ones of each run of rows."""
    parts = iter(parts)
    first_rows, first = next(parts)
    if len(first.sites) == len(sites):
        return dataclasses.replace(first, sites=sites)
    law = Assembled(first.mean.shape, wanted, has_variables=first.variables is not None)
    error = None if first.mc_error is None else np.full(law.mean.shape, np.nan)
    notes: list[str] = []
    for rows, part in itertools.chain([(first_rows, first)], parts):
        law.add(rows, part.law)
        notes += part.notes
        if error is not None:
            error[law.index(rows)] = part.mc_error
    if not wanted.all():
        empty = counted(int(np.sum(~wanted)), "cell")
        notes.append(f"NaN stands in {empty}, under the mask or with no covariate.")
    return dataclasses.replace(
        first, law=law, sites=sites, mc_error=error, notes=tuple(dict.fromkeys(notes))
    )


class Assembled:
    """A `Law` that asks the law of each part for its own targets."""

    def __init__(
        self, shape: tuple[int, ...], wanted: Bool[np.ndarray, " sites"], has_variables: bool
    ) -> None:
        self._wanted, self._axis = wanted, -2 if has_variables else -1
        whole = list(shape)
        whole[self._axis] = len(wanted)
        self.mean, self.variance = np.full(whole, np.nan), np.full(whole, np.nan)
        self._parts: list[tuple[slice, Law | None]] = []

    def index(self, rows: slice) -> tuple[Any, ...]:
        """Of the wanted targets among these rows, in an array shaped like `mean`."""
        wanted = self._wanted[rows]
        targets = rows if wanted.all() else rows.start + np.flatnonzero(wanted)
        return (..., targets) if self._axis == -1 else (..., targets, slice(None))

    def add(self, rows: slice, law: Law) -> None:
        """A Gaussian law is not kept, since its moments are all there is to it."""
        index = self.index(rows)
        self.mean[index], self.variance[index] = law.mean, law.variance
        self._parts.append((rows, None if type(law) is NormalLaw else law))

    def cdf(self, z: Values) -> Values:
        return self._forward("cdf", z)

    def exceedance(self, z: Values) -> Values:
        return self._forward("exceedance", z)

    def logpdf(self, z: Values) -> Values:
        return self._forward("logpdf", z)

    def quantile(self, p: Values) -> Values:
        return self._forward("quantile", p)

    def crps(self, z: Values) -> Values:
        return self._forward("crps", z)

    def sample(self, generator: np.random.Generator, draws: int) -> Values:
        return self._gather((draws, *self.mean.shape), lambda law, _: law.sample(generator, draws))

    def _forward(self, method: str, argument: Values) -> Values:
        argument = np.asarray(argument)
        varies = argument.ndim >= -self._axis and argument.shape[self._axis] > 1
        shape = np.broadcast_shapes(argument.shape, self.mean.shape)
        return self._gather(
            shape, lambda law, index: getattr(law, method)(argument[index] if varies else argument)
        )

    def _gather(self, shape: tuple[int, ...], ask: Callable[[Law, Any], Values]) -> Values:
        result = np.full(shape, np.nan)
        for rows, law in self._parts:
            index = self.index(rows)
            result[index] = ask(law or NormalLaw(self.mean[index], self.variance[index]), index)
        return result
