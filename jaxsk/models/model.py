"""What the verbs ask of a model, and what they hand to it."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import (
    check_names,
    check_supports,
    declarations_of,
    hash_of,
    single_numbers,
    surfaces_of,
    values_of,
    with_values,
)
from jaxsk._core.parameters import REAL, Numbers, Parameter, as_parameter, nan_outside
from jaxsk.correlations import Correlation
from jaxsk.geometry import Space
from jaxsk.geometry.lag import Separation
from jaxsk.models.latent_form import LatentForm
from jaxsk.models.location import LocationRule
from jaxsk.models.site_parameters import parameters_at
from jaxsk.special.elementary import as_floats, is_double
from jaxsk.surfaces.inputs import SiteInputs


class Sample(NamedTuple):
    """Figures of the data, less any covariate effect, from which a family guesses its parameters.

    Each is a number, or has one entry a variable.
    """

    mean: Any
    sd: Any
    median: Any
    robust_sd: Any  # the interquartile range over 1.349
    skewness: Any
    kurtosis: Any  # in excess of the Gaussian's


class SiteView(SiteInputs, Protocol):
    """What a model may read of `Sites`."""

    @property
    def radius(self) -> float | None: ...

    @property
    def metric(self) -> str: ...

    @property
    def exposure(self) -> Float[np.ndarray, "*replicates sites"] | None: ...

    def __len__(self) -> int: ...


class Latents(Protocol):
    """The `draw` that a family's `construct` receives: a source of latent Gaussian fields.

    They are standard, independent, and have the latent correlation. Each call draws anew. Arrays
    have one shape throughout. For several variables its last axis runs over them.
    """

    def base(self) -> Float[Array, "..."]:
        """G or Y, which always carries the nugget."""

    def auxiliary(self) -> Float[Array, "..."]:
        """X, which carries the nugget unless `nugget_on="base"`."""

    def mean_square(self, df: Parameter) -> Float[Array, "..."]:
        """W, the mean of the squares of `df` auxiliary fields."""

    @property
    def rng(self) -> np.random.Generator:
        """The source of any other random numbers. The fields' first axis runs over replicates."""

    @property
    def points(self) -> Float[np.ndarray, "sites dim"]:
        """The Cartesian coordinates of the sites, which the fields' second axis runs over."""


class Model(eqx.Module):
    """The interface of a `Field` and of a wrapper around one, such as `MomentMatched`.

    Only `pair_logpdf` is required. A function that needs one of the other methods says so.
    """

    latent: eqx.AbstractVar[Correlation]
    loc: eqx.AbstractVar[Parameter]
    scale: eqx.AbstractVar[Parameter]
    nugget: eqx.AbstractVar[Parameter]
    beta: eqx.AbstractVar[Parameter]
    nugget_on: eqx.AbstractVar[str]

    # Every joint law is Gaussian, so that `mean` and `covariance` give the full likelihood.
    is_gaussian: ClassVar[bool] = False
    # A value is `from_gaussian` of the value of the field `gaussian`, and `to_gaussian` leads back.
    transforms_gaussian: ClassVar[bool] = False
    # The pair density jumps where a value crosses its location.
    jumps_at_location: ClassVar[bool] = False
    # Methods of two observations take `components=(i, j)`, and `marginal(i)` is one variable.
    is_multivariate: ClassVar[bool] = False
    # It is skew-t within the Voronoi cells of `knots` points in `region`, as `fit_extremes` needs.
    is_partitioned: ClassVar[bool] = False
    # Its values are a margin's quantiles at the ranks of another field, as in a `Copula`.
    has_margin: ClassVar[bool] = False
    # It is `loc + scale`·W, for the mean W of `df` squared latent fields.
    sums_squares: ClassVar[bool] = False
    # It is a limit of maxima, and is drawn and conditioned through its extremal functions.
    is_max_stable: ClassVar[bool] = False
    # The parameters whose sign is changed to get the field of minus the values, if there is one.
    mirrored_by: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        """The log density of two values, less any covariate effect, a distance or `Lag` apart."""

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        """The log density of one value, less any covariate effect."""
        self._lacks("logpdf")

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        """The chance that one value, less any covariate effect, is at most `z`."""
        self._lacks("cdf")

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        """The inverse of `cdf`."""
        self._lacks("quantile")

    @property
    def mean(self) -> Float[Array, "..."]:
        """The mean of a value, less any covariate effect."""
        self._lacks("mean")

    @property
    def variance(self) -> Float[Array, "..."]:
        """The variance of a value."""
        self._lacks("variance")

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        """The covariance of two different observations at distance `h`."""
        self._lacks("covariance")

    def correlation(self, h: Separation) -> Float[Array, "..."]:
        """The correlation of two different observations: the field's own, not the latent one."""
        return self.covariance(h) / self.variance

    def variogram(self, h: Separation) -> Float[Array, "..."]:
        """Half the variance of the difference of two different observations."""
        return jnp.maximum(self.variance - self.covariance(h), 0.0)

    def tail_limit(self, h: Any) -> Float[Array, "..."]:
        """χ(h): the chance that one value exceeds a level if the other does, as the level rises."""
        if self.transforms_gaussian:
            return jnp.where((self.nugget > 0) | (self.latent.complement(h) > 0), 0.0, 1.0)
        if self.is_gaussian:
            return jnp.where(self.correlation(h) < 1 - 1e-14, 0.0, 1.0)
        self._lacks("tail_limit")

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        """The field less its location, built from latent Gaussian fields."""
        self._lacks("construct")

    @property
    def latent_form(self) -> LatentForm | None:
        """How `construct` builds the field, which optimal prediction needs to sample it."""
        return None

    @property
    def gaussian(self) -> "Model":
        """G, the standard Gaussian field that this one transforms. It carries the nugget."""
        self._lacks("gaussian")

    def to_gaussian(self, z: Numbers) -> tuple[Float[Array, "..."], ...]:
        """G at a value less any covariate effect, and log(dG/dz). ±∞ and −∞ beyond the support."""
        self._lacks("to_gaussian")

    def from_gaussian(self, g: Numbers) -> Float[Array, "..."]:
        """The value, less any covariate effect, where G is `g`. It increases with `g`."""
        self._lacks("from_gaussian")

    def normal_score(self, z: Numbers) -> Float[Array, "..."]:
        """Φ⁻¹(`cdf`(z)): the standard Gaussian value that has the same rank."""
        if self.transforms_gaussian:
            return self.to_gaussian(z)[0]
        (z,) = as_floats(z)
        sign = jnp.where((z > self.loc) & bool(self.mirrored_by), -1.0, 1.0)
        chance = self._mirrored(sign).cdf(sign * z)
        limits = jnp.finfo(chance.dtype)
        return sign * ndtri(jnp.clip(chance, limits.tiny, 1 - limits.epsneg))

    def from_normal_score(self, g: Numbers) -> Float[Array, "..."]:
        """The inverse of `normal_score`. Through `quantile`, it holds scores within ±20."""
        if self.transforms_gaussian:
            return self.from_gaussian(g)
        (g,) = as_floats(g)
        far, rounds = (20.0, 8.0) if is_double(g) else (8.0, 5.0)
        g = jnp.clip(g, -far, far if self.mirrored_by else rounds)
        sign = jnp.where((g > 0) & bool(self.mirrored_by), -1.0, 1.0)
        return sign * self._mirrored(sign).quantile(ndtr(sign * g))

    def _mirrored(self, sign: Array) -> Self:
        """The field of `sign` times the values, whose lower tail has the digits of our upper."""
        return with_values(self, {name: sign * self.params[name] for name in self.mirrored_by})

    @property
    def source(self) -> "Model":
        """The field that the data are held to come from: for an approximation, what it wraps."""
        return self

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        """Guesses at the parameters of the margin. A fit starts from the best of them."""
        return [{"loc": sample.mean, "scale": sample.sd}]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        """What to try if a fit ends at this model, with these parameters on a bound."""
        return []

    def check_space(self, space: Space) -> None:
        """Raises `InputError` unless the model is a valid field on this space."""
        self.latent.check_space(space)

    @property
    def n_variables(self) -> int:
        return 1

    def for_variables(self, count: int) -> Self:
        """This model for data of `count` variables, with an entry for each where it has several."""
        if count != 1:
            raise InputError(
                f"{type(self).__name__} models one variable, but the data have {count}: choose "
                "one of them, or use a multivariate model such as MultivariateGaussian."
            )
        for name, value in single_numbers(self).items():
            if jnp.ndim(value):
                raise InputError(f"{type(self).__name__} models one variable: give one {name}.")
        return self

    def for_sites(self, sites: SiteView) -> Self:
        """This model, with any setting that it leaves to the sites filled in.

        Every function that takes sites calls this first. The sites may be traced.
        """
        return self

    def why_constant(self, name: str) -> str | None:
        """Why a parameter may not vary by site, and the way out; `None` if it may."""
        if name == "beta":
            return "give loc a surface instead, such as Linear('elevation')"
        if name == "loc" and self.beta is not None:
            return "beta would do the same work, so leave beta out"
        return None

    def at(self, sites: SiteView) -> dict[str, Float[Any, "..."]]:
        """Each parameter's value at each site.

        Args:
            sites: With the covariates that the model uses.

        Returns:
            An array by name, shaped (sites,), or (replicates, sites) where an input varies by
            replicate. `loc` includes `covariates @ beta`. Axes of a parameter's own come last.

        Example:
            >>> model = sk.Gaussian(sk.Exponential(), loc=sk.Linear("x", coefficients=[1.0, 2.0]))
            >>> found = model.at(sk.Sites(x=[0.0, 3.0]))
            >>> found["loc"].tolist(), found["scale"].tolist()
            ([1.0, 7.0], [1.0, 1.0])
        """
        return parameters_at(self, sites)

    @property
    def location_rule(self) -> LocationRule:
        """How `loc` and the covariates enter the model."""
        return LocationRule(self)

    def marginal(self, component: Any) -> "Model":
        """The field of one variable."""
        return self

    @property
    def title(self) -> str:
        """What summaries call the model."""
        nugget = ", nugget on the base field" if self.nugget_on == "base" else ""
        return f"{type(self).__name__} field with {self.latent.title} correlation{nugget}"

    @property
    def params(self) -> dict[str, Parameter]:
        """The parameters by plain name, those of the latent correlation included."""
        return values_of(self)

    def replace(self, **values: Any) -> Self:
        """A copy with other values of the named parameters, as in `replace(lengthscale=2)`.

        A value outside its support is refused or, if it is traced, becomes NaN. A surface takes a
        vector as its coefficients, and gives way to one number or to another surface.
        """
        check_names(self, values.keys() - {"beta"})
        supports = {name: each.support for name, each in declarations_of(self).items()}
        for name, surface in surfaces_of(self).items():
            if getattr(values.get(name), "shape", None) == ():  # a number, which may be traced
                supports[name] = surface.parameter.support
        converted = {
            name: nan_outside(supports.get(name, REAL), as_parameter(value))
            for name, value in values.items()
        }
        model = with_values(self, converted)
        check_supports(model)
        return model

    def __hash__(self) -> int:
        return hash_of(self)

    def _lacks(self, name: str) -> NoReturn:
        raise lacking(self, name)


def defines(model: Model, name: str) -> bool:
    """Whether a family has written this optional method or property."""
    return getattr(type(model), name) is not getattr(Model, name)


def lacking(model: Model, name: str) -> InputError:
    return InputError(f"{type(model).__name__} has no `{name}`: define it in the class.")


def with_latent(model: Any, latent: Correlation) -> Any:
    """The model, or what it wraps, with another latent correlation."""
    return eqx.tree_at(lambda each: each.latent, model, latent)
