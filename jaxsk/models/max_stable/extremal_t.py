"""The extremal-t field of Opitz (2013), which with one degree of freedom is Schlather's (2002)."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.parameters import POSITIVE, Parameter, parameter
from jaxsk.correlations import Correlation
from jaxsk.geometry.lag import Separation
from jaxsk.margins import GEV
from jaxsk.models.max_stable.model import MaxStable
from jaxsk.models.max_stable.standard import StandardMaxStable, Table
from jaxsk.models.model import Sample
from jaxsk.special.elementary import exprel, is_double, log, materialize
from jaxsk.special.student import inline_student_logcdf, student_logpdf
from jaxsk.special.student_table import tabulated_student_logcdf


class StandardExtremalT(StandardMaxStable):
    """A storm's shape is max(G, 0)^`df`, for a Gaussian field G with the latent correlation."""

    df: Parameter = parameter(4.0, POSITIVE)

    own_dependence: ClassVar[float] = 1.0

    def pair_dependence(self, h: Separation) -> Float[Array, "..."]:
        """The correlation r."""
        return self.base_correlation(h)

    def pair_parts(self, step: Array, h: Separation) -> tuple[Array, Array, Array]:
        """T(b·(eᵈ − r)), T(b·(e⁻ᵈ − r)), and the former's slope in `step`.

        T is Student's with ν + 1 degrees of freedom, d = step/ν and b = √((ν + 1)/(1 − r²)).
        """
        gap, most = self.base_gap(h), 200.0 if is_double(step) else 25.0
        df = jnp.asarray(self.df, gap.dtype)
        b = materialize(jnp.sqrt((df + 1) / (gap * (2 - gap))))
        exact = step / df
        d = jnp.clip(exact, -most, most)
        up, down = (materialize(b * (sign * d * exprel(sign * d) + gap)) for sign in (1, -1))
        if df.ndim:
            first, second = (inline_student_logcdf(x, df + 1) for x in (up, down))
        else:
            first, second = tabulated_student_logcdf((up, down), df + 1)
        # Beyond the clip, the density goes on falling as its power does.
        beyond = jnp.where(exact > d, -(df + 1), 1.0) * (exact - d)
        return first, second, student_logpdf(up, df + 1) + log(b / df) + d + beyond

    def gaussian_covariance(self, table: Table) -> Table:
        return table

    def seen_from(self, row: Float[np.ndarray, "... sites"]) -> tuple[Any, Any]:
        return row, row

    def mapped(self, log_shape: np.ndarray) -> tuple[np.ndarray, Any]:
        power = np.minimum(log_shape / self.df, 100.0)
        return np.exp(power), power - np.log(self.df)

    def unmapped(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.df * np.log(np.maximum(value, 0.0))

    @property
    def radial_df(self) -> float:
        return float(self.df) + 1

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        return [{"loc": 0.0, "scale": 1.0, "df": 3.0}]

    @property
    def title(self) -> str:
        return f"Extremal-t field with {self.latent.title} correlation"


class ExtremalT(MaxStable):  # type: ignore[misc]
    """A max-stable field in which even far sites keep some dependence, the less the larger `df`.

    Its extremal coefficient is 2·T(√((`df` + 1)·(1 − r)/(1 + r))), for the latent correlation r and
    Student's T with `df` + 1 degrees of freedom. `df=1` is Schlather's field.

    Args:
        latent: Any correlation.
        df: Any positive number.
        loc, scale, tail: Those of the GEV margins. Each may be a surface such as `Linear`.
        beta: One coefficient a covariate, which adds to `loc`.
        nugget: As for any field.

    Example:
        >>> schlather = sk.ExtremalT(sk.Exponential(10.0), df=1)
        >>> round(float(schlather.extremal_coefficient(1e6)), 3)
        1.707
    """

    standard: ClassVar[type[StandardMaxStable]] = StandardExtremalT

    def __init__(
        self,
        latent: Correlation,
        *,
        df: Any = 4.0,
        loc: Any = 0.0,
        scale: Any = 1.0,
        tail: Any = 0.0,
        beta: Any = None,
        nugget: Any = 0.0,
    ) -> None:
        field = StandardExtremalT(latent, df=df, nugget=nugget)
        self._set(field, GEV(loc=loc, scale=scale, tail=tail), beta)
