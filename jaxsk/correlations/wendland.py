"""The generalised Wendland correlation."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial
from scipy.special import beta, binom, log_expit, poch

from jaxsk._core.parameters import Interval, Parameter, is_traced, parameter
from jaxsk.correlations.askey import Askey, as_power, check_power, least_power
from jaxsk.correlations.closed_form import TAYLOR_POWERS, ClosedForm, whole_value
from jaxsk.correlations.correlation import Correlation, check_on_sphere
from jaxsk.correlations.expansion import Expansion
from jaxsk.correlations.spectra import wendland_log_spectra
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.special.elementary import log1p

_SMOOTHEST = 30


class Wendland(Correlation):
    """The generalised Wendland correlation, which is smooth and reaches 0 at the lengthscale.

    ρ = ∫ₓ¹ (u² − x²)^κ·(1 − u)^(μ−1) du / B(2κ + 1, μ) for x = h / `lengthscale` < 1. It is valid
    in d dimensions when μ ≥ κ + (d + 1)/2. The sphere with great-circle distance counts as d = 3,
    and the support may not pass the antipode unless κ = 0 (Gneiting, 2013).

    Args:
        lengthscale: The distance at which ρ reaches 0, in the unit of the sites.
        smoothness: κ, from 0 to 30. At 0 this is `Askey`.
        power: μ, a setting that is never estimated.

    Example:
        >>> round(float(sk.Wendland(2.0, smoothness=1.0, power=4)(1.0)), 4)
        0.1094
    """

    smoothness: Parameter = parameter(
        1.0, Interval(0.0, _SMOOTHEST, "both"), specialize=True, kw_only=False
    )
    power: float = eqx.field(default=4.0, static=True, converter=as_power)

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        form = self._closed_form()
        if form:
            return form(h)
        nu = self.smoothness + 0.5
        return _Expansion(self.power).evaluate(self.log_scaled(h), nu, complement=False)

    def complement(self, h: Separation) -> Float[Array, "..."]:
        form = self._closed_form()
        if form:
            return form.complement(h)
        nu = self.smoothness + 0.5
        return _Expansion(self.power).evaluate(self.log_scaled(h), nu, complement=True)

    def check_space(self, space: Space) -> None:
        smoothness = 0.0 if is_traced(self.smoothness) else float(np.max(self.smoothness))
        check_power(f"Wendland with smoothness={smoothness:g} and", self.power, smoothness, space)
        if space.radius is not None and smoothness > 0:
            check_on_sphere(self, space, lengthscale=math.pi * space.radius)

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        limits = {"smoothness": (0.0, min(self.power - least_power(space), float(_SMOOTHEST)))}
        if space.radius is not None:
            limits["lengthscale"] = (0.0, math.pi * space.radius)
        return limits

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        return wendland_log_spectra(lengthscales, float(self.smoothness), self.power, space)

    def _closed_form(self) -> ClosedForm | None:
        """ρ ∝ (1 − x)^(κ+μ)·Σⱼ C(κ, j)·B(κ + j + 1, μ)·(2x)^(κ−j)·(1 − x)ʲ at whole κ."""
        kappa, mu = whole_value(self.smoothness, 4), self.power
        if kappa is None:
            return None
        rate = mu + 2 * kappa + 7
        x = Polynomial([0, 1 / rate])
        factor: Any = sum(
            binom(kappa, j) * beta(kappa + j + 1, mu) * (2 * x) ** (kappa - j) * (1 - x) ** j
            for j in range(kappa + 1)
        )
        taylor = binom(mu + kappa, TAYLOR_POWERS) * (-1 / rate) ** TAYLOR_POWERS
        base = Askey(self.lengthscale, mu + kappa)
        return ClosedForm(base, rate, factor.coef / factor.coef[0], taylor)


class _Expansion(Expansion):
    """With ν = κ + ½. Beyond the edge, ρ/(1 − x)^(κ+μ) is smooth in log x."""

    mu: float
    reach = 1.0

    @property
    def rows(self) -> range:
        # No space allows a smoothness above μ − 1.
        return range(1, min(math.ceil(self.mu), _SMOOTHEST) + 2)

    def edge(self, n: Any) -> Any:
        return 2 / (self.mu + 2 * n + 6)

    def weight(self, s: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return poch(self.mu + 2 * (nu - s), 2 * s)

    def envelope(self, x: Array, log_x: Array, n: Array) -> tuple[Array, Array, Array]:
        a = log1p(-x)
        return a, self.mu * a, log_x * (2 / jnp.log(self.edge(n))) - 1

    def remainder(self, u: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        """From ρ ∝ (1 − x)^(κ+μ)·∫₀¹ t^κ·(2x + (1 − x)·t)^κ·(1 − t)^(μ−1) dt."""
        x = np.append(self.edge(n) ** ((u + 1) / 2), 0.0)[:, None]
        kappa = nu[..., None] - 0.5
        s = np.linspace(-5, 5, 128)  # a double exponential rule, centred on the integrand's peak
        logit = math.log(2 * n / self.mu) + np.sinh(s)
        log_t = log_expit(logit)
        log_weight = np.log(np.cosh(s)) + log_t + self.mu * log_expit(-logit)
        log_product = log_t + np.log(2 * x + (1 - x) * np.exp(log_t))
        integral = np.exp(kappa * log_product + log_weight).sum(axis=-1)
        return np.log(integral[:, :-1] / (nu * integral[:, -1:]))

    def remainder_terms(self, n: int) -> int:
        return min(4 * math.ceil(0.75 - 2.25 * math.log(self.edge(n))), 44)
