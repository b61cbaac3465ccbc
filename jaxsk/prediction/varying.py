"""Predicts a model that varies by site, through its `StationaryForm`."""

import dataclasses
from typing import Any

import numpy as np

from jaxsk._core.progress import Progress
from jaxsk.data import Data, Sites
from jaxsk.latent.stationary_form import StationaryForm
from jaxsk.prediction.laws import Law, NormalLaw, Values


@dataclasses.dataclass(frozen=True)
class Stretched:
    """`shift` + `stretch` times each of some distributions."""

    law: Law
    shift: Values
    stretch: Values

    @property
    def mean(self) -> Values:
        return self.shift + self.stretch * self.law.mean

    @property
    def variance(self) -> Values:
        return self.stretch**2 * self.law.variance

    def cdf(self, z: Values) -> Values:
        return self.law.cdf(self._standard(z))

    def exceedance(self, z: Values) -> Values:
        return self.law.exceedance(self._standard(z))

    def logpdf(self, z: Values) -> Values:
        return self.law.logpdf(self._standard(z)) - np.log(self.stretch)

    def quantile(self, p: Values) -> Values:
        return self.shift + self.stretch * self.law.quantile(p)

    def crps(self, z: Values) -> Values:
        return self.stretch * self.law.crps(self._standard(z))

    def sample(self, generator: np.random.Generator, draws: int) -> Values:
        return self.shift + self.stretch * self.law.sample(generator, draws)

    def _standard(self, z: Values) -> Values:
        return (z - self.shift) / self.stretch


class VaryingPredictor:
    """Has an `inner` predictor of the form's model do the work. Other attributes are that one's."""

    def __init__(self, form: StationaryForm, data: Data, inner: Any) -> None:
        self._form, self._data, self.inner = form, data, inner
        self._stretch: Values = np.ones(())

    def at(self, sites: Sites, bar: Progress) -> Law:
        """The distribution of a new observation at each site."""
        return self._restored(self.inner.at(self._form.sites(sites, is_target=True), bar), sites)

    def drop_one(self, bar: Progress) -> Law:
        """The distribution of each observation, given those at all other sites."""
        return self._restored(self.inner.drop_one(bar), self._data.sites)

    @property
    def mc_error(self) -> Values | None:
        return None if self.inner.mc_error is None else self._stretch * self.inner.mc_error

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("inner"), name)

    def _restored(self, law: Law, sites: Sites) -> Law:
        if not self._form.is_stretched:
            return law
        shape = self._data.n_replicates, len(sites), 1
        shift, self._stretch = (
            np.broadcast_to(each, shape).reshape(law.mean.shape)
            for each in self._form.shift_and_stretch(sites)
        )
        whole = Stretched(law, shift, self._stretch)
        return NormalLaw(whole.mean, whole.variance) if type(law) is NormalLaw else whole
