"""What `godambe` and `bootstrap` give back."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout
from jaxsk._core.tables import Report, Table
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.result import FitResult
from jaxsk.models import Model
from jaxsk.uncertainty.calibration import ErrorSpread
from jaxsk.uncertainty.links import links_of
from jaxsk.uncertainty.plausible import plausible_models


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """What `godambe` and `bootstrap` return: how well a fit determines its free parameters.

    It has standard errors, intervals, and the criteria PLIC and BLIC. Matrices are on the
    parameters' natural scale.

    Attributes:
        result: The fit.
        names: The label of each free entry, such as `scale` or `beta[altitude]`.
        H: Minus the Hessian of the log likelihood.
        J: The variance of its gradient.
        cov: The covariance of the estimates, H⁻¹JH⁻¹. An undetermined entry has variance `inf`.
        effective_parameters: tr(JH⁻¹), by which the log likelihood flatters the fit.
        source: In words, what the errors were computed from.
        dof: The degrees of freedom of that computation, which the intervals allow for.
        on_bound: The entries that sit on a bound, with `"lower"` or `"upper"`.
        undetermined: The entries along which the likelihood does not curve down.
        notes: All of that in words, with advice.
        samples: The refitted values of each free parameter, along a first axis, if there are any.
        n_failed: How many refits failed, and are left out.
        calibration: What gives the `spread`, where the standard errors do not.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> errors = sk.godambe(result, key=jax.random.key(1), calibrate=False)
        >>> lower, upper = errors.intervals(0.95)["lengthscale"]
        >>> bool(lower < result.params["lengthscale"] < upper)
        True
    """

    result: FitResult
    names: tuple[str, ...]
    H: Float[np.ndarray, "p p"]
    J: Float[np.ndarray, "p p"]
    cov: Float[np.ndarray, "p p"]
    effective_parameters: float
    source: str
    dof: float
    on_bound: dict[str, str]
    undetermined: tuple[str, ...]
    notes: tuple[str, ...]
    samples: dict[str, np.ndarray] | None = None
    n_failed: int = 0
    calibration: Callable[[], ErrorSpread] | None = None

    @functools.cached_property
    def spread(self) -> ErrorSpread:
        """What the intervals rest on."""
        if self.calibration is None:
            errors = np.sqrt(self.cov.diagonal())
            return ErrorSpread(np.zeros(len(errors)), errors, errors)
        return self.calibration()

    def plausible_models(self, count: int) -> list[Model]:
        """About this many models, whose parameters have the estimates' covariance."""
        return plausible_models(self.result, self.cov, count)

    @property
    def layout(self) -> Layout:
        """Where each free parameter lies among the `names`."""
        return Layout.of(self.result.model, self.result.fixed)

    @property
    def std_errors(self) -> dict[str, Any]:
        """The standard error of each free parameter, shaped as in `params`."""
        errors = self._by_name(np.sqrt(self.cov.diagonal()), diagonal=0.0)
        for name, error in self._errors_of_rests().items():
            errors[name][-1] = error
        return errors

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The (lower, upper) ends for each free parameter, inside its support.

        They are symmetric in the logarithm of a positive parameter, in log(1 + 1/df), and in the
        inverse hyperbolic tangent of one with two open ends. Others are cut off at their bounds.
        On a region only a few ranges wide, refits correct their bias and their width.
        """
        lower, upper = map(self._by_name, self.ends(level))
        for name, error in self._errors_of_rests().items():
            ends = self.result.params[name][-1] + special.stdtrit(self.dof, tails(level)) * error
            lower[name][-1], upper[name][-1] = np.clip(ends, 0, 1)
        return {name: (lower[name], upper[name]) for name in lower}

    @property
    def plic(self) -> float:
        """−2·loglik + 2·tr(JH⁻¹), the pairwise form of AIC. Lower is better."""
        return -2 * self.result.loglik + 2 * self.effective_parameters

    @property
    def blic(self) -> float:
        """−2·loglik + log(n)·tr(JH⁻¹) for n observations, the pairwise form of BIC."""
        penalty = math.log(self.result.data.n_observed) * self.effective_parameters
        return -2 * self.result.loglik + penalty

    def summary(self, level: float = 0.95) -> Report:
        """Estimates, errors and intervals as text, which shows as a table in a notebook."""
        result, columns = self.result, np.array([np.sqrt(self.cov.diagonal()), *self.ends(level)])
        figures = dict(zip(self.names, columns.T.tolist(), strict=True))
        rows = [
            (label, value, *(_rounded(figures[label]) if label in figures else [""] * 3), remark)
            for label, value, remark in result.rows()
        ]
        ends = (f"{100 * p:g}%" for p in tails(level))
        heading = [
            *result.heading(),
            f"Log likelihood {result.loglik:.4f}, PLIC {self.plic:.1f}, BLIC {self.blic:.1f}, "
            f"{self.effective_parameters:.1f} effective parameters",
            f"Errors from {self.source}",
        ]
        return Report(
            heading, Table(("parameter", "estimate", "std error", *ends, ""), rows), self.notes
        )

    def ends(self, level: float) -> tuple[Vector, Vector]:
        """The lower and the upper ends of the intervals, in the order of `names`."""
        reach, (shift, below, above) = special.stdtrit(self.dof, tails(level)[1]), self.spread
        values = self.layout.vector(self.result.model.params)
        entries = zip(
            links_of(self.result), values, reach * above + shift, reach * below - shift, strict=True
        )
        lower, upper = np.transpose([link.interval(*margins) for link, *margins in entries])
        return lower, upper

    def _errors_of_rests(self) -> dict[str, float]:
        """The error of each last weight, which is 1 less the others."""
        layout = self.layout
        return {
            name: math.sqrt(max(self.cov[where, where].sum(), 0.0))
            for name, where in layout.slices.items()
            if layout.declarations[name].is_simplex
        }

    def _by_name(self, vector: Vector, diagonal: float = 1.0) -> dict[str, Any]:
        params = self.layout.unpack(vector, diagonal).items()
        return {name: value if np.ndim(value) else float(value) for name, value in params}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def tails(level: float) -> tuple[float, float]:
    """The chances below the two ends of a central interval."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"level is a share between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def _rounded(figures: list[float]) -> list[float]:
    """An error to three digits, and the ends of its interval to as many as tell them apart."""
    error, *ends = figures
    finite = 0 < error < math.inf and all(map(math.isfinite, ends))
    digits = (
        int(np.clip(3 + math.log10(max(*map(abs, ends), error) / error), 3, 6)) if finite else 3
    )
    return [float(f"{error:.3g}"), *(float(f"{end:.{digits}g}") for end in ends)]
