"""The Matérn correlation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import comb, gammaln, kve, perm, rgamma

from jaxsk._core.parameters import Interval, Parameter, parameter
from jaxsk.correlations.closed_form import TAYLOR_POWERS, ClosedForm, whole_value
from jaxsk.correlations.correlation import Correlation, check_on_sphere
from jaxsk.correlations.expansion import Expansion
from jaxsk.correlations.exponential import Exponential
from jaxsk.correlations.spectra import matern_log_spectra
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.special.elementary import is_double, log, log1p

_SMOOTHEST = 100


class Matern(Correlation):
    """The Matérn correlation, whose `smoothness` s sets how smooth the field is.

    ρ = 2^(1−s)/Γ(s)·xˢ·K_s(x), with x = h / `lengthscale`. There is no √(2s) in the argument, so a
    smoother one also reaches further. It is valid in every dimension, and on the sphere with
    great-circle distance for s ≤ ½ only (Gneiting, 2013).

    Args:
        lengthscale: Divides the distance, and is in the unit of the sites.
        smoothness: Above 0, and up to 100. At ½ this is the exponential.

    Example:
        >>> round(float(sk.Matern(2.0, smoothness=1.5)(2.0)), 4)
        0.7358
    """

    smoothness: Parameter = parameter(
        0.5, Interval(0.0, _SMOOTHEST, "upper"), specialize=True, kw_only=False
    )

    in_every_dimension = True

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        form = self._closed_form()
        if form:
            return form(h)
        return _Expansion().evaluate(self.log_scaled(h), self.smoothness, complement=False)

    def complement(self, h: Separation) -> Float[Array, "..."]:
        form = self._closed_form()
        if form:
            return form.complement(h)
        return _Expansion().evaluate(self.log_scaled(h), self.smoothness, complement=True)

    def minus_log(self, h: Separation) -> Float[Array, "..."]:
        """Where ρ nears underflow, by the first terms of Debye's expansion of K_s."""
        x = self.scaled(h)
        edge = 500.0 if is_double(x) else 50.0
        near = jnp.minimum(x, edge) * self.lengthscale
        gap = self.complement(near)
        is_close = gap < 0.5
        own = jnp.where(is_close, -log1p(-jnp.where(is_close, gap, 0.0)), -log(self(near)))
        s, far = self.smoothness, jnp.maximum(x, edge)
        beyond = _debye(far, s) - _debye(jnp.full_like(far, edge), s)
        return own + jnp.where(x > edge, beyond, 0.0)

    def check_space(self, space: Space) -> None:
        check_on_sphere(self, space, smoothness=0.5)

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        return {"smoothness": (0.01, 30.0 if space.radius is None else 0.5)}

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        return matern_log_spectra(lengthscales, float(self.smoothness), space)

    def _closed_form(self) -> ClosedForm | None:
        """ρ = exp(−x)·Σₖ C(n, k)·(2n − k)!/(2n)!·(2x)ᵏ at s = n + ½."""
        n = whole_value(self.smoothness - 0.5, 7)
        if n is None:
            return None
        k = np.arange(n + 1)
        taylor = (-1.0) ** TAYLOR_POWERS * rgamma(TAYLOR_POWERS + 1)
        factor = comb(n, k) * 2.0**k / perm(2 * n, k)
        return ClosedForm(Exponential(self.lengthscale), 1.0, factor, taylor)


def _debye(x: Array, s: Parameter) -> Array:
    """−log(xˢ·K_s(x)), up to a constant, with an error of order 1/x³."""
    root = jnp.sqrt(s * s + x * x)
    p = (s / root) ** 2
    series = (5 * p - 3) / (24 * root) + (81 - 462 * p + 385 * p * p) / (1152 * root**2)
    return root - s * log(s + root) + log(root) / 2 - log1p(series)


class _Expansion(Expansion):
    """Beyond x = 2, Debye's uniform form leaves a remainder that is smooth in 1/√(n² + x²)."""

    rows = range(_SMOOTHEST + 1)
    reach = 2000.0

    def edge(self, n: Any) -> float:
        return 2.0

    def weight(self, s: np.ndarray, nu: np.ndarray) -> float:
        return 1.0

    def envelope(self, x: Array, log_x: Array, n: Array) -> tuple[Array, Array, Array]:
        r, start = jnp.sqrt(n**2 + x**2), jnp.sqrt(n**2 + 4)
        return log((n + r) * (1 / (n + start))), start - r, 2 * start * (1 / r) - 1

    def remainder(self, u: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        start = np.sqrt(n**2 + 4)
        r = 2 * start / (u + 1)
        x = np.sqrt(r**2 - n**2)
        scaled = np.log(2 * kve(nu, x)) + nu * np.log(x / 2) - gammaln(nu + 1)  # log(ρ/ν) + x
        return scaled - (nu - 0.5) * np.log((n + r) / (n + start)) + (n**2 / (r + x) - start)

    def remainder_terms(self, n: int) -> int:
        return 20 if n < 3 else 25
