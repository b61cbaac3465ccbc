"""Default priors, in the units of the data and the sites. No censored value enters them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxsk._core.layout import Params
from jaxsk._core.parameters import Declaration
from jaxsk.bayes.priors import Prior
from jaxsk.data import Data

_WIDE = 5.0  # times the spread of the data
_MEDIANS = {"df": 6.0}  # of positive parameters with no unit; the others have ½


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How large things are.

    Attributes:
        centre, spread: Of the normal law that best matches the quantiles above the threshold.
        lean: The sign of the censored values' skewness, by their deciles.
        reach: A tenth of the diagonal of the sites' bounding box.
        means, covariance: Of the covariates; about 0 if `loc` is fixed.
    """

    centre: float
    spread: float
    lean: float
    reach: float
    means: Float[np.ndarray, " k"]
    covariance: Float[np.ndarray, "k k"]

    @classmethod
    def of(cls, data: Data, threshold: float, has_intercept: bool) -> Self:
        present = ~np.isnan(data.values)
        values = np.maximum(np.sort(data.values[present]), threshold)
        first = max(np.count_nonzero(values == threshold) - 1, 0)  # the threshold is a quantile too
        scores = ndtri((np.arange(len(values)) + 0.5) / len(values))[first:]
        spread, centre = np.polyfit(scores, values[first:] - values[first], 1)
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        covariates = data.sites.covariates
        table = np.broadcast_to(covariates, (*present.shape, covariates.shape[-1]))[present]
        means = table.mean(axis=0) * has_intercept
        return cls(
            centre=centre + values[first],
            spread=spread,
            lean=1.0 if high - middle >= middle - low else -1.0,
            reach=float(np.linalg.norm(np.ptp(data.sites.points, axis=0))) / 10,
            means=means,
            covariance=(table - means).T @ (table - means) / len(table),
        )

    @property
    def slopes(self) -> Float[np.ndarray, " k"]:
        """The coefficient with which each covariate would explain all the spread."""
        return self.spread / np.sqrt(self.covariance.diagonal())

    def steps(self, loc: bool, beta: bool) -> np.ndarray:
        """Columns of changes in those of `loc` and `beta` that are free, each worth one spread."""
        slopes = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        steps = np.block([[np.ones(1), -self.means @ slopes], [np.zeros((len(slopes), 1)), slopes]])
        free = np.array([loc, *[beta] * len(slopes)])
        return self.spread * steps[free][:, free]


def typical(name: str, declaration: Declaration, sizes: Sizes) -> Any:
    """The median of the default prior."""
    lower, upper = declaration.support.lower, declaration.support.upper
    if name in ("loc", "beta"):
        return sizes.centre if name == "loc" else np.zeros(len(sizes.means))
    if upper - lower <= 10:
        return (lower + upper) / 2
    if not math.isfinite(lower):
        return min(0.0, upper - 1)
    gaps = {"value": sizes.spread, "distance": sizes.reach, None: _MEDIANS.get(name, 0.5)}
    return lower + gaps[declaration.units]


def default_prior(name: str, declaration: Declaration, sizes: Sizes) -> Any:
    import numpyro.distributions as dist

    lower, upper = declaration.support.lower, declaration.support.upper
    median = typical(name, declaration, sizes)
    if name == "loc":
        offset = np.abs(sizes.means) @ sizes.slopes
        return dist.Normal(median, _WIDE * math.hypot(sizes.spread, offset))
    if name == "beta":
        return dist.Normal(median, _WIDE * sizes.slopes)
    if upper - lower <= 10:
        return dist.Uniform(lower, upper)
    if not math.isfinite(lower):
        units = {"value": sizes.spread, "distance": sizes.reach, None: 1.0}
        return dist.Normal(median, 3 * units[declaration.units])
    gap = dist.LogNormal(math.log(median - lower), 1.5 if declaration.units else 1.0)
    shift = dist.transforms.AffineTransform(lower, 1.0)
    return dist.TransformedDistribution(gap, shift) if lower else gap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Priors:
    """Priors by name, with all their numbers in one array: a call then has little to walk."""

    numbers: Float[Any, " n"]
    form: tuple[Any, tuple] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, priors: Mapping[str, Prior]) -> Self:
        leaves, structure = jax.tree.flatten(dict(priors))
        numbers = np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)
        return cls(jax.device_put(numbers), (structure, tuple(map(np.shape, leaves))))

    def unpack(self) -> dict[str, Prior]:
        structure, shapes = self.form
        parts = jnp.split(self.numbers, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return structure.unflatten(map(jnp.reshape, parts, shapes))


def log_prior(priors: Priors, params: Params) -> Float[Array, ""]:
    """The log prior density of the free parameters, which is −∞ on a bound and beyond it."""
    total = jnp.zeros(())
    for name, (law, lower, upper) in priors.unpack().items():
        inside = jnp.all((params[name] > lower) & (params[name] < upper))
        total += jnp.where(inside, jnp.sum(law.log_prob(params[name])), -jnp.inf)
    return total


def numbers_of(priors: Any) -> Float[np.ndarray, " numbers"]:
    """All the numbers of some priors, in the same order in every process.

    NumPyro's own order of a distribution's leaves is that of a set of their names, and so is not.
    """
    from numpyro.distributions import Distribution

    def of_leaf(leaf: Any) -> np.ndarray:
        if not isinstance(leaf, Distribution):
            return np.ravel(leaf)
        return numbers_of({name: vars(leaf).get(name) for name in leaf.gather_pytree_data_fields()})

    leaves = jax.tree.leaves(priors, is_leaf=lambda each: isinstance(each, Distribution))
    return np.concatenate([np.zeros(0), *map(of_leaf, leaves)])


def describe(prior: Prior) -> str:
    """As in `LogNormal(loc=1.8, scale=1) on (0, inf)`."""

    def numbers(x: Any) -> str:
        text = ", ".join(f"{each:.4g}" for each in np.ravel(x))
        return f"[{text}]" if np.size(x) > 1 else text

    law, lower, upper = prior
    given = {name: getattr(law, name, None) for name in law.arg_constraints}
    arguments = ", ".join(f"{name}={numbers(x)}" for name, x in given.items() if x is not None)
    return f"{type(law).__name__}({arguments}) on ({lower.min():g}, {upper.max():g})"
