"""The random numbers of a sampler, drawn on the host once for many targets.

Each number is stratified over the particles of a run, as in a Latin hypercube.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, gammaln, ndtri

from jaxsk.conditioning.sets import LANES
from jaxsk.prediction.particles.proposals import Shape


class Noise(NamedTuple):
    """Lanes hold independent runs. What only W needs is `None` without one."""

    log_uniforms: Float[Any, "rows 2 particles lanes"]
    offsets: Float[Any, "rows lanes"]  # of the resampling
    normals: Float[Any, "rows width particles lanes"] | None = None
    energies: Float[Any, "rows particles lanes"] | None = None  # χ², for the common scale
    log_weights: Float[Any, "particles lanes"] | None = None  # of the last of those
    target: Float[Any, "2 particles lanes"] | None = None  # N(0, 1) and χ² with df − 1


def make_noise(
    rng: np.random.Generator,
    shape: Shape,
    df: float,
    count: int,
    particles: int,
    runs: int,
    wider: float,
) -> Noise:
    """For `count` neighbours. The lanes repeat the `runs` in turn.

    The last of the energies has `wider` times its proper variance, which its weights undo.
    """
    rows = padded_rows(count)

    def uniforms(*leading: int) -> np.ndarray:
        size = (*leading, particles, runs)
        strata = rng.permuted(np.broadcast_to(np.arange(particles)[:, None], size), axis=-2)
        return (strata + rng.uniform(1e-9, 1 - 1e-9, size)) / particles

    def chi_square(freedom: float) -> np.ndarray:
        return 2 * gammaincinv(freedom / 2, uniforms())

    noise = Noise(np.log(uniforms(rows, 2)), rng.random((rows, runs)))
    if shape.mixed:
        # W is the same after any rotation of its df fields. So site i needs only i axes that the
        # sites before it span, and one more for all the rest (Bartlett, 1933).
        normals = ndtri(uniforms(rows, int(min(df, rows))))
        for i in range(min(normals.shape[1], count)):
            normals[i, i], normals[i, i + 1 :] = np.sqrt(chi_square(df - i)), 0.0
        each = df + 1 + shape.skewed
        energies = rng.chisquare(each * np.arange(1, rows + 1)[:, None, None], normals[:, 0].shape)
        a, last = each * count / 2, wider * chi_square(each * count / wider)
        b = a / wider
        log_weights = (a - b) * np.log(last / 2) - (1 - 1 / wider) * last / 2
        log_weights += gammaln(b) + b * np.log(wider) - gammaln(a)
        energies[count - 1] = last
        target = np.stack([ndtri(uniforms()), chi_square(df - 1)])
        noise = Noise(*noise[:2], normals, energies, log_weights, target)
    return Noise(*(None if part is None else np.tile(part, LANES // runs) for part in noise))


def padded_rows(count: int) -> int:
    """The rows of arrays for this many neighbours and a target. Few sizes mean few compilations."""
    return max(24, 8 * (count // 8 + 1))
