"""A model that varies by site, in the form that kriging and simulation take."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve, in_units, surfaces_of, with_values
from jaxsk.correlations.located import Located
from jaxsk.correlations.warped import Warped
from jaxsk.data import Data, Sites
from jaxsk.models import Model
from jaxsk.models.local_field import dependence_columns, with_local_correlation
from jaxsk.models.model import with_latent
from jaxsk.models.site_parameters import dependence_surfaces, is_stretched
from jaxsk.surfaces.evaluation import site_values, stationary

BySite = Float[np.ndarray, "#replicates sites 1"]


class StationaryForm:
    """Takes a bound model's surfaces out of its correlation, and out of a field's loc and scale.

    The former become columns of the sites' points. The latter become a shift and a stretch of the
    values. Any other surfaces stay, and act through the latent field.

    Attributes:
        model: What is left.
        is_stretched: Whether the values are `shift + stretch` times those of `model`.
    """

    def __init__(self, model: Model, sites: Sites) -> None:
        self._given, self.model, self.is_stretched = model, model, is_stretched(model)
        self._carried = dependence_surfaces(model)
        if self.is_stretched:
            typical = stationary(model, ("loc", "scale"))
            self.model = with_values(typical, {"loc": np.zeros(()), "beta": None})
        if self._carried:
            self._typical: Any = stationary(model)
            self._units = in_units(self._typical.latent, "distance")
            names = tuple(self._columns(sites[:1], is_target=False))
            with own_settings():
                local = with_local_correlation(self.model, sites.space, self._units)
                self._latent = Located(local.latent, names, self._search(sites, names))
                self.model = with_latent(local, self._latent)

    @staticmethod
    def is_needed(model: Model) -> bool:
        return bool(dependence_surfaces(model)) or is_stretched(model)

    def shift_and_stretch(self, sites: Sites) -> tuple[BySite, BySite]:
        model, ones = self._given, np.ones((1, len(sites), 1))
        if not self.is_stretched:
            return 0 * ones, ones
        found = site_values(model, sites, {"loc", "scale"} & surfaces_of(model).keys())
        loc, scale = (
            found[name][..., None] if name in found else model.params[name]
            for name in ("loc", "scale")
        )
        return loc + model.location_rule.effect(sites), ones * scale / self.model.scale

    def sites(self, sites: Sites, is_target: bool = False) -> Sites:
        """The sites for `model`. A target is never the same observation as a datum."""
        if self.is_stretched and sites.error is not None:
            stretch = self.shift_and_stretch(sites)[1][..., 0]
            if np.ptp(stretch, axis=0).any():
                raise InputError(
                    "Known errors need a scale that is the same in every replicate: give it inputs "
                    "with one value a site."
                )
            sites = evolve(sites, error=sites.error / stretch[0])
        if not self._carried:
            return sites
        columns = self._columns(sites, is_target)
        points, space = self._latent.carry(sites.points, sites.space, columns)
        return evolve(sites, points=points, space=space)

    def data(self, data: Data) -> Data:
        """The data for `model`."""
        shift, stretch = self.shift_and_stretch(data.sites)
        values = ((data.cube - shift) / stretch).reshape(data.values.shape)
        return evolve(data, values=values, sites=self.sites(data.sites))

    def _columns(self, sites: Sites, is_target: bool) -> dict[str, Any]:
        found = site_values(self._given, sites, self._carried)
        values = {name: value[0] for name, value in found.items()}
        columns = dependence_columns(self._given, sites.space, values, self._units)
        if "nugget" in columns:
            columns["identity"] = np.arange(1.0, len(sites) + 1) * (-1 if is_target else 1)
        return columns

    def _search(self, sites: Sites, names: tuple[str, ...]) -> tuple[tuple[float, ...], ...]:
        """Neighbours are near under the typical correlation, or else among the warped points."""
        space, latent = sites.space, self._typical.latent
        if isinstance(latent, Warped):
            is_warp = np.array(["warp" in name for name in names])
            matrix = np.eye(space.n_axes + len(names))[:, space.dim + np.flatnonzero(is_warp)]
        else:
            plain = latent.search_points(np.eye(space.n_axes), space)
            matrix = np.insert(plain, [space.dim] * len(names), 0.0, axis=0)
        return tuple(map(tuple, matrix.tolist()))


def in_stationary_form(model: Model, data: Data) -> tuple[Model, Data]:
    """A bound model and its data in that form, or as they are if they need none."""
    if not StationaryForm.is_needed(model):
        return model, data
    form = StationaryForm(model, data.sites)
    return form.model, form.data(data)
