"""Starting values for a model with surfaces: those of its stationary twin, as flat surfaces."""

from collections.abc import Collection

import numpy as np

from jaxsk._core.layout import Params
from jaxsk._core.modules import evolve, surfaces_of, with_values
from jaxsk.data import Data
from jaxsk.data.covariates import CovariateTable
from jaxsk.fitting.initial_guesses import InitialGuesses
from jaxsk.models import Model
from jaxsk.pairs import Pairs
from jaxsk.surfaces.evaluation import stationary


class SurfaceGuesses:
    """Offers what `InitialGuesses` does. A `Linear` loc starts from least squares, as `beta` does.

    The model is that of a `Problem`, whose `Linear` surfaces are centred.
    """

    def __init__(self, model: Model, data: Data, pairs: Pairs, fixed: Collection[str]) -> None:
        self._surfaces, twin = surfaces_of(model), stationary(model)
        loc = self._surfaces.get("loc")
        self._has_trend = loc is not None and loc.is_parametric and "loc" not in fixed
        if loc is not None and self._has_trend:
            inputs = loc.inputs(data.sites) - loc.extent.centre
            names = tuple(column.label for column in loc.columns)
            table = CovariateTable(names, inputs if len(inputs) > 1 else inputs[0])
            data = evolve(data, sites=data.sites.with_table(table))
            twin = with_values(twin, {"beta": np.zeros(len(names))})
        self._twin = InitialGuesses(twin, data, pairs, fixed)
        self.magnitudes = self._twin.magnitudes
        if any(surface.gives_points for surface in self._surfaces.values()):
            # A warp may take the points to much smaller units.
            self.magnitudes = self.magnitudes._replace(shortest=1e-6 * self.magnitudes.shortest)

    def margins(self) -> list[Params]:
        return list(map(self._with_surfaces, self._twin.margins()))

    def other_margins(self) -> list[Params]:
        return list(map(self._with_surfaces, self._twin.other_margins()))

    def dependences(self) -> list[Params]:
        return list(map(self._with_surfaces, self._twin.dependences()))

    def stationary(self) -> list[str]:
        return [name for name in self._twin.stationary() if name not in self._surfaces]

    def _with_surfaces(self, guess: Params) -> Params:
        found = dict(guess)
        for name, surface in self._surfaces.items():
            if name in guess and not surface.gives_points:
                found[name] = surface.flat(np.squeeze(guess[name]))
        if self._has_trend:
            slopes = found.pop("beta", None)
            if slopes is not None and "loc" in found:
                found["loc"][1:] = slopes
        return found
