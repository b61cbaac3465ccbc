"""The scale on which an estimate is taken to be normal, which its support decides."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxsk._core.layout import Layout
from jaxsk._core.parameters import POSITIVE, Interval
from jaxsk.fitting.result import FitResult


@dataclasses.dataclass(frozen=True)
class Link:
    """g(θ): log θ on (0, ∞), −log(1 + 1/θ) on (2, ∞), artanh between two open ends, and else θ.

    The second is for `df`. It is finite at ∞, and the error of 1/df grows about as 1 + 1/df.
    """

    support: Interval
    period: float = math.inf

    @property
    def kind(self) -> str:
        support = self.support
        if support.closed != "neither" or support.lower == -math.inf:
            return "identity"
        if support.upper < math.inf:
            return "artanh"
        return "log" if support.lower == 0 else "reciprocal" if support.lower > 0 else "identity"

    def __call__(self, value: Any) -> Any:
        match self.kind:
            case "log":
                return np.log(value)
            case "reciprocal":
                return -np.log1p(1 / value)
            case "artanh":
                return np.log((value - self.support.lower) / (self.support.upper - value)) / 2
        return value

    def slope(self, value: float) -> float:
        """g′(θ)."""
        match self.kind:
            case "log":
                return 1 / value
            case "reciprocal":
                return 1 / (value * (value + 1))
            case "artanh":
                return (1 / (value - self.support.lower) + 1 / (self.support.upper - value)) / 2
        return 1.0

    def inverse(self, linked: float) -> float:
        """The θ of the support whose g(θ) is nearest. It may be infinite."""
        lower, upper = self.support.lower, self.support.upper
        match self.kind:
            case "log":
                value = math.exp(linked) if linked < 700 else math.inf
            case "reciprocal":
                value = 1 / math.expm1(min(-linked, 700)) if linked < 0 else math.inf
            case "artanh":
                value = lower + (upper - lower) * (1 + math.tanh(linked)) / 2
            case _:
                value = linked
        if math.isfinite(lower) and not self.support.has_lower:
            lower = max(math.nextafter(lower, upper), 1e-300 if lower == 0 else lower)
        if math.isfinite(upper) and not self.support.has_upper:
            upper = math.nextafter(upper, lower)
        return min(max(value, lower), upper)

    def interval(self, value: float, down: float, up: float) -> tuple[float, float]:
        """From g⁻¹(g(θ) − g′(θ)·down) to g⁻¹(g(θ) + g′(θ)·up). It holds θ, and at most a period."""
        down, up = (min(self.slope(value) * margin, self.period / 2) for margin in (down, up))
        centre = self(value)
        return min(self.inverse(centre - down), value), max(self.inverse(centre + up), value)


def links_of(result: FitResult) -> list[Link]:
    """One for each free entry, with the support narrowed to what is valid on the data's space."""
    layout = Layout.of(result.model, result.fixed)
    limits, links = result.model.latent.limits(result.data.sites.space), []
    for name, entries in layout.entries.items():
        support = layout.declarations[name].support
        # The limits of a ratio only keep a fit finite, and its logarithm is what is about normal.
        if name in limits and not (support == POSITIVE and limits[name][0] > 0):
            lower, upper = np.clip(limits[name], support.lower, support.upper).tolist()
            support = Interval(lower, upper, "both" if support.contains(lower) else "upper")
        links += [Link(support, layout.declarations[name].period or math.inf)] * len(entries)
    return links
