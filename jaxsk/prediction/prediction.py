"""What `predict` gives back."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.tables import Report, Table
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.data.frames import make_frame
from jaxsk.prediction.dataset import make_dataset
from jaxsk.prediction.laws import Law, NormalLaw, Values
from jaxsk.prediction.layers import Layer, Layers, with_points, write_raster
from jaxsk.prediction.targets import without_covariates
from jaxsk.simulation.keys import generator

if TYPE_CHECKING:
    import xarray

_ROWS_SHOWN = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """What `predict` returns: the distribution of a new observation at each target.

    Arrays are shaped (targets,), with a first axis of replicates and a last one of variables where
    the data have them. An argument of a method is a number, or an array that broadcasts to that
    shape; `quantile` and `exceedance` also take a list, which adds a first axis.

    Attributes:
        law: The distributions.
        sites: The targets.
        name, variables, replicate_labels: Those of the data.
        method: How the distributions were found.
        neighbors: How many of the nearest places served a target; `None` if all did.
        mc_error: Under `"optimal"`, the Monte Carlo standard error of each mean, which is 0 for an
            exact distribution. `None` under `"linear"`.
        particles: How many served a target, if the distributions were sampled.
        notes: What else the summary says.
        data_sites: The sites of the data, which maps show.
        cautions: Warnings that the first call for a quantile or a chance gives.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> prediction = sk.predict(model, data, sk.Sites(x=[2.0]))
        >>> prediction.quantile([0.05, 0.95]).round(2).tolist()
        [[-0.2], [1.66]]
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
    data_sites: Sites | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, law: Law, sites: Sites, data: Data, method: str, neighbors: int | None) -> Self:
        """With the names and labels of these data."""
        names = data.name, data.variables, data.replicate_labels
        return cls(law, sites, *names, method, neighbors, data_sites=data.sites)

    @property
    def mean(self) -> Values:
        """The predictive mean at each target."""
        return self.law.mean

    @property
    def variance(self) -> Values:
        """The predictive variance at each target, which under kriging is the kriging variance."""
        return self.law.variance

    @property
    def sd(self) -> Values:
        """The predictive standard deviation at each target."""
        return np.sqrt(self.variance)

    def quantile(self, p: Any) -> Values:
        """The value that a new observation stays below with chance `p`."""
        self._warn_once()
        return self.law.quantile(self._each(as_chances(p, "p"), isinstance(p, list | tuple)))

    def exceedance(self, level: Any) -> Values:
        """The chance that a new observation is above `level`."""
        levels = as_levels(level, "level")
        self._warn_once()
        return self.law.exceedance(self._each(levels, isinstance(level, list | tuple)))

    def cdf(self, z: Any) -> Values:
        """The chance that a new observation is at most `z`."""
        self._warn_once()
        return self.law.cdf(self._each(as_numbers(z, "z")))

    def logpdf(self, z: Any) -> Values:
        """The log density at `z`. Where the variance is 0, it is ∞ at the mean and −∞ elsewhere."""
        return self.law.logpdf(self._each(as_numbers(z, "z")))

    def sample(self, key: PRNGKeyArray, draws: int = 1) -> Values:
        """Draws along a new first axis. Targets are drawn independently: a draw is not a field.

        `simulate_conditional` draws them jointly.
        """
        return self.law.sample(generator(key), as_count(draws, "draws"))

    def _warn_once(self) -> None:
        cautions, vars(self)["cautions"] = self.cautions, ()
        for caution in cautions:
            warn(caution)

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

    def _fields(self, quantiles: Any, exceedance: Any, units: str | None = None) -> list[Layer]:
        """What a table or a map holds. Each is worked out when it is asked for."""
        name = " and ".join(self.variables or [self.name])
        squared = None if units is None else f"({units})^2"
        fields = [
            Layer("mean", lambda: self.mean, f"predictive mean of {name}", units),
            Layer("variance", lambda: self.variance, f"predictive variance of {name}", squared),
            Layer("sd", lambda: self.sd, f"predictive standard deviation of {name}", units),
        ]
        if self.mc_error is not None:
            about = "Monte Carlo error of the mean"
            fields.append(Layer("mc_error", lambda: np.asarray(self.mc_error), about, units))
        for p in dict.fromkeys(as_chances(quantiles, "quantiles").flat):
            about = f"predictive {p:.12g} quantile of {name}"
            fields.append(Layer(f"quantile_{p:.12g}", partial(self.quantile, p), about, units))
        for u in dict.fromkeys(as_levels(exceedance, "exceedance").flat):
            about = f"probability that {name} exceeds {u:.12g}"
            fields.append(Layer(f"exceedance_{u:.12g}", partial(self.exceedance, u), about, "1"))
        return fields

    def _layers(self, quantiles: Any, exceedance: Any, units: str | None = None) -> Layers:
        fields = self._fields(quantiles, exceedance, units)
        return Layers(fields, self.sites, self._replicates(), self.variables)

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
        layers, replicates = self._layers(quantiles, exceedance), self._replicates()
        fields = {layer.name: layers.cube(layer) for layer in layers.layers}
        count, sites = len(replicates or [0]), self.sites
        if sites.covariates.ndim == 3 and len(sites.covariates) != count:  # the model used none
            sites = without_covariates(sites)
        prefixes = [f"{variable}_" for variable in self.variables] if self.variables else [""]
        results = {
            prefix + name: values[..., k].ravel()
            for k, prefix in enumerate(prefixes)
            for name, values in fields.items()
        }
        columns = [
            (n + ("_" if n in results else ""), column) for n, column in sites.columns(count)
        ]
        if replicates is not None:
            columns.insert(0, ("replicate", pd.Series(replicates).repeat(len(sites)).to_numpy()))
        return make_frame([*columns, *results.items()])

    def to_xarray(
        self, quantiles: Any = (), exceedance: Any = (), *, units: str | None = None
    ) -> "xarray.Dataset":
        """The same as a dataset: on the axes of a grid if the targets fill one, else by `site`.

        It follows the CF conventions, so that a GIS places what `to_netcdf` writes. `units` is
        that of the values, such as `"mm"`.
        """
        dataset = make_dataset(self._layers(quantiles, exceedance, units))
        return dataset.assign_attrs(title=self._heading())

    def to_geodataframe(self, quantiles: Any = (), exceedance: Any = ()) -> Any:
        """The table of `to_frame` with its points and their CRS, as a GeoDataFrame."""
        return with_points(self.to_frame(quantiles, exceedance), self.sites)

    def to_raster(
        self,
        path: Any,
        quantiles: Any = (),
        exceedance: Any = (),
        *,
        units: str | None = None,
        dtype: str = "float64",
        progress: bool | None = None,
    ) -> None:
        """Writes a GeoTIFF, whose bands are named as the columns of `to_frame`, the mean first.

        The targets must lie on a regular grid. Each is the centre of a cell, and cells with no
        prediction are nodata. Each replicate, time and level of z has bands of its own. If the
        write fails, an older file stays whole.

        Args:
            path: A name that ends in `.tif` or `.tiff`.
            quantiles, exceedance: Chances and levels, each of which adds a band.
            units: That of the values, such as `"mm"`.
            dtype: `"float64"`, or `"float32"` for a file of half the size.
            progress: Whether to show a progress bar. By default a long job does, in a terminal.
        """
        write_raster(self._layers(quantiles, exceedance, units), path, dtype, progress)

    def _heading(self) -> str:
        source = "all data" if self.neighbors is None else counted(self.neighbors, "neighbour")
        names, targets = " and ".join(self.variables or [self.name]), len(self.sites)
        return (
            f"{self.method.capitalize()} prediction of {names} at {counted(targets, 'target')}, "
            f"from {source}"
        )

    def summary(self) -> Report:
        """The first rows as text, which shows as a table in a notebook."""
        frame = self._head().to_frame()
        rows = list(frame.head(_ROWS_SHOWN).itertuples(index=False))
        rest = len(self.sites) * len(self._replicates() or [0]) - len(rows)
        notes = [f"… and {counted(rest, 'more row')}: see to_frame()."] if rest else []
        notes += [*self._sampling_notes(), *self.notes]
        return Report([self._heading()], Table(list(frame.columns), rows), notes)

    def _head(self) -> Self:
        """The moments at the first targets, since a map's whole table may not fit in memory."""
        first = np.s_[..., :_ROWS_SHOWN, :] if self.variables else np.s_[..., :_ROWS_SHOWN]
        law = NormalLaw(self.mean[first], self.variance[first])
        error = None if self.mc_error is None else self.mc_error[first]
        return dataclasses.replace(self, law=law, sites=self.sites[:_ROWS_SHOWN], mc_error=error)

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
    outside = (chances < 0) | (chances > 1)
    if np.any(outside):
        raise InputError(
            f"{name} has {chances[outside].flat[0]:g}: give chances from 0 to 1, such as 0.95."
        )
    return chances
