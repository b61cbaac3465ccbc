"""Coordinates in which a fit's constraints are a box, so that an estimate can reach its bound."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import values_of
from jaxsk._core.parameters import Declaration
from jaxsk.geometry import Space

Vector = Float[np.ndarray, " p"]
_MARGIN = 1e-6  # by which a fit keeps off an open end, as a share of the support's width


class Magnitudes(NamedTuple):
    """How large the data and the distances are. The first three have one entry a variable."""

    narrow: np.ndarray  # the smaller of the residuals' robust and plain spread
    wide: np.ndarray  # their spread about the location, at the most
    beta: np.ndarray  # the coefficients that would explain all of it
    shortest: float
    longest: float
    times: tuple[float, float] = (1.0, 1.0)  # the shortest and the longest time lag


class BoundedCoordinates:
    """Each free entry as itself, as its logarithm if it is positive, or else as its reciprocal.

    The reciprocal is for supports such as df > 2, whose limit at infinity is a model too.

    Attributes:
        lower, upper: The corners of the box.
        stride: A long step in each coordinate.
    """

    def __init__(
        self, layout: Layout, params: Params, space: Space, sizes: Magnitudes, single: bool
    ) -> None:
        self._layout, self._params, self._space = layout, params, space
        limits = layout.model(params).latent.limits(space)
        self._charts = {
            name: chart for name in layout.free if (chart := layout.declarations[name].chart)
        }
        self.is_log, self.is_reciprocal = np.zeros((2, layout.size), bool)
        low, high, self.stride = np.zeros((3, layout.size))
        for name, where in layout.slices.items():
            declaration = layout.declarations[name]
            support = declaration.support
            if support.upper == math.inf and support.lower >= 0 and not support.has_lower:
                has_limit = support.lower > 0 or declaration.null == math.inf
                self.is_reciprocal[where] = has_limit
                self.is_log[where] = not has_limit
            has_entries = np.ndim(params[name]) and declaration.surface is None
            own = sizes if has_entries else sizes._replace(
                narrow=sizes.narrow.min(), wide=sizes.wide.max()
            )  # fmt: skip
            low[where], high[where], self.stride[where] = _range(declaration, own, single)
            if declaration.surface is not None:
                self.stride[where] = declaration.surface.strides(_unit(declaration.surface, sizes))
            if name == "beta":
                self.stride[where] = 2 * sizes.beta.ravel()
            if name in limits:
                low[where], high[where] = np.clip([low[where], high[where]], *limits[name])
        self._low, self._high = low, high
        self.lower, self.upper = np.sort([self._link(low), self._link(high)], axis=0)

    def encode(self, params: Params) -> Vector:
        """The point of the box that is nearest to these parameters."""
        vector = self._layout.vector(params)
        inside = np.clip(vector, self._low, self._high)
        for name, chart in self._charts.items():
            where, model = self._layout.slices[name], self._layout.model(self._named(inside))
            inside[where] = chart.encode(vector[where], model, self._space)
        return np.clip(self._link(inside), self.lower, self.upper)

    def decode(self, point: Vector) -> Params:
        """All the parameters, fixed ones too, at this point of the box."""
        return self._named(self._natural(point))

    def jacobian(self, point: Vector) -> Float[np.ndarray, "p p"]:
        """The derivatives of the free entries (rows) in the coordinates (columns)."""
        jacobian = np.diag(self._slope(point))
        for rows, k, column in self._chart_slopes(point):
            jacobian[rows, k] = column
        return jacobian

    def pull_back(self, point: Vector, gradient: Vector) -> Vector:
        """The transpose of `jacobian` times a gradient in the free entries, with no matrix."""
        pulled = self._slope(point) * gradient
        for name in self._charts:
            pulled[self._layout.slices[name]] = 0.0
        for rows, k, column in self._chart_slopes(point):
            pulled[k] += column @ gradient[rows]
        return pulled

    def _slope(self, point: Vector) -> Vector:
        value = self._unlink(point)
        return np.where(self.is_log, value, np.where(self.is_reciprocal, -(value**2), 1.0))

    def _chart_slopes(self, point: Vector) -> Iterator[tuple[slice, int, np.ndarray]]:
        """The entries under a chart, a coordinate that moves them, and their derivatives in it."""
        for name in self._charts:
            # A chart runs on the host, and its edge is the least over a grid of frequencies. An
            # error here turns a step a little; it does not move an optimum inside the box.
            rows = self._layout.slices[name]
            moving = [name]
            if not self._layout.declarations[name].is_simplex:
                moving += values_of(self._layout.model(self._params).latent)
            for where in (self._layout.slices[n] for n in moving if n in self._layout.free):
                for k in range(where.start, where.stop):
                    step = 1e-6 * self.stride[k] * (np.arange(len(point)) == k)
                    ends = np.clip([point + step, point - step], self.lower, self.upper)
                    change = self._natural(ends[0]) - self._natural(ends[1])
                    yield rows, k, change[rows] / max(ends[0, k] - ends[1, k], 1e-300)

    def sides(self, point: Vector) -> list[str | None]:
        """For each entry, the bound of its natural value that it sits on, if any."""
        at_low, at_high = point <= self.lower, point >= self.upper
        return [
            None if low == high else "lower" if low != flipped else "upper"
            for low, high, flipped in zip(at_low, at_high, self.is_reciprocal, strict=True)
        ]

    def _named(self, vector: Vector) -> Params:
        return self._params | self._layout.unpack(vector)

    def _natural(self, point: Vector) -> Vector:
        vector = np.clip(self._unlink(point), self._low, self._high)
        for name, chart in self._charts.items():
            where, model = self._layout.slices[name], self._layout.model(self._named(vector))
            vector[where] = chart.decode(point[where], model, self._space)
        return vector

    def _link(self, vector: Vector) -> Vector:
        point = np.log(vector, out=vector.copy(), where=self.is_log)
        return np.reciprocal(vector, out=point, where=self.is_reciprocal)

    def _unlink(self, point: Vector) -> Vector:
        vector = np.exp(point, out=point.copy(), where=self.is_log)
        return np.reciprocal(point, out=vector, where=self.is_reciprocal)


def _unit(surface: Any, sizes: Magnitudes) -> float:
    """A long step in the predictor of a surface."""
    declaration, support = surface.parameter, surface.parameter.support
    if surface.linked.name != "identity":
        return 1.5
    if declaration.period is not None:
        return declaration.period / 4
    if math.isfinite(support.upper - support.lower):
        return (support.upper - support.lower) / 2
    if declaration.units == "value":
        return float(sizes.wide.max()) * (2 if support.lower < 0 else 0.5)
    return sizes.longest if declaration.units == "distance" else 1.0


def _range(declaration: Declaration, sizes: Magnitudes, single: bool) -> tuple:
    """The least and the greatest value that a fit tries, and the stride of the coordinate."""
    support = declaration.support
    lower, upper = support.lower, support.upper
    if declaration.period is not None:  # with no bound to stick on
        return lower, upper, declaration.period / 4
    if math.isfinite(upper - lower):
        margin = (1e-4 if single else _MARGIN) * (upper - lower)
        closed = declaration.chart is None
        return (
            lower + margin * (not (closed and support.has_lower)),
            upper - margin * (not (closed and support.has_upper)),
            (upper - lower) / 2,
        )
    if upper < math.inf or lower < 0 or support.has_lower:
        stride = 2 * (sizes.wide if declaration.units == "value" else max(1.0, np.max(sizes.wide)))
        return (
            lower + 1e-12 * (not support.has_lower),
            upper - 1e-12 * (not support.has_upper),
            stride,
        )
    if lower > 0:
        return lower * 1.0005, lower * (5e3 if single else 5e5), 0.5 / lower
    if declaration.null == math.inf:
        return 0.2, 1e4 if single else 1e6, 0.25
    if declaration.units == "value":
        return 1e-3 * sizes.narrow, 1e4 * sizes.wide, 1.5
    if declaration.units == "distance":
        return 1e-2 * sizes.shortest, 1e6 * sizes.longest, 1.5
    if declaration.units == "time":
        return 1e-2 * sizes.times[0], 1e6 * sizes.times[1], 1.5
    return 1e-12, 1e12, 1.5
