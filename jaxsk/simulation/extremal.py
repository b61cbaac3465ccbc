"""Exact draws of a max-stable field, by extremal functions (Dombry, Engelke and Oesting, 2016)."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxsk._core.errors import InputError
from jaxsk.conditioning.kernels import DependenceKernel, not_a_correlation
from jaxsk.geometry import Space

MOST_SITES = 6000  # a draw takes n³ operations
_POOL = 2**19  # Gaussian values that are drawn at once


class ExtremalFunctions:
    """Draws the logs of a standard field's extremal functions, and from them the field itself.

    Attributes:
        shape, batch, method: As those of `GaussianFields` and their sampler.
    """

    method = "extremal functions"

    def __init__(self, field: Any, points: Float[np.ndarray, "sites axes"], space: Space) -> None:
        if len(points) > MOST_SITES:
            raise InputError(
                f"An exact draw of a max-stable field takes n³ operations, and is offered for up "
                f"to {MOST_SITES:,} sites, not {len(points):,}: use a coarser grid."
            )
        self._field, self._table = field, DependenceKernel(field).among(points, space)
        self.shape, self.batch = (len(points), 1), max(1, 2**21 // max(len(points), 1))
        covariance = field.gaussian_covariance(self._table) if len(points) else np.zeros((0, 0))
        if not np.isfinite(covariance).all():
            raise not_a_correlation()
        values, vectors = linalg.eigh(covariance)
        if values.min(initial=0) < -1e-8 * values.max(initial=0):
            raise not_a_correlation()
        self._factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 0].T
        self._pool = np.zeros((0, len(points)))

    def of_sites(
        self, site: Int[np.ndarray, " count"], rng: np.random.Generator
    ) -> Float[np.ndarray, "count sites"]:
        """The log of an extremal function of each of these sites."""
        gaussian, each = self._gaussian(len(site), rng), np.arange(len(site))
        location, share = self._field.seen_from(self._table[site])
        step = gaussian - share * gaussian[each, site, None]
        if self._field.radial_df is not None:
            step /= np.sqrt(rng.chisquare(self._field.radial_df, (len(site), 1)))
        return self._field.unmapped(location + step)

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count sites 1"]:
        """Fields with standard Gumbel margins.

        At each site in turn, storms come in falling strength until they are below its maximum. One
        that exceeds the maximum of an earlier site was counted there.
        """
        self._pool, maxima = self._pool[:0], np.full((count, self.shape[0]), -np.inf)
        for j in range(self.shape[0]):
            rows, arrival = np.arange(count), rng.exponential(size=count)
            while True:
                is_strong = -np.log(arrival) > maxima[rows, j]
                rows, arrival = rows[is_strong], arrival[is_strong]
                if not len(rows):
                    break
                storms = self.of_sites(np.full(len(rows), j), rng) - np.log(arrival)[:, None]
                is_new = np.all(storms[:, :j] < maxima[rows, :j], axis=1)
                maxima[rows[is_new]] = np.maximum(maxima[rows[is_new]], storms[is_new])
                arrival = arrival + rng.exponential(size=len(rows))
        return maxima[..., None]

    def _gaussian(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count sites"]:
        """Many are drawn at once, since a product of matrices is far quicker than one by one."""
        if len(self._pool) < count:
            size = max(count, min(_POOL // self.shape[0], self.shape[0]))
            self._pool = rng.standard_normal((size, len(self._factor))) @ self._factor
        taken, self._pool = self._pool[:count], self._pool[count:]
        return taken
