"""The Gaussian approximation of a field."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import surfaces_of, values_of, with_values
from jaxsk._core.parameters import Numbers, Parameter
from jaxsk.geometry import Space
from jaxsk.geometry.lag import Separation
from jaxsk.models.families.gaussian import Gaussian
from jaxsk.models.model import Model, Sample, SiteView
from jaxsk.special.elementary import log
from jaxsk.special.normal import bvn_logpdf


def _wrapped(name: str) -> Any:
    return property(lambda self: getattr(self.model, name), doc=f"The wrapped model's `{name}`.")


class MomentMatched(Model):
    """The Gaussian field with the mean, variance and correlation of another model.

    Its parameters are those of `model`, by the same names. It has a full likelihood, but two
    moments tell little about tails and skew: fix such parameters in a fit.

    Args:
        model: Any model with a `mean`, a `variance` and a `covariance`.

    Example:
        >>> matched = sk.MomentMatched(sk.StudentT(sk.Exponential(), df=4))
        >>> round(float(matched.variance), 3)
        2.0
    """

    model: Model

    is_gaussian: ClassVar[bool] = True

    latent = _wrapped("latent")
    loc = _wrapped("loc")
    scale = _wrapped("scale")
    nugget = _wrapped("nugget")
    beta = _wrapped("beta")
    nugget_on = _wrapped("nugget_on")
    is_multivariate = _wrapped("is_multivariate")
    n_variables = _wrapped("n_variables")
    mean = _wrapped("mean")
    variance = _wrapped("variance")
    source = _wrapped("source")

    if TYPE_CHECKING:  # a checker would take the abstract attributes for arguments

        def __init__(self, model: Model) -> None: ...

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(
                f"MomentMatched wraps a model, such as StudentT(Exponential()), not {self.model!r}."
            )
        if self.model.has_margin:
            raise InputError(
                "A Copula needs no Gaussian approximation: fit it as it is, and for a joint "
                "likelihood give likelihood='vecchia'."
            )

    def __getattr__(self, name: str) -> Parameter:
        """The wrapped family's own parameters, such as `df`."""
        model = vars(self).get("model")
        if isinstance(model, Model) and name in model.params:
            return (model.params | surfaces_of(model))[name]
        raise AttributeError(f"MomentMatched has no attribute {name!r}.")

    def pair_logpdf(
        self,
        z1: Numbers,
        z2: Numbers,
        h: Separation,
        components: Any = None,
    ) -> Float[Array, "..."]:
        one, two = (self.marginal(k)._margin for k in components or (0, 0))
        gap = 1 - self.covariance(h, components) * (1 / (one.scale * two.scale))
        # A smaller gap is the rounding of that difference.
        floor = 4 * jnp.finfo(gap.dtype).eps
        gap = jnp.where(gap < floor, floor, gap)
        density = bvn_logpdf(one.standardize(z1), two.standardize(z2), gap)
        return density - log(one.scale) - log(two.scale)

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        return self._margin.logpdf(z)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return self._margin.cdf(z)

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return self._margin.quantile(p)

    def covariance(self, h: Separation, components: Any = None) -> Float[Array, "..."]:
        return self.model.covariance(h, **_keywords(components))

    def correlation(self, h: Separation, components: Any = None) -> Float[Array, "..."]:
        return self.model.correlation(h, **_keywords(components))

    def variogram(self, h: Separation, components: Any = None) -> Float[Array, "..."]:
        return self.model.variogram(h, **_keywords(components))

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        return self.model.starting_values(sample)

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return self.model.advice(on_bound)

    def why_constant(self, name: str) -> str | None:
        if name in ("loc", "scale", "nugget") or name in values_of(self.latent):
            return None
        return "fit the model that it wraps, which has joint likelihoods of its own"

    def check_space(self, space: Space) -> None:
        self.model.check_space(space)

    def for_variables(self, count: int) -> Self:
        return dataclasses.replace(self, model=self.model.for_variables(count))

    def for_sites(self, sites: SiteView) -> Self:
        return dataclasses.replace(self, model=self.model.for_sites(sites))

    def marginal(self, component: Any) -> Self:
        return dataclasses.replace(self, model=self.model.marginal(component))

    @property
    def title(self) -> str:
        return f"Gaussian approximation of the {self.model.title}"

    @property
    def _margin(self) -> Gaussian:
        moments = {"loc": self.mean, "scale": jnp.sqrt(self.variance)}
        return with_values(Gaussian(self.latent), moments)


def _keywords(components: Any) -> dict[str, Any]:
    return {} if components is None else {"components": components}
