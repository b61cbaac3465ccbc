"""Ordinary and universal kriging: the mean and the covariates' slopes are unknown too.

Simple kriging of the design X leaves d = x − Xᵀλ at a target. With the correction δ of the
coefficients by generalised least squares, and its covariance V, the mean gains dᵀδ and the variance
dᵀVd (Cressie, 1993). The design is kriged beside the values, as further replicates.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve, surfaces_of
from jaxsk._core.progress import Progress
from jaxsk.data import Data, Sites
from jaxsk.models import Model
from jaxsk.models.site_parameters import is_stretched
from jaxsk.prediction.kriging.conditioning_data import ConditioningData
from jaxsk.prediction.kriging.dense import inverse_factor
from jaxsk.prediction.kriging.innovations import Innovations, innovations
from jaxsk.prediction.kriging.moments import mean_and_variance
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.kriging.spread import Everything
from jaxsk.prediction.laws import NormalLaw
from jaxsk.prediction.targets import without_covariates
from jaxsk.surfaces.evaluation import site_values, stationary

_LEAST_LEFT = 1e-3  # of a site's precision, where it alone determines a coefficient


class Design(NamedTuple):
    """A constant and what the model's mean is linear in, centred and scaled as at some sites.

    Where the values are kriged after a stretch is taken out of them, so are these columns.
    """

    model: Model
    centre: Float[np.ndarray, " k"]
    spread: Float[np.ndarray, " k"]

    @classmethod
    def of(cls, model: Model, sites: Sites) -> "Design":
        table = np.concatenate(_regressors(model, sites))
        spread = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)
        return cls(model, table.mean(axis=0), spread)

    def at(self, sites: Sites, replicates: int) -> Float[np.ndarray, "columns replicates sites"]:
        table = (_regressors(self.model, sites) - self.centre) / self.spread
        table = np.broadcast_to(table, (replicates, len(sites), len(self.centre)))
        columns = np.concatenate([np.ones((1, replicates, len(sites))), np.moveaxis(table, -1, 0)])
        if not (is_stretched(self.model) and "scale" in surfaces_of(self.model)):
            return columns
        scale = site_values(self.model, sites, ["scale"])["scale"]
        return columns * (stationary(self.model, ["scale"]).scale / scale)


def _regressors(model: Model, sites: Sites) -> Float[np.ndarray, "#replicates sites k"]:
    """The covariates under `beta`, or the inputs of a `loc` that is `Linear`."""
    surface = surfaces_of(model).get("loc")
    if surface is not None and surface.is_parametric:
        return surface.inputs(sites)
    if not model.location_rule.uses_covariates:
        return np.zeros((1, len(sites), 0))
    return sites.covariates if sites.covariates.ndim == 3 else sites.covariates[None]


class UniversalKriging:
    """Predicts as `Kriging` does, with one trend for all the replicates.

    Args:
        model, data, neighbors, n_targets, noise: As for `Kriging`, with one variable.
        design: What the trend is linear in.

    Attributes:
        simple: The kriging of the residuals, and then of each column of the design.
        correction: δ.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        neighbors: int | None,
        n_targets: int,
        noise: bool,
        design: Design,
    ) -> None:
        if model.is_multivariate:
            raise InputError(
                "uncertainty='trend' takes one variable: give it the result of godambe instead."
            )
        self._rule, self._data, self._design = model.location_rule, data, design
        self._mean, variance = map(float, mean_and_variance(model))
        self._sd = np.sqrt(variance)
        residuals = self._rule.residuals(data.cube, self._rule.effect(data.sites))[..., 0]
        columns = self._mean + self._sd * design.at(data.sites, data.n_replicates) + 0 * residuals
        values = np.concatenate([residuals[None], columns]).reshape(-1, len(data.sites))
        sites = evolve(without_covariates(data.sites), exposure=None)
        stacked = evolve(data, values=values, sites=sites, variables=None, replicate_labels=None)
        self.simple = Kriging(self._rule.without_covariates(), stacked, neighbors, n_targets, noise)
        self.neighbors = self.simple.neighbors
        products = sum(self._products(known) for known in filter(len, self.simple.observations))
        self._covariance = np.linalg.pinv(np.asarray(products)[1:, 1:], 1e-12, hermitian=True)
        self.correction = self._covariance @ np.asarray(products)[0, 1:]

    @property
    def notes(self) -> list[str]:
        return self.simple.notes

    def at(self, sites: Sites, bar: Progress) -> NormalLaw:
        """The distribution of a new observation at each site."""
        simple, shift, added = self.parts(sites, bar)
        return self._shaped(simple.mean + shift, simple.variance + added)

    def drop_one(self, bar: Progress) -> NormalLaw:
        """That of each observation given those at other sites, which alone give the trend too."""
        simple, shift, added = self.parts(None, bar)
        z, is_free = self._data.cube[..., 0], simple.variance > 0
        leverage = added / np.where(is_free, simple.variance, np.inf)
        left = np.maximum(1 - leverage, _LEAST_LEFT)
        mean = simple.mean + shift
        return self._shaped(mean - np.nan_to_num(z - mean) * (1 / left - 1), simple.variance / left)

    def parts(self, sites: Sites | None, bar: Progress) -> tuple[NormalLaw, np.ndarray, np.ndarray]:
        """Simple kriging, dᵀδ and dᵀVd, at these sites or else for dropping each in turn."""
        found = self.simple.drop_one(bar) if sites is None else self.simple.at(sites, bar)
        sites, count = self._data.sites if sites is None else sites, self._data.n_replicates
        shape = 2 + len(self._design.centre), count, len(sites)
        means, variance = found.mean.reshape(shape), found.variance[:count]
        left = self._sd * self._design.at(sites, count) - (means[1:] - self._mean)
        left = np.where((variance == 0) & (np.abs(left) < 1e-9 * self._sd), 0.0, left)
        mean = self._rule.values(means[0], self._rule.effect(sites)[..., 0])
        added = np.einsum("arn,ab,brn->rn", left, self._covariance, left)
        return (
            NormalLaw(mean, variance),
            np.tensordot(self.correction, left, 1),
            np.maximum(added, 0),
        )

    def innovations(self, known: ConditioningData) -> Innovations:
        """Those about the corrected trend, of one pattern of `simple.observations`."""
        values, variance = innovations(self.simple.moments, known)
        columns = values.reshape(len(known), 1 + len(self.correction), -1)
        return Innovations(
            np.einsum("nar,a->nr", columns, np.append(1, -self.correction)), variance
        )

    def _products(self, known: ConditioningData) -> Float[np.ndarray, "columns columns"]:
        """AᵀK⁻¹A, for the residuals and the design side by side in A."""
        moments, shape = self.simple.moments, (len(known), 2 + len(self._design.centre), -1)
        if isinstance(self.neighbors, Everything):
            weights = self.simple.solution(known).weights.reshape(shape)
            products = np.einsum("nar,nbr->ab", known.values.reshape(shape), weights)
            return (products + products.T) / 2
        if self.neighbors is None:
            whitened = inverse_factor(moments, known) @ known.values
        else:
            whitened = innovations(moments, known).values
        columns = whitened.reshape(shape)
        return np.einsum("nar,nbr->ab", columns, columns)

    def _shaped(self, mean: np.ndarray, variance: np.ndarray) -> NormalLaw:
        shape = self._data.shape_at(mean.shape[1])
        return NormalLaw(mean.reshape(shape), variance.reshape(shape))
