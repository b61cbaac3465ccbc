"""Starting values, and the magnitudes that bound a fit, from the data."""

import itertools
import math
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError
from jaxsk._core.layout import Params, symmetric
from jaxsk._core.modules import declarations_of, evolve, in_units, values_of, with_values
from jaxsk.correlations import Correlation
from jaxsk.data import Data, Sites
from jaxsk.fitting.optimizer.coordinates import Magnitudes
from jaxsk.latent.observations import Observed
from jaxsk.models import Model, Sample
from jaxsk.models.location import standardized
from jaxsk.pairs import Pairs

_ENOUGH = 200_000  # values or rows, for figures that only start a fit


class InitialGuesses:
    """A first look at the data: a least-squares trend, its residuals, and how alike pairs are."""

    def __init__(self, model: Model, data: Data, pairs: Pairs, fixed: Collection[str]) -> None:
        self._model, self._fixed, self._dim = model, fixed, data.sites.space.dim
        self._data = data
        if model.has_margin:
            model, data = _on_link_scale(model, data, fixed)
        self._linked = model
        self._beta, residual, self._sample = detrend(model, data, fixed)
        self._residual = residual
        self._look_at_pairs(residual, pairs, data.sites)
        self.magnitudes = self._measure(data, pairs)

    def margins(self) -> list[Params]:
        """The guesses of the family, or of its margin, with the trend."""
        if not self._model.has_margin:
            return self._from_sample(self._sample)
        model: Any = self._linked.replace(beta=self._beta)
        z, _, effect, exposure = Observed.of(model, self._data)
        some = tuple(axis[:: 1 + z.size // _ENOUGH] for axis in np.nonzero(~np.isnan(z)))
        guesses = model.margin.starting_values(z[some], effect[some], exposure[some])
        own = model.margin.params | ({} if self._beta is None else {"beta": self._beta})
        return [own | guess | shape for guess in guesses for shape in _field_shapes(model.field)]

    def other_margins(self) -> list[Params]:
        """Guesses for a family whose own are of no use.

        They are the model's values; for a support that ends, locations beyond the least and the
        greatest value; and where `loc` is no shift, the family's guesses from the logs.
        """
        model, residual = self._model, self._residual
        dependence = {"nugget", "cross", *values_of(model.latent)}
        own = {name: value for name, value in model.params.items() if name not in dependence}
        low, high = np.nanmin(residual, axis=(0, 1)), np.nanmax(residual, axis=(0, 1))
        guesses = [own]
        if model.has_margin:
            return guesses + self.margins()
        for guess in self.margins():
            for loc in (low - self._sample.sd / 10, high + self._sample.sd / 10):
                scale = np.abs(self._sample.median - loc)
                guesses += [guess | {"loc": loc, "scale": size * scale} for size in (1, 10)]
            guesses.append(guess | {"scale": 10 * (high - low)})
        if np.all(low > 0) and not model.location_rule.adds:
            guesses += self._from_sample(summarize(np.log(residual)))
        return guesses

    def _from_sample(self, sample: Sample) -> list[Params]:
        if not self._model.is_multivariate:
            sample = Sample(*(figure[0] for figure in sample))
        trend = {} if self._beta is None else {"beta": self._beta}
        return [guess | trend for guess in self._model.starting_values(sample)]

    def dependences(self) -> list[Params]:
        """Guesses at the nugget and the correlation, about those that suit an exponential one."""
        nugget = self._model.nugget if "nugget" in self._fixed else (1 - self._near) / 2
        decay = -np.log(np.clip(self._overall / (1 - nugget), 0.05, 0.999))
        latent, factors = self._model.latent, (1.0, 4.0, 0.25)
        if latent.needs_time:  # space and time each take half of the decay
            decay = decay / 2
        distance, time = self._distance / decay, self._time / decay.mean()
        if not np.ndim(getattr(latent, "lengthscale", 1.0)):
            distance = distance.mean()
        shared = {"nugget": nugget}
        if self._model.is_multivariate:
            cross = symmetric(self._cross)
            shared["cross"] = cross if np.ndim(self._model.params["cross"]) else cross[0, 1]
        guesses = [
            shared | guess
            for a, b in itertools.product(factors, factors if latent.needs_time else [1.0])
            for guess in latent.starting_values(a * distance, b * time)
        ]
        if latent.needs_direction and self._dim > 2:
            # The range along z may be the longer or the shorter of those in the plane. Each case
            # has a maximum of its own, and isotropy lies between them.
            guesses += [guess | _flipped(latent, guess) for guess in guesses]
        return guesses

    def stationary(self) -> list[str]:
        """The parameters whose given values a climb might never leave.

        Those are a null value inside the support, such as no skew, and lengthscales that tie.
        """
        own, declared = self._model.params, declarations_of(self._model)
        names = [name for name in own if np.any(own[name] == declared[name].null)]
        for unit in ("distance", "time"):
            scales = in_units(self._model.latent, unit)
            if len({float(np.max(value)) for value in scales.values()}) < len(scales):
                names += scales
        return names

    def _look_at_pairs(
        self, residual: Float[np.ndarray, "replicates sites p"], pairs: Pairs, sites: Sites
    ) -> None:
        """Correlations of the residuals, with outliers pulled in: of near pairs, and of all."""
        sample, count = self._sample, residual.shape[2]
        n_rows = len(pairs) * len(residual)
        step = 1 + n_rows // (_ENOUGH // 20 * count**2)
        while math.gcd(step, len(pairs)) > 1 and len(residual) > 1:
            step += 1
        replicate, pair = np.divmod(np.arange(0, n_rows, step), len(pairs))
        a, b = (c[pair] for c in pairs.components) if pairs.components else (0 * pair, 0 * pair)
        scores = np.clip((residual - sample.median) / sample.robust_sd, -3, 3)
        x, y = scores[replicate, pairs.i[pair], a], scores[replicate, pairs.j[pair], b]
        h, seen = pairs.distance[pair], ~np.isnan(x + y)

        def correlation(rows: np.ndarray, nearest: float = 1.0) -> float:
            if not rows.any():
                return 0.0
            rows = rows & (h <= np.quantile(h[rows], nearest))
            squares = np.sum(x[rows] ** 2 + y[rows] ** 2)
            return 2 * np.sum(x[rows] * y[rows]) / squares if squares else 0.0

        own = [seen & (a == k) & (b == k) for k in range(count)]
        self._near = np.clip([correlation(rows, 0.25) for rows in own], 0.05, 0.9999)
        self._overall = np.array([correlation(rows) for rows in own])
        self._distance = np.array([h[rows].mean() if rows.any() else h.mean() for rows in own])
        self._distance = np.maximum(self._distance, 1e-3 * pairs.distance.max() or 1.0)
        self._time = 1.0
        if sites.space.timed:
            time = sites.points[:, -1]
            self._time = np.abs(time[pairs.i[pair]] - time[pairs.j[pair]]).mean() or 1.0
        mixed = zip(*np.triu_indices(count, 1), strict=True)
        low, high = np.minimum(a, b), np.maximum(a, b)
        cross = [correlation(seen & (low == i) & (high == j), 0.1) for i, j in mixed]
        self._cross = 0.8 * np.array(cross)

    def _measure(self, data: Data, pairs: Pairs) -> Magnitudes:
        sample, table = self._sample, data.sites.covariates
        wide = np.maximum(sample.sd, sample.robust_sd)
        if "loc" in self._fixed:
            wide = np.maximum(wide, np.abs(sample.mean - self._model.loc))
        narrow = np.minimum(sample.sd, sample.robust_sd)
        if not self._model.location_rule.has_link:  # `loc` and `scale` may be those of a logarithm
            narrow, wide = np.minimum(narrow, 0.1), np.maximum(wide, 1.0)
        spread = np.sqrt(np.mean(np.square(table), axis=tuple(range(table.ndim - 1))))
        beta = wide / np.where(spread > 0, spread, 1.0)[:, None]
        longest = pairs.distance.max() or 1.0
        shortest = pairs.distance.min(initial=longest, where=pairs.distance > 0)
        sizes = Magnitudes(narrow, wide, beta, shortest, longest)
        if data.sites.space.timed and len(gaps := np.diff(np.unique(data.sites.points[:, -1]))):
            return sizes._replace(times=(gaps.min(), gaps.sum()))
        return sizes


def _flipped(latent: Correlation, guess: Params) -> Params:
    """Each ratio, which is a parameter with a null value of 1, inverted, and distances halved."""
    declared = declarations_of(latent)
    values = {name: value for name, value in guess.items() if name in declared}
    ratios = {name: 1 / value for name, value in values.items() if declared[name].null == 1}
    return ratios | {n: x / 2 for n, x in values.items() if declared[n].units == "distance"}


def _on_link_scale(model: Any, data: Data, fixed: Collection[str]) -> tuple[Model, Data]:
    """A copula with the first guesses of its margin, and its data on the scale of its `loc`."""
    first = model.margin.first_guess(data.values[~np.isnan(data.values)])
    model = model.replace(**{name: value for name, value in first.items() if name not in fixed})
    rule = model.location_rule
    linked = rule.linked(data.cube, rule.exposure(data.sites))
    if not np.nanmax(linked, initial=-np.inf) > np.nanmin(linked, initial=np.inf):
        # As when every count that is not 0 is 1. Only the order of the values is then left.
        if not model.margin.is_discrete:
            raise InputError(
                f"The values of {data.name!r} that are not 0 are all equal: for absence and "
                "presence, give 0 and 1 to margins.Binomial()."
            )
        linked = np.log1p(data.cube)
    return model, evolve(data, values=linked.reshape(data.values.shape))


def _field_shapes(field: Model) -> list[Params]:
    """Guesses at a copula's own parameters, such as `df` and a `skew` of either sign."""
    if field.is_gaussian:
        return [{}]
    shapes = []
    for skewness in (0.5, -0.5):
        guess = field.starting_values(Sample(1.0, 1.0, 1.0, 1.0, skewness, 1.0))[0]
        params = standardized(with_values(field, guess)).params
        shapes.append({name: params[name] for name in guess.keys() - {"loc", "scale"}})
    return shapes


def detrend(
    model: Model, data: Data, fixed: Collection[str]
) -> tuple[Any, Float[np.ndarray, "replicates sites p"], Sample]:
    """A first `beta`, the values less its effect, and their figures. Refuses an exact trend."""
    beta = model.beta
    if model.beta is not None and "beta" not in fixed and model.location_rule.has_link:
        offset = np.asarray(model.loc) if "loc" in fixed else None
        beta = least_squares(data, offset).reshape(model.beta.shape)
    rule = model.replace(beta=beta).location_rule
    residual = data.cube - rule.effect(data.sites)
    sample = summarize(residual)
    if np.any(sample.sd <= 1e-13 * np.nanmax(np.abs(data.cube), axis=(0, 1))):
        raise InputError(
            "The covariates explain the values exactly, which leaves no variation to fit: "
            "check that the value column is not among them."
        )
    return beta, residual, sample


def least_squares(data: Data, loc: np.ndarray | None) -> Float[np.ndarray, "covariates p"]:
    """The slopes of each variable: with an intercept, or about a given `loc`."""
    cube, table = data.cube, data.sites.covariates
    table = np.broadcast_to(table, (*cube.shape[:2], table.shape[-1]))
    slopes = []
    for k in range(data.n_variables):
        replicate, site = np.nonzero(~np.isnan(cube[..., k]))
        some = slice(None, None, 1 + len(site) // (5 * _ENOUGH))
        x, z = table[replicate[some], site[some]], cube[replicate[some], site[some], k]
        x, z = (x - x.mean(axis=0), z - z.mean()) if loc is None else (x, z - loc.flat[k])
        size = np.maximum(np.abs(x).max(axis=0), 1e-300)
        slopes.append(np.linalg.lstsq(x / size, z)[0] / size)
    return np.transpose(slopes)


def summarize(cube: Float[np.ndarray, "replicates sites p"]) -> Sample:
    """The figures of each variable's observed values."""
    columns = cube.reshape(-1, cube.shape[-1]).T
    return Sample(*np.array([describe(column[~np.isnan(column)]) for column in columns]).T)


def describe(values: Float[np.ndarray, " n"]) -> tuple[float, ...]:
    """The figures of a `Sample`."""
    mean, sd = values.mean(), values.std()
    low, median, high = np.quantile(values[:: 1 + len(values) // _ENOUGH], [0.25, 0.5, 0.75])
    x = (values - mean) / (sd or 1.0)
    robust_sd = (high - low) / 1.349 if high - low > 1e-9 * sd else sd
    return mean, sd, median, robust_sd, np.mean(x * x * x), np.mean(np.square(x * x)) - 3
