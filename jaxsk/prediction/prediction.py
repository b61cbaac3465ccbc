"""What `predict` gives back."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError
from jaxsk._core.tables import Report, Table
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.data.frames import make_frame
from jaxsk.prediction.dataset import make_dataset
from jaxsk.prediction.laws import Law, Values
from jaxsk.prediction.targets import without_covariates
from jaxsk.simulation.keys import generator

if TYPE_CHECKING:
    import xarray

_ROWS_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """The law of a new observation at each target.

    Arrays are shaped (targets,), with a first axis of replicates and a last one of variables where
    the data have them. An argument of a method is a number, or an array that broadcasts to that
    shape; `quantile` and `exceedance` also take a list, which adds a first axis.

    Attributes:
        law: The distributions.
        sites: The targets.
        name, variables, replicate_labels: Those of the data.
        method: How the laws were found.
        neighbors: How many of the nearest places served a target; `None` if all did.
        mc_error: Under `"optimal"`, the Monte Carlo standard error of each mean, which is 0 for an
            exact law. `None` under `"linear"`.
        particles: How many served a target, if the laws were sampled.
        notes: What else the summary says.
    """

    law: Law
    sites: Sites
    name: str = "value"
    variables: tuple[str, ...] | None = None
    replicate_labels: tuple[Any, ...] | None = None
    method: str = "linear"
    neighbors: int | None = None
    mc_error: Values | None = None
    particles: int | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, law: Law, sites: Sites, data: Data, method: str, neighbors: int | None) -> Self:
        """With the names and labels of these data."""
        return cls(law, sites, data.name, data.variables, data.replicate_labels, method, neighbors)

    @property
    def mean(self) -> Values:
        return self.law.mean

    @property
    def variance(self) -> Values:
        return self.law.variance

    @property
    def sd(self) -> Values:
        return np.sqrt(self.variance)

    def quantile(self, p: Any) -> Values:
        """The value that a new observation stays below with chance `p`."""
        return self.law.quantile(self._each(as_chances(p, "p"), isinstance(p, list | tuple)))

    def exceedance(self, level: Any) -> Values:
        """The chance that a new observation is above `level`."""
        levels = as_levels(level, "level")
        return self.law.exceedance(self._each(levels, isinstance(level, list | tuple)))

    def cdf(self, z: Any) -> Values:
        """The chance that a new observation is at most `z`."""
        return self.law.cdf(self._each(as_numbers(z, "z")))

    def logpdf(self, z: Any) -> Values:
        """The log density at `z`. Where the variance is 0, it is ∞ at the mean and −∞ elsewhere."""
        return self.law.logpdf(self._each(as_numbers(z, "z")))

    def sample(self, key: PRNGKeyArray, draws: int = 1) -> Values:
        """Draws along a new first axis. Targets are drawn independently: a draw is not a field.

        `simulate_conditional` draws them jointly.
        """
        return self.law.sample(generator(key), as_count(draws, "draws"))

    def _each(self, values: Values, listed: bool = False) -> Values:
        shape = self.mean.shape
        fits = all(a in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False))
        if values.ndim == 1 and (listed or not fits):
            return values.reshape(-1, *[1] * len(shape))
        if not fits:
            raise InputError(
                f"An argument of shape {values.shape} does not broadcast to the prediction's "
                f"{shape}: give one number, or an array of that shape."
            )
        return values

    def _fields(self, quantiles: Any, exceedance: Any) -> dict[str, np.ndarray]:
        """Named arrays, each shaped (replicates, targets, variables)."""
        fields = {"mean": self.mean, "variance": self.variance, "sd": self.sd}
        if self.mc_error is not None:
            fields["mc_error"] = self.mc_error
        for p in as_chances(quantiles, "quantiles").ravel():
            fields[f"quantile_{p:.12g}"] = self.quantile(p)
        for level in as_levels(exceedance, "exceedance").ravel():
            fields[f"exceedance_{level:.12g}"] = self.exceedance(level)
        shape = len(self._replicates() or [0]), len(self.sites), len(self.variables or [0])
        return {name: values.reshape(shape) for name, values in fields.items()}

    def _replicates(self) -> tuple[Any, ...] | None:
        if self.mean.ndim == 1 + (self.variables is not None):
            return None
        return self.replicate_labels or tuple(range(len(self.mean)))

    def to_frame(self, quantiles: Any = (), exceedance: Any = ()) -> pd.DataFrame:
        """One row for each replicate and target, with columns `mean`, `variance` and `sd`.

        The optimal method adds `mc_error`. `quantiles` and `exceedance` list chances and levels,
        which add columns such as `quantile_0.95`. With several variables, each has its own
        columns, such as `tmax_mean`.
        """
        fields, replicates = self._fields(quantiles, exceedance), self._replicates()
        count, sites = len(replicates or [0]), self.sites
        if sites.covariates.ndim == 3 and len(sites.covariates) != count:  # the model used none
            sites = without_covariates(sites)
        prefixes = [f"{variable}_" for variable in self.variables] if self.variables else [""]
        results = {
            prefix + name: values[..., k].ravel()
            for k, prefix in enumerate(prefixes)
            for name, values in fields.items()
        }
        columns = [(n + "_" * (n in results), column) for n, column in sites.columns(count)]
        if replicates is not None:
            columns.insert(0, ("replicate", pd.Series(replicates).repeat(len(sites)).to_numpy()))
        return make_frame([*columns, *results.items()])

    def to_xarray(self, quantiles: Any = (), exceedance: Any = ()) -> "xarray.Dataset":
        """The same as a dataset: on the axes of a grid if the targets fill one, else by `site`."""
        fields = self._fields(quantiles, exceedance)
        dataset = make_dataset(fields, self.sites, self._replicates(), self.variables)
        return dataset.assign_attrs(title=self._heading())

    def _heading(self) -> str:
        source = "all data" if self.neighbors is None else counted(self.neighbors, "neighbour")
        names, targets = " and ".join(self.variables or [self.name]), len(self.sites)
        return (
            f"{self.method.capitalize()} prediction of {names} at {counted(targets, 'target')}, "
            f"from {source}"
        )

    def summary(self) -> Report:
        """The first rows as text, which shows as a table in a notebook."""
        frame = self.to_frame()
        rows = list(frame.head(_ROWS_SHOWN).itertuples(index=False))
        rest = len(frame) - len(rows)
        notes = [f"… and {counted(rest, 'more row')}: see to_frame()."] if rest else []
        notes += [*self._sampling_notes(), *self.notes]
        return Report([self._heading()], Table(list(frame.columns), rows), notes)

    def _sampling_notes(self) -> list[str]:
        if self.particles is None or self.mc_error is None or not (free := self.sd > 0).any():
            return []
        shares = self.mc_error[free] / self.sd[free]
        return [
            f"With particles={self.particles}, the Monte Carlo error of a mean is typically "
            f"{np.median(shares):.1%} of its sd, and at most {shares.max():.1%}."
        ]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def as_levels(values: Any, name: str) -> Values:
    levels = as_numbers(() if values is None else values, name)
    if np.isnan(levels).any():
        raise InputError(f"{name} has a missing entry: give numbers.")
    return levels


def as_chances(values: Any, name: str) -> Values:
    chances = as_levels(values, name)
    if np.any(outside := (chances < 0) | (chances > 1)):
        raise InputError(
            f"{name} has {chances[outside].flat[0]:g}: give chances from 0 to 1, such as 0.95."
        )
    return chances
