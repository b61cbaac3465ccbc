"""Laws given by their log density at a few dozen nodes, whatever the number of particles.

The nodes lie in u, for the value centre + spread·sinh u. A power tail is then a straight line, and
the nodes reach 100,000 spreads out. The log density is interpolated by cubics on to fine cells, in
which it is linear, so that chances and quantiles have closed forms that agree with each other.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import exprel

from jaxsk._backend.memory import require_memory
from jaxsk._core.arguments import counted
from jaxsk.prediction.blocked_laws import Rows
from jaxsk.prediction.laws import Values
from jaxsk.prediction.particles.sampler import ParticleSampler

_FINE = 6  # cells between two nodes
_BEYOND = 280.0  # the length in u of the last cell on either side
_LEAST_DECAY = 2.5  # of the log density in those cells, which leaves a finite variance


class Tables(NamedTuple):
    """A two-piece field has the table of its size, whose nodes count from where that is 0."""

    centre: Float[np.ndarray, " entries"]
    spread: Float[np.ndarray, " entries"]
    nodes: Float[np.ndarray, "entries nodes"]
    log_density: Float[np.ndarray, "entries nodes"]  # of u
    log_sides: Float[np.ndarray, "entries 2"]  # the log chances of below and above


def blank_tables(entries: int, nodes: int, dtype: Any) -> Tables:
    job = f"The optimal laws of {counted(entries, 'value')}"
    way_out = "predict the targets in parts, or use method='linear' if the model has it"
    require_memory(entries * (2 * np.dtype(dtype).itemsize * nodes + 80), job, way_out, share=1 / 3)
    u, log_density = np.zeros((2, entries, nodes), dtype)
    return Tables(np.zeros(entries), np.zeros(entries), u, log_density, np.zeros((entries, 2)))


class Tabulated:
    """The laws of some entries, in a coordinate w that increases with the value.

    That is u or, for a two-piece field, the distance in u from a size of 0, with the side's sign.
    """

    def __init__(self, tables: Tables, sampler: ParticleSampler | None) -> None:
        self._sampler: Any = sampler
        self._folded = sampler is not None and sampler.shape.folded
        self._centre, self._spread = tables.centre[:, None], tables.spread[:, None]
        self._origin = np.arcsinh(-self._centre / self._spread) * self._folded
        w, f = _extended(*_refined(tables.nodes.astype(float), tables.log_density.astype(float)))
        if self._folded:
            below, above = tables.log_sides.T[..., None]
            w, f = np.hstack([-w[:, :0:-1], w[:, 1:]]), np.hstack([f[:, :0:-1], f[:, 1:]])
            f += np.repeat(np.hstack([below, above]), w.shape[1] // 2, axis=1)
        self._w, self._width = w, np.diff(w)
        self._slope = np.diff(f) / np.where(self._width > 0, self._width, np.inf)
        f -= f.max(axis=1, keepdims=True)
        mass = _mass(f[:, :-1], f[:, 1:], self._width)
        total = mass.sum(axis=1, keepdims=True)
        self._f, self._mass = f - np.log(total), mass / total

    @classmethod
    def among(
        cls, tables: Tables, sampler: ParticleSampler | None, entries: np.ndarray
    ) -> "Tabulated":
        return cls(Tables(*(part[entries] for part in tables)), sampler)

    def moments(self) -> tuple[Values, Values]:
        values = self._atoms()
        mean = np.sum(self._mass * values, axis=1)
        return mean, np.sum((np.sqrt(self._mass) * (values - mean[:, None])) ** 2, axis=1)

    def cdf(self, z: Rows) -> Rows:
        return self._tails(z)[0]

    def exceedance(self, z: Rows) -> Rows:
        return self._tails(z)[1]

    def logpdf(self, z: Rows) -> Rows:
        w, log_slope = self._coordinate(z)
        return np.where(np.isinf(z), -np.inf, self._locate(w)[2] + log_slope)

    def quantile(self, p: Rows) -> Rows:
        """From the nearer end, where small chances keep their digits."""
        below, above = self._sums()
        upper, last = p > 0.5, self._mass.shape[1] - 1
        cell = np.where(upper, last - _cell(above[:, ::-1], 1 - p), _cell(below, p))
        edge, sign = cell + upper, np.where(upper, -1.0, 1.0)
        rest = np.where(upper, 1 - p - _at(above, edge), p - _at(below, edge))
        # Solves rest = f·(exp(slope·t) − 1)/slope for the step t from the edge.
        slope, log_step = sign * _at(self._slope, cell), np.log(rest) - _at(self._f, edge)
        log_rise = log_step + np.log(np.abs(slope))
        rise = np.where(slope > 0, np.logaddexp(0, log_rise), np.log1p(-np.exp(log_rise)))
        step = np.fmin(np.where(slope == 0, np.exp(log_step), rise / slope), _at(self._width, cell))
        values = self._value(_at(self._w, edge) + sign * step)
        return np.where((p == 0) | (p == 1), -sign * np.inf, values)

    def crps(self, z: Rows) -> Rows:
        """2·∫(1{z < q} − p)·(q − z) dp over the quantiles q, with each cell's mass at one point."""
        values, below = self._atoms(), self._sums()[0]
        chances = below[:, :-1] + self._mass / 2
        errors = (values - column[:, None] for column in z.T)
        return 2 * np.transpose([np.sum(self._mass * ((e > 0) - chances) * e, 1) for e in errors])

    def _atoms(self) -> Rows:
        """The value at each cell's centre of mass."""
        rise = self._slope * self._width
        safe = np.where(np.abs(rise) < 1e-3, 1.0, rise)
        offset = np.where(safe == rise, 0.5 / np.tanh(safe / 2) - 1 / safe, rise / 12)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._value(self._w[:, :-1] + self._width * (0.5 + offset))
        return np.where((self._mass > 0) & np.isfinite(values), values, 0.0)

    def _sums(self) -> tuple[Rows, Rows]:
        """The mass below and above each edge."""
        mass = np.pad(self._mass, ((0, 0), (1, 1)))
        return np.cumsum(mass[:, :-1], axis=1), np.cumsum(mass[:, :0:-1], axis=1)[:, ::-1]

    def _tails(self, z: Rows) -> tuple[Rows, Rows]:
        w = np.clip(self._coordinate(z)[0], self._w[:, :1], self._w[:, -1:])
        (cell, step, f), sums = self._locate(w), self._sums()
        below = _at(sums[0], cell) + _mass(_at(self._f, cell), f, step)
        above = _at(sums[1], cell + 1)
        above += _mass(f, _at(self._f, cell + 1), np.maximum(_at(self._width, cell) - step, 0.0))
        return below / (below + above), above / (below + above)

    def _locate(self, w: Rows) -> tuple[np.ndarray, Rows, Rows]:
        """The cell, the step from its lower edge, and the log density."""
        cell = _cell(self._w, w)
        step = w - _at(self._w, cell)
        return cell, step, _at(self._f, cell) + _at(self._slope, cell) * step

    def _value(self, w: Rows) -> Rows:
        if not self._folded:
            return self._centre + self._spread * np.sinh(w)
        size = np.maximum(self._centre + self._spread * np.sinh(self._origin + np.abs(w)), 0.0)
        return self._sampler.factor(w >= 0) * self._sampler.stretch(size)

    def _coordinate(self, z: Rows) -> tuple[Rows, Rows]:
        """w, and log(dw/dz)."""
        size, log_slope = z, np.zeros(())
        if self._folded:
            factor = self._sampler.factor(z >= 0)
            size, log_slope = self._sampler.shrink(z / factor)
            log_slope -= np.log(np.abs(factor))
        w = np.arcsinh((size - self._centre) / self._spread) - self._origin
        log_slope = log_slope - np.log(np.hypot(size - self._centre, self._spread))
        return np.where(z >= 0, 1, -1) * np.maximum(w, 1e-300) if self._folded else w, log_slope


def _refined(u: Rows, f: Rows) -> tuple[Rows, Rows]:
    """The cubic through the four nearest nodes, with its bend limited where they disagree."""
    width = np.diff(u)
    bend = np.diff(np.diff(f) / width) / (u[:, 2:] - u[:, :-2])
    bend, around = np.pad(bend, ((0, 0), (1, 1)), "edge"), np.pad(u, ((0, 0), (1, 1)), "edge")
    limit = 1 + 3 * np.minimum(np.abs(bend[:, :-1]), np.abs(bend[:, 1:]))
    left, right = (np.clip(side, -limit, limit)[..., None] for side in (bend[:, :-1], bend[:, 1:]))
    t = np.arange(_FINE) / _FINE
    fine = u[:, :-1, None] + width[..., None] * t
    share = (fine - around[:, :-3, None]) / (around[:, 3:] - around[:, :-3])[..., None]
    # The offset leaves each fine cell's chord as much above the curve as below it.
    sag = (t * (1 - t) + 1 / (6 * _FINE**2)) * width[..., None] ** 2
    values = f[:, :-1, None] + np.diff(f)[..., None] * t - sag * (left + (right - left) * share)
    rows = len(u), -1
    return np.hstack([fine.reshape(rows), u[:, -1:]]), np.hstack([values.reshape(rows), f[:, -1:]])


def _extended(u: Rows, f: Rows) -> tuple[Rows, Rows]:
    """With a long cell at either end, that carries on the last slope."""
    ends, inner = [0, -1], [_FINE, -1 - _FINE]
    decay = (f[:, inner] - f[:, ends]) / np.abs(u[:, inner] - u[:, ends])
    far = f[:, ends] - _BEYOND * np.maximum(decay, _LEAST_DECAY)
    wide = np.hstack([u[:, :1] - _BEYOND, u, u[:, -1:] + _BEYOND])
    return wide, np.hstack([far[:, :1], f, far[:, 1:]])


def _mass(first: Rows, second: Rows, width: Rows) -> Rows:
    """The integral of a density whose log runs straight from `first` to `second`."""
    return np.exp(np.maximum(first, second)) * width * exprel(-np.abs(first - second))


def _cell(edges: Rows, points: Rows) -> np.ndarray:
    """In each row, the last cell whose lower edge is at most the point, or else the first."""
    found, last = np.zeros(points.shape, int), edges.shape[1] - 2
    for bit in reversed(range(last.bit_length())):
        further = np.minimum(found + (1 << bit), last)
        found = np.where(_at(edges, further) <= points, further, found)
    return found


def _at(rows: Rows, index: np.ndarray) -> Rows:
    return np.take_along_axis(rows, index, axis=1)
