"""J from the data alone, by overlapping spatial windows.

The sites are cut into tiles of equal count, with scores Sₐ. Then J = Σ Kₐᵦ·SₐSᵦᵀ, with
K = exp(−d²/w²) for tiles d apart. That is the mean over smooth windows at every position, so that
it is never indefinite, and loses far less at the edges than blocks that do not overlap.
"""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.errors import InputError
from jaxsk._core.modules import in_units
from jaxsk._core.progress import Progress
from jaxsk.pairs import Pairs
from jaxsk.surfaces.evaluation import stationary
from jaxsk.uncertainty.estimate import Estimate
from jaxsk.uncertainty.scores import FEW, Variability

_MOST_CUTS = 8  # halvings, for 256 tiles
_FADED = 0.05  # the correlation at the range
_LEAST_WINDOWS = 5


def from_windows(estimate: Estimate, bar: Progress) -> Variability:
    data, pairs = estimate.problem.data, estimate.pairs
    if pairs is None:
        raise InputError(
            f"The {estimate.result.likelihood} likelihood does not split into windows: use "
            "method='simulate'."
        )
    cuts = int(np.clip(math.log2(len(data.sites) / 4), 0, _MOST_CUTS))
    latent, space = stationary(estimate.result.model).latent, data.sites.space
    if not latent.is_stationary:
        raise InputError("A warp leaves no one range to size windows by: use method='simulate'.")
    points = latent.search_points(data.sites.points, space)
    tile, centres = _tiles(points, cuts)
    scores, weights = _tile_scores(estimate, pairs, tile[pairs.i], len(centres), bar)
    shares = weights / weights.sum()
    squares = np.sum((centres[:, None] - centres) ** 2, axis=-1)
    reach = _reach(estimate, points)
    width = _width(squares, shares, reach if space.timed else space.chord(reach))
    kernel = np.exp(-squares / width**2)
    overlap = shares @ kernel @ shares
    windows = 1 / overlap
    if windows < _LEAST_WINDOWS:
        raise InputError(
            f"The scores are correlated over {reach:.3g} {data.sites.unit}, which leaves the "
            f"sites room for only {windows:.1f} windows: use method='simulate'."
        )
    # The scores sum to 0 at the estimate, which takes the share `overlap` from their spread.
    centred = scores - shares[:, None] * scores.sum(axis=0)
    J = centred.T @ kernel @ centred / (1 - overlap)
    dof = _dof(kernel, shares)
    rough = f"With only {windows:.0f} windows the errors are rough, and tend to be too small."
    notes = [rough] if dof < FEW else []
    source = f"{windows:.0f} windows of radius {width:.3g} {data.sites.unit}"
    return Variability(J, dof, source, notes)


def _tiles(
    points: Float[np.ndarray, "sites dim"], cuts: int
) -> tuple[Int[np.ndarray, " sites"], Float[np.ndarray, "tiles dim"]]:
    """Each site's tile and the tiles' centres, from halving each tile across its longest side."""
    axes, groups = np.ascontiguousarray(points.T), [np.arange(len(points))]

    def halves(group: np.ndarray) -> list[np.ndarray]:
        longest = np.ptp(points[group[:: 1 + len(group) // 500]], axis=0).argmax()
        order = np.argpartition(axes[longest][group], len(group) // 2)
        return np.split(group[order], [len(group) // 2])

    for _ in range(cuts):
        groups = [half for group in groups for half in halves(group)]
    tile = np.empty(len(points), np.int16)
    for k, group in enumerate(groups):
        tile[group] = k
    return tile, np.array([axes[:, group].mean(axis=1) for group in groups])


def _tile_scores(
    estimate: Estimate, pairs: Pairs, tile: Int[np.ndarray, " pairs"], count: int, bar: Progress
) -> tuple[Float[np.ndarray, "tiles p"], Float[np.ndarray, " tiles"]]:
    """The score and the weight of each tile's pairs, one tile in memory at a time."""
    order = np.argsort(tile, kind="stable")
    edges = np.searchsorted(tile[order], np.arange(count + 1, dtype=tile.dtype))
    scores, weights = np.zeros((count, estimate.layout.size)), np.zeros(count)
    for k in np.flatnonzero(np.diff(edges)):
        objective = estimate.pairwise(estimate.problem.data, pairs[order[edges[k] : edges[k + 1]]])
        scores[k], weights[k] = objective(estimate.params).gradient, objective.weight
        bar.update((k + 1) / count)
    return scores * estimate.slope(), weights


def _reach(estimate: Estimate, points: Float[np.ndarray, "sites dim"]) -> float:
    """How far among `points` the latent correlation has faded, plus the length of a pair."""
    latent, pairs = stationary(estimate.result.model).latent, estimate.problem.pairs
    space = dataclasses.replace(estimate.result.data.sites.space, radius=None)
    lags = max(map(np.max, in_units(latent, "distance").values())) * np.geomspace(1e-3, 1e6, 400)
    rays = np.linalg.inv(latent.search_points(np.eye(space.n_axes), space))
    h = latent.lag(np.zeros(space.n_axes), lags[:, None, None, None] * rays[:, None], space)
    correlation = np.abs(np.asarray(_latent_correlation(latent, h))).max(axis=(1, 2))
    faded = lags[np.flatnonzero(correlation > _FADED).max(initial=0)]
    if not latent.needs_lag:
        return float(faded + pairs.distance.mean())
    some = pairs[:: 1 + len(pairs) // 100_003]
    return float(faded + np.linalg.norm(points[some.i] - points[some.j], axis=1).mean())


_latent_correlation = eqx.filter_jit(lambda latent, h: latent(h))


def _dof(kernel: Float[np.ndarray, "tiles tiles"], shares: Float[np.ndarray, " tiles"]) -> float:
    """Satterthwaite's degrees of freedom of the quadratic form in centred scores."""
    covariance = np.diag(shares) - np.outer(shares, shares)
    form = kernel @ covariance
    return float(np.trace(form) ** 2 / max(np.sum(form * form.T), 1e-300))


def _width(
    squares: Float[np.ndarray, "tiles tiles"], shares: Float[np.ndarray, " tiles"], reach: float
) -> float:
    """The width, of at least 1.5 ranges and a few tiles, that balances bias and noise in J.

    An exponential correlation in the plane loses the share ⅔·(range/w)² of J. That bias counts
    double, since it makes intervals too short, while their t quantile allows for the noise.
    """
    widths = 1.5 * reach * np.geomspace(1, 1e4, 81)
    overlaps = np.array([shares @ np.exp(-squares / w**2) @ shares for w in widths])
    risk = (4 / 3 * (reach / widths) ** 2) ** 2 + overlaps
    enough = overlaps >= min(2.5 * shares @ shares, overlaps[-1])
    roomy = enough & (overlaps <= 1 / _LEAST_WINDOWS)
    return float(widths[roomy][risk[roomy].argmin()] if roomy.any() else widths[enough][0])
