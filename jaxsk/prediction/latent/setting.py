"""A model and its data in the latent field, as prediction and conditional simulation need them."""

import jax
import numpy as np
from jaxtyping import Float

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.data import Data, Sites
from jaxsk.geometry.neighbors import Index
from jaxsk.latent.checks import check_values
from jaxsk.latent.observations import (
    Observed,
    effect_and_exposure,
    goes_through_latent,
    has_intervals,
)
from jaxsk.models import Model
from jaxsk.models.families.gaussian import standard_field
from jaxsk.prediction.kriging.spread import as_neighbors
from jaxsk.prediction.latent.neighborhoods import (
    LatentEntries,
    correlations,
    latent_entries,
    observed_intervals,
)
from jaxsk.prediction.latent.squares import MOST_DF
from jaxsk.prediction.optimal import with_whole_df


def is_predicted_latently(model: Model, data: Data) -> bool:
    return goes_through_latent(model, data) or model.sums_squares


class LatentSetting:
    """A bound model's latent field, and the data in that field.

    Attributes:
        field: The standard field. One that sums squares has a whole `df`.
        df: That number, if the field's own sampler serves, and else `None`.
        intervals: The data in `field` or, for a sum of very many squares, their normal scores.
        is_local: Whether each target needs its own solution, by propagation or by that sampler.
        patterns: The entries of each pattern of gaps, where these are needed.
        notes: What the user should know.
    """

    def __init__(self, model: Model, data: Data) -> None:
        check_values(model, data)
        with own_settings():
            self.field = model.location_rule.dependence
            self.gaussian = standard_field(model)
        self.df: int | None = None
        self.notes: list[str] = []
        if self.field.sums_squares:
            self.field, self.notes = with_whole_df(self.field)
            self.df = int(self.field.df) if self.field.df <= MOST_DF else None
        self.is_squared = self.field.sums_squares and self.df is None
        if self.is_squared:
            self.notes.append(
                f"With df above {MOST_DF}, the field is conditioned as a Gaussian copula."
            )
        self.intervals = observed_intervals(
            model, self.gaussian if self.is_squared else self.field, data
        )
        self.has_intervals = has_intervals(model, data)
        self.is_local = self.has_intervals or self.field.sums_squares
        self.patterns = (
            latent_entries(self.gaussian, data, self.intervals)
            if self.is_local or not model.nugget
            else []
        )

    def nearest_to_zero(self, data: Data) -> Data:
        """The data as latent points, with their covariates. An interval gives its likeliest."""
        points = np.clip(0.0, self.intervals.low, self.intervals.high)
        return evolve(data, values=points.reshape(data.values.shape), censored=None)

    def correlations(
        self, known: LatentEntries, points: np.ndarray, found: Index, targets: np.ndarray
    ) -> np.ndarray:
        """Those of the Gaussian fields, among the `points` that were `found` and the targets."""
        matrix = correlations(known.entries.latent, points, found, targets)
        return matrix**2 if self.is_squared else matrix

    def count_neighbors(self, asked: int | None, default: int) -> int:
        """How many serve a local solution."""
        asked = as_neighbors(asked, kriges=False) or default
        count = min(asked, max(map(len, self.patterns)))
        if count > 256:
            raise InputError(
                f"neighbors={asked:,} would take a long time for counts, zeros, limits or a "
                "chi-square field: a few dozen give nearly the same distribution."
            )
        return count


def pinned_values(
    model: Model, data: Data, setting: LatentSetting, sites: Sites
) -> Float[np.ndarray, "replicates targets"]:
    """The datum where no nugget leaves a target nothing else, and NaN elsewhere."""
    observed = Observed.of(model, data)
    fixed = np.full((data.n_replicates, len(sites)), np.nan)
    wanted = jax.tree.leaves(effect_and_exposure(model, sites, data.n_replicates))
    for known in setting.patterns if len(sites) else ():
        entries, rows = known.entries, known.entries.replicates[:, None]
        hit, entry = entries.at_place(sites.points, 0)
        site = np.empty(len(known) + 1, int)
        site[entries.of_site[:, 0]] = np.arange(len(data.sites))
        z, censored, *theirs = jax.tree.leaves(observed.at((rows, site[entry])))
        target, ends = (
            (rows, np.flatnonzero(hit)),
            (setting.intervals.low[rows, site[entry]], setting.intervals.high[rows, site[entry]]),
        )
        is_own = (
            (censored == 0) & (ends[0] <= known.low[entry].T) & (ends[1] >= known.high[entry].T)
        )
        for ours, other in zip(wanted, theirs, strict=True):
            is_own &= np.isclose(ours[target], other, rtol=1e-12, atol=1e-12)
        fixed[target] = np.where(is_own, z, np.nan)
    return fixed
