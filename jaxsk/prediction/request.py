"""What a prediction is asked to count, beside the data."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsk.data import Data, Sites
from jaxsk.models import Model
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.kriging.universal import Design, UniversalKriging

# From the targets, or `None` for the data's own sites in turn, and the variances of their normal
# scores, to how much wider the distributions are near their middle and far out.
Widening: TypeAlias = Callable[[Sites | None, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Request(NamedTuple):
    """The choices that only a Gaussian field, its transforms and linear kriging offer.

    Attributes:
        noise: Whether the targets have a nugget, and any measurement error.
        trend: Whether the mean and the covariates' slopes count as unknown.
        widening: A calibration of the spread.
        design: What the trend is linear in, once that is known.
    """

    noise: bool = True
    trend: bool = False
    widening: Widening | None = None
    design: Design | None = None

    def kriging(
        self, model: Model, data: Data, neighbors: int | None, n_targets: int
    ) -> Kriging | UniversalKriging:
        if self.design is not None:
            return UniversalKriging(model, data, neighbors, n_targets, self.noise, self.design)
        return Kriging(model, data, neighbors, n_targets, self.noise)


PLAIN = Request()
