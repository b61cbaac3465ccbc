"""The base class of every family."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import check_supports, values_of
from jaxsk._core.parameters import POSITIVE, Interval, Numbers, Parameter, parameter
from jaxsk.correlations import Correlation
from jaxsk.models.model import Model
from jaxsk.special.elementary import is_double


class Field(Model):
    """The base of every family: a random field that is built from latent Gaussian fields.

    To add a family, subclass this, declare its parameters with `parameter`, and write
    `pair_logpdf`. That is enough to fit it. `mean`, `variance` and `covariance` add prediction, and
    `construct` adds simulation. They are all written for a stationary field; a surface such as
    `Linear` may then stand for `loc`, `scale` or `nugget` with no change to the class.

    Args:
        latent: The correlation ρ of the latent Gaussian fields.
        loc: The location is `loc + covariates @ beta`, and is added to the field.
        beta: One coefficient a covariate, or `None` for no covariate effect.
        scale: σ, never σ².
        nugget: A share in [0, 1). Two different observations have the latent correlation
            (1 − `nugget`)·ρ(h).
        nugget_on: `"all"` latent fields, or the `"base"` field (G or Y) alone.

    Example:
        >>> class Doubled(sk.Field):
        ...     def pair_logpdf(self, z1, z2, h):
        ...         shared = {"loc": self.loc, "nugget": self.nugget}
        ...         gaussian = sk.Gaussian(self.latent, scale=2 * self.scale, **shared)
        ...         return gaussian.pair_logpdf(z1, z2, h)
        >>> list(Doubled(sk.Exponential()).params)
        ['loc', 'scale', 'nugget', 'lengthscale']
    """

    latent: Correlation
    loc: Parameter = parameter(0.0, units="value")
    beta: Parameter = parameter(None)
    scale: Parameter = parameter(1.0, POSITIVE, units="value")
    nugget: Parameter = parameter(0.0, Interval(0.0, 1.0, closed="lower"))
    nugget_on: str = eqx.field(default="all", static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.latent, Correlation):
            raise InputError(
                f"The first argument of {type(self).__name__} is the latent correlation, "
                f"such as Exponential(), not {self.latent!r}."
            )
        if self.nugget_on not in ("all", "base"):
            raise unknown_name("nugget_on", self.nugget_on, ["all", "base"])
        check_supports(self)

    def why_constant(self, name: str) -> str | None:
        if self.is_multivariate:
            return "a surface serves a model of one variable, so fit each variable by itself"
        if name == "nugget" and self.nugget_on != "all":
            return "a varying nugget lies on every latent field, so leave nugget_on out"
        if name in ("loc", "beta", "scale", "nugget") or name in values_of(self.latent):
            return Model.why_constant(self, name)
        if self.transforms_gaussian:
            return None
        return (
            "it shapes the dependence between sites too, and no valid field is known in which it "
            "varies. Give it one number, or use TukeyGH or a Copula, whose tails and skew may vary"
        )

    def standardize(self, z: Numbers) -> Float[Array, "..."]:
        """(z − `loc`) / `scale`."""
        return (jnp.asarray(z) - self.loc) * (1 / self.scale)

    def base_correlation(self, h: Any) -> Float[Array, "..."]:
        """r, the correlation of G or Y between two different observations."""
        return (1 - self.nugget) * self.latent(h)

    def auxiliary_correlation(self, h: Any) -> Float[Array, "..."]:
        """The correlation of X, and of the fields in W."""
        return self.base_correlation(h) if self.nugget_on == "all" else self.latent(h)

    def base_gap(self, h: Any) -> Float[Array, "..."]:
        """1 − `base_correlation`, without the cancellation at near sites."""
        return positive_gap(self.nugget + (1 - self.nugget) * self.latent.complement(h))

    def auxiliary_gap(self, h: Any) -> Float[Array, "..."]:
        """1 − `auxiliary_correlation`, without the cancellation at near sites."""
        if self.nugget_on == "all":
            return self.base_gap(h)
        return positive_gap(self.latent.complement(h))


def too_heavy(name: str, on_bound: Mapping[str, str], side: str) -> list[str]:
    """The advice of a family whose variance grows without limit towards this bound."""
    if on_bound.get(name) != side:
        return []
    return [
        "The tails are heavier than this family's can be, and its variance is now nearly infinite, "
        f"which spoils kriging: fix {name}, or try a skewed family or a transform."
    ]


def positive_gap(gap: Float[Array, "..."]) -> Float[Array, "..."]:
    """Keeps 1 − r above 0, where a pair has no density, by enough for finite derivatives."""
    floor = 1e-30 if is_double(gap) else 1e-12
    return jnp.where(gap < floor, floor, gap)
