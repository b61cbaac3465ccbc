"""A quick approximation of each day's posterior density of its cells, and a random walk on it.

The approximation conditions each site on a few near ones (Vecchia, 1988), and is in single
precision. It only proposes: `partition_step` corrects for it exactly.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsk._backend.one_kernel import as_one_kernel
from jaxsk.bayes.partitioned.proposals import Proposals
from jaxsk.bayes.partitioned.state import Daily, Grid, heights, row_of, with_row
from jaxsk.models.families.partitioned.region import Region

SOFTNESS = 0.5  # of the bend that keeps g below its bound: about g's spread given its neighbours
Tiling = Float[Array, "knots kinds days"]  # for each cell log v, u and the axes of its unit knot


class Surrogate(NamedTuple):
    """All that the approximate density holds fixed. Values are in units of `scale`.

    Attributes:
        points: The sites, less `origin` and over `size`, which keeps their digits.
        origin, size, widths: A knot on a plane is `widths` times its unit point.
        residuals: The level less the location.
        eta: The loose form of g where it is hidden.
        kinds: 1 where a value is seen, −1 where it is censored, and 0 where it is missing.
        neighbors, weights: A site's innovation is these weights times g there. It comes first.
        links: Under the AR(1), the coefficients of ξ and ξ² in the log prior of each normal score.
    """

    points: Float[Any, "sites dim"]
    origin: Float[Any, " dim"]
    size: Float[Any, ""]
    widths: Float[Any, " dim"]
    residuals: Float[Any, "sites days"]
    eta: Float[Any, "sites days"]
    kinds: Float[Any, "sites days"]
    neighbors: Int[Any, "sites near"]
    weights: Float[Any, "sites near"]
    skew: Float[Any, ""]
    mirror: Float[Any, ""]
    df: Float[Any, ""]
    links: Float[Any, "2 knots kinds days"] | None


def vecchia_weights(
    correlation: Float[np.ndarray, "sites sites"], neighbors: Int[np.ndarray, "sites near"]
) -> Float[np.ndarray, "sites near"]:
    """The weights of each site's innovation. Only the matrix's lower triangle is read.

    A row of `neighbors` has the site itself, then earlier sites, and −1 where it has too few.
    """
    i, j = neighbors[:, :, None], neighbors[:, None, :]
    eye = np.eye(neighbors.shape[1])
    blocks = np.where(np.minimum(i, j) < 0, eye, correlation[np.maximum(i, j), np.minimum(i, j)])
    first = np.linalg.solve(blocks, eye[None, :, :1])[..., 0]
    return first / np.sqrt(first[:, :1])


def walk(
    sphere: Region | None, surrogate: Surrogate, start: Tiling, proposals: Proposals
) -> tuple[Tiling, Daily, Bool[Array, "steps days"]]:
    """Metropolis steps: the last cells, the gain in log density, and which steps were taken.

    The first step must have no shift: it finds the density at the start.
    """
    is_unit = np.arange(start.shape[1])[:, None] >= 2
    is_positive = np.arange(start.shape[1])[:, None] >= 1

    def step(carry: tuple, proposal: Proposals) -> tuple[tuple, tuple[Daily, Array]]:
        cells, likelihood, prior = carry
        moved = cells + proposal.signs[:, None] * proposal.shifts
        # Mirrors at the edges keep the proposal symmetric.
        mirrored = jnp.where(is_unit, moved - 2 * jnp.round(moved / 2), moved)
        moved = jnp.where(is_positive, jnp.abs(mirrored), moved)
        single = moved.astype(jnp.float32)
        trial = moved, log_likelihood(sphere, surrogate, single), _prior(surrogate, single)
        take = trial[1] - likelihood + (trial[2] - prior) + proposal.exponentials > 0
        carry = tuple(jnp.where(take, new, old) for new, old in zip(trial, carry, strict=True))
        return carry, (carry[1] + carry[2], take)

    nothing = jnp.full(start.shape[-1], -jnp.inf, jnp.float32)
    (cells, _, _), (levels, taken) = lax.scan(step, (start, nothing, nothing), proposals)
    return cells, levels[-1] - levels[0], taken


def log_likelihood(sphere: Region | None, surrogate: Surrogate, cells: Tiling) -> Daily:
    """The log density of η and of the seen values, in one pass through the sites."""
    unit, log_a = cells[:, 2:], cells[:, 0] / 2
    if sphere is None:
        place = unit * surrogate.widths[:, None]
    else:
        place = (sphere.place(unit.swapaxes(1, 2)) - surrogate.origin) / surrogate.size
        place = place.swapaxes(1, 2).astype(jnp.float32)
    a, lift = jnp.exp(log_a), surrogate.skew * heights(cells[:, 1], surrogate.mirror)
    last = 2 ** (len(cells) - 1).bit_length() - 1

    def advance(i: Array, carry: tuple[Grid, Daily]) -> tuple[Grid, Daily]:
        g, total = carry
        point, near, weights, residual, eta, kind = (
            row_of(getattr(surrogate, name), i)
            for name in ("points", "neighbors", "weights", "residuals", "eta", "kinds")
        )
        best = jnp.full(len(total), np.iinfo(np.int32).max, jnp.int32)
        for k, knot in enumerate(place):  # the knot's number rides in the last bits
            square = sum((x - axis) ** 2 for x, axis in zip(point, knot, strict=True))
            best = jnp.minimum(best, lax.bitcast_convert_type(square, jnp.int32) & ~last | k)
        bound, jacobian = a[0] * residual - lift[0], log_a[0]
        for k in range(1, len(cells)):
            is_here = best & last == k
            bound = jnp.where(is_here, a[k] * residual - lift[k], bound)
            jacobian = jnp.where(is_here, log_a[k], jacobian)
        x = (bound - eta) * (1 / SOFTNESS)
        rest = jnp.log(1 + jnp.exp(-jnp.minimum(jnp.abs(x), 30)))
        below = jnp.minimum(eta, bound) - SOFTNESS * rest
        g = with_row(g, jnp.where(kind > 0, bound, jnp.where(kind < 0, below, eta)), i)
        jacobian = jnp.where(kind > 0, jacobian, jnp.where(kind < 0, jnp.minimum(x, 0) - rest, 0))
        e = sum(weight * row_of(g, j) for weight, j in zip(weights, near, strict=True))
        return g, total + jacobian - e * e / 2

    blank = jnp.zeros_like(surrogate.eta), jnp.zeros_like(surrogate.eta[0])
    return as_one_kernel(lambda: lax.fori_loop(0, len(surrogate.eta), advance, blank)[1])


def _prior(surrogate: Surrogate, cells: Tiling) -> Daily:
    """Under the AR(1), the score of v is Wilson and Hilferty's approximation."""
    log_v, u, df = cells[:, :1], cells[:, 1:2], surrogate.df
    total = jnp.sum(df / 2 * (log_v - jnp.expm1(log_v)) - u * u / 2, axis=(0, 1))
    if surrogate.links is None:
        return total
    variance = 2 / (9 * df)
    first = (jnp.exp(log_v / 3) - 1 + variance) / jnp.sqrt(variance)
    shares = jnp.concatenate([lax.erf(u * math.sqrt(0.5)), cells[:, 2:]], axis=1)
    others = math.sqrt(2) * lax.erf_inv(jnp.clip(2 * shares - 1, -1 + 1e-7, 1 - 1e-7))
    scores = jnp.concatenate([first, others], axis=1)
    return total + jnp.sum(scores * (surrogate.links[0] + scores * surrogate.links[1]), axis=(0, 1))
