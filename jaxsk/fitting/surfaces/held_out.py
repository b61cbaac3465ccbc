"""Sites that a fit holds out, and how well it predicts them.

The score of a held-out value is its log density given its neighbours: all together where the model
has a Vecchia likelihood, and else one at a time. The density of a pair would instead reward a
surface for following the slow swings of a stationary field.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsk._core.layout import Params
from jaxsk.data import Data
from jaxsk.geometry.neighbors import first_equal
from jaxsk.likelihoods.varying.objective import VaryingObjective

N_FOLDS = 5


class Fold(NamedTuple):
    """The terms to fit, and those that predict the held-out entries of the flat cube."""

    training: VaryingObjective
    validation: VaryingObjective
    is_held: Bool[np.ndarray, " entries"]

    @classmethod
    def of(
        cls, training: VaryingObjective, validation: VaryingObjective, is_held: np.ndarray
    ) -> "Fold":
        return cls(
            training.over(training.blocks.without(is_held)),
            validation.over(validation.blocks.predicting(is_held)),
            is_held,
        )

    @property
    def is_usable(self) -> bool:
        return bool(self.training.blocks.parts and self.validation.blocks.parts)

    def scores(self, params: Params) -> Float[np.ndarray, " held"]:
        """That of each held-out value. One that is impossible or NaN is −∞."""
        found = self.validation.predictive(params, self.is_held)
        return np.where(np.isnan(found), -np.inf, found)


def fold_numbers(data: Data, rng: np.random.Generator) -> np.ndarray:
    """The fold of each entry of the flat cube. A site's replicates and twins stay together."""
    points = data.sites.points
    number = np.empty(len(points), np.int8)
    number[np.lexsort(points.T)] = rng.permutation(len(points)) % N_FOLDS
    first = first_equal(points)
    return np.tile(number if first is None else number[first], data.n_replicates)
