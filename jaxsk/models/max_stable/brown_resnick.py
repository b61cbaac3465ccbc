"""The field of Brown and Resnick (1977), in the form of Kabluchko, Schlather and de Haan (2009)."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk.correlations import Correlation
from jaxsk.geometry.lag import Separation
from jaxsk.margins import GEV
from jaxsk.models.field import positive_gap
from jaxsk.models.max_stable.model import MaxStable
from jaxsk.models.max_stable.standard import StandardMaxStable, Table
from jaxsk.special.elementary import log, log1p, materialize
from jaxsk.special.normal import normal_logcdf, normal_logpdf

_INDEPENDENT = 1e5  # a semivariogram at which no storm reaches both of two sites


class StandardBrownResnick(StandardMaxStable):
    """A storm's shape is exp(G − Var G/2), for a Gaussian field G with the semivariogram γ."""

    own_dependence: ClassVar[float] = 0.0

    def __check_init__(self) -> None:
        if not self.latent.is_divisible:
            raise InputError(
                "BrownResnick takes −log ρ for its semivariogram, which that of "
                f"{self.latent.title} is not known to be: use Exponential, PoweredExponential, "
                "Matern or Cauchy, or else ExtremalT."
            )

    def why_constant(self, name: str) -> str | None:
        return "it would leave no known semivariogram. Give it one number, or use ExtremalT"

    def pair_dependence(self, h: Separation) -> Float[Array, "..."]:
        """γ = −log((1 − `nugget`)·ρ)."""
        return self.latent.minus_log(h) - log1p(-jnp.asarray(self.nugget))

    def pair_parts(self, step: Array, h: Separation) -> tuple[Array, Array, Array]:
        """With a = √(2γ) and w = a/2 + step/a, they are Φ(w), Φ(a − w) and φ(w)/a."""
        gamma = positive_gap(self.pair_dependence(h))
        a = materialize(jnp.sqrt(2 * jnp.where(gamma > _INDEPENDENT, _INDEPENDENT, gamma)))
        tilt = step / a
        first, second = (materialize(normal_logcdf(a / 2 + sign * tilt)) for sign in (1, -1))
        return first, second, normal_logpdf(a / 2 + tilt) - log(a)

    def gaussian_covariance(self, table: Table) -> Table:
        """That of G less its mean over the sites."""
        means = table.mean(axis=-1, keepdims=True)
        return means + means.mT - table - means.mean(axis=-2, keepdims=True)

    def seen_from(self, row: Float[np.ndarray, "... sites"]) -> tuple[Any, Any]:
        return -row, np.ones_like(row)

    def mapped(self, log_shape: np.ndarray) -> tuple[np.ndarray, Any]:
        return log_shape, np.zeros_like(log_shape)

    def unmapped(self, value: np.ndarray) -> np.ndarray:
        return value

    @property
    def title(self) -> str:
        return f"Brown–Resnick field with {self.latent.title} correlation"


class BrownResnick(MaxStable):  # type: ignore[misc]
    """A max-stable field whose dependence fades to nothing with distance.

    Its semivariogram is γ = −log((1 − `nugget`)·ρ), and its extremal coefficient 2·Φ(√(γ/2)).
    `PoweredExponential` gives the usual power law γ = (h/`lengthscale`)^`shape`, and with
    `shape=2` Smith's field.

    Args:
        latent: ρ: `Exponential`, `PoweredExponential`, `Matern` or `Cauchy`, perhaps `Anisotropic`.
        loc, scale, tail: Those of the GEV margins. Each may be a surface such as `Linear`.
        beta: One coefficient a covariate, which adds to `loc`.
        nugget: As for any field.

    Example:
        >>> model = sk.BrownResnick(sk.PoweredExponential(30.0), loc=25.0, scale=8.0, tail=0.1)
        >>> round(float(model.extremal_coefficient(60.0)), 3), round(float(model.return_level(100)))
        (1.683, 72)
    """

    standard: ClassVar[type[StandardMaxStable]] = StandardBrownResnick

    def __init__(
        self,
        latent: Correlation,
        *,
        loc: Any = 0.0,
        scale: Any = 1.0,
        tail: Any = 0.0,
        beta: Any = None,
        nugget: Any = 0.0,
    ) -> None:
        field = StandardBrownResnick(latent, nugget=nugget)
        self._set(field, GEV(loc=loc, scale=scale, tail=tail), beta)
