"""That distribution on a grid, after Dombry, Éyi-Minko and Ribatet (2013).

The observations fall into groups, each of which one storm has caused. A group B has the weight
w_B(t): the intensity of storms that pass through its values, and stay below the other observations
and below t at the target. Then

    F(t) = Σ Π w_B(t) / Σ Π w_B(∞) · exp(−∫ₜ^∞ w₀),

with sums over the partitions into groups. w₀ is the weight of the target by itself. The chances in
the weights come from Genz's (1992) separation of variables, on fixed quasi-random points.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, gammaln, log_ndtr, logsumexp, ndtr, ndtri_exp

Grid = Float[np.ndarray, "jobs nodes"]
_JITTER = 1e-9  # of a variance, for shapes such as Smith's, which few values determine


def conditional_cdf(
    field: Any,
    table: Float[np.ndarray, "jobs k+1 k+1"],
    values: Float[np.ndarray, "jobs k"],
    grid: Grid,
    spacing: Grid,
    points: int,
) -> Grid:
    """F at the nodes of a `grid`, whose `spacing` is its slope from node to node.

    Args:
        field: A standard max-stable field.
        table: The `pair_dependence` of the observations, and last of the target.
        values: The observations, with Gumbel margins.
        grid, spacing: Each job's values at the target, which must reach far into the upper tail.
        points: How many quasi-random points estimate each chance.
    """
    k, storms = values.shape[1], _Storms(field, table, points)
    weights = {
        group: storms.through(group, values, grid)
        for size in range(1, k + 1)
        for group in itertools.combinations(range(k), size)
    }
    partitions = list(_partitions(tuple(range(k))))
    logs = np.array([sum(weights[group][0] for group in each) for each in partitions])
    below = np.array([math.prod(weights[group][1] for group in each) for each in partitions])
    known = np.einsum("pj,pjn->jn", np.exp(logs - logsumexp(logs, axis=0)), below)
    return known * np.exp(-_from_above(storms.of_target(values, grid), spacing))


def _from_above(log_density: Grid, spacing: Grid) -> Grid:
    """The integral from each node to ∞, with the integrand exponential between nodes."""
    logs = np.clip(log_density + np.log(spacing), -700, 700)
    high, step = np.maximum(logs[:, 1:], logs[:, :-1]), np.maximum(np.abs(np.diff(logs)), 1e-9)
    # The curvature of the logarithm corrects each cell to the next order.
    bend = np.pad(np.diff(logs, 2), ((0, 0), (1, 1)), mode="edge").clip(-1, 1)
    cells = np.exp(high - (bend[:, 1:] + bend[:, :-1]) / 24) * -np.expm1(-step) / step
    cells = np.column_stack([cells, np.exp(log_density[:, -1])])
    return np.cumsum(cells[:, ::-1], axis=1)[:, ::-1]


class _Storms:
    """The weights of the jobs' storms, seen from one of the sites that each passes through."""

    def __init__(self, field: Any, table: np.ndarray, points: int) -> None:
        self._field, self._table = field, table
        self._covariance = field.gaussian_covariance(table)
        self._uniform = _quasi_random(table.shape[-1], points)

    def through(self, group: tuple[int, ...], values: np.ndarray, grid: Grid) -> tuple[Any, Grid]:
        """log w_B(∞), and w_B(t)/w_B(∞)."""
        (pivot, *given), k = group, values.shape[1]
        others = [*given, *(a for a in range(k) if a not in group)]
        location, factor = self._seen_from(pivot, [*others, k])
        mapped, log_slope = self._field.mapped(values[:, others] - values[:, pivot, None])
        steps, m = mapped - location[:, :-1], len(given)
        known = np.linalg.solve(factor[:, :m, :m], steps[:, :m, None])[..., 0]
        log_root = np.log(np.einsum("jaa->ja", factor[:, :m, :m])).sum(axis=1)
        log_density, scale = self._radial(np.sum(known**2, axis=1), m)
        log_density += log_slope[:, :m].sum(axis=1) - log_root - values[:, pivot]

        shift = np.einsum("jab,jb->ja", factor[:, m:, :m], known)
        limits = (steps[:, m:] - shift[:, :-1])[:, None] * scale[..., None]
        log_chance, normals = _separate(factor[:, None, m:-1, m:-1], limits, self._uniform[:, 1:])
        total = logsumexp(log_chance, axis=1)
        at_target = self._field.mapped(grid - values[:, pivot, None])[0]
        at_target = at_target - (location[:, -1] + shift[:, -1])[:, None]
        explained = np.einsum("ja,jqa->jq", factor[:, -1, m:-1], normals)
        x = (at_target[:, None] * scale[..., None] - explained[..., None]) / factor[:, -1:, -1:]
        below = np.einsum("jq,jqn->jn", np.exp(log_chance - total[:, None]), ndtr(x))
        return log_density + total - math.log(log_chance.shape[1]), below

    def of_target(self, values: np.ndarray, grid: Grid) -> Grid:
        """log w₀ at each node."""
        k = values.shape[1]
        location, factor = self._seen_from(k, list(range(k)))
        steps = self._field.mapped(values[:, None] - grid[..., None])[0] - location[:, None]
        scale = self._radial(np.zeros(len(values)), 0)[1]
        limits = steps[:, :, None] * scale[:, None, :, None]
        log_chance, _ = _separate(factor[:, None, None], limits, self._uniform[:, 1:], k - 1)
        return logsumexp(log_chance, axis=-1) - math.log(log_chance.shape[-1]) - grid

    def _seen_from(self, pivot: int, sites: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The location and the Cholesky factor of the pivot's mapped function at these sites."""
        location, share = self._field.seen_from(self._table[:, pivot, sites])
        change = (
            np.eye(self._table.shape[-1])[sites]
            - share[..., None] * np.eye(self._table.shape[-1])[pivot]
        )
        covariance = change @ self._covariance @ change.mT
        jitter = (
            _JITTER * np.einsum("jaa->j", covariance)
            + 1e-12 * np.abs(self._table).max(axis=(1, 2))
            + 1e-14
        )
        return location, np.linalg.cholesky(covariance + jitter[:, None, None] * np.eye(len(sites)))

    def _radial(self, square: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The log density of `count` whitened values with this `square`, and √χ² given them."""
        df, points = self._field.radial_df, self._uniform[:, 0]
        if df is None:
            return -(square + count * math.log(2 * math.pi)) / 2, np.ones(
                (len(square), len(points))
            )
        constant = gammaln((df + count) / 2) - gammaln(df / 2) - count / 2 * math.log(math.pi)
        scale = np.sqrt(chdtri(df + count, points) / (1 + square[:, None]))
        return constant - (df + count) / 2 * np.log1p(square), scale


def _separate(
    factor: Float[np.ndarray, "... d d"],
    limits: Float[np.ndarray, "... points d"],
    uniform: Float[np.ndarray, "points more"],
    drawn: int | None = None,
) -> tuple[Float[np.ndarray, "... points"], Float[np.ndarray, "... points d"]]:
    """Each point's log weight in the chance that factor·ε ≤ limits, and its first `drawn` ε."""
    log_weight, normals = np.zeros(limits.shape[:-1]), np.zeros(limits.shape)
    for a in range(limits.shape[-1]):
        explained = sum(factor[..., a, b] * normals[..., b] for b in range(a))
        log_chance = log_ndtr(np.maximum((limits[..., a] - explained) / factor[..., a, a], -1e6))
        log_weight += log_chance
        if drawn is None or a < drawn:
            normals[..., a] = ndtri_exp(log_chance + np.log(uniform[:, a]))
    return log_weight, normals


@functools.cache
def _quasi_random(dim: int, count: int) -> Float[np.ndarray, "count dim"]:
    """Sobol's points, at the middles of their cells. Their number is rounded up to a power of 2."""
    from scipy.stats import qmc  # which is slow to import

    points = qmc.Sobol(dim, scramble=False).random_base2(math.ceil(math.log2(count)))
    return points + 0.5 / len(points)


def _partitions(members: tuple[int, ...]) -> Iterator[list[tuple[int, ...]]]:
    if not members:
        yield []
        return
    first, rest = members[0], members[1:]
    for size in range(len(rest) + 1):
        for others in itertools.combinations(rest, size):
            for groups in _partitions(tuple(a for a in rest if a not in others)):
                yield [(first, *others), *groups]
