"""Kriging from all the data, with one Cholesky factor for every target."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from jaxsk._backend.batches import batches
from jaxsk.conditioning.jitter import JITTERS, not_definite
from jaxsk.prediction.kriging.batches import TargetBatches
from jaxsk.prediction.kriging.conditioning_data import ConditioningData, Signal
from jaxsk.prediction.kriging.moments import Moments
from jaxsk.prediction.kriging.resident import krige_densely

_BATCH = 2**19  # covariances at a time


def krige(
    moments: Moments,
    known: ConditioningData,
    points: Float[np.ndarray, "targets dim"],
    runner: TargetBatches,
) -> Signal:
    """With K = LLᵀ and w = L⁻¹c, the mean is wᵀL⁻¹z and the error's covariance C(0) − wᵀw."""
    whitener, each = inverse_factor(moments, known), np.arange(len(moments.sd))
    whitened = whitener @ known.values

    def solve(batch: np.ndarray) -> Signal:
        c = moments.conditioner.between(
            points[batch, None, None], known.points, each[:, None], known.variable
        )
        w = c.reshape(-1, len(known)) @ whitener.T
        mean, w = (w @ whitened).reshape(*c.shape[:2], -1), w.reshape(c.shape)
        return Signal(mean, moments.at_site - np.einsum("tan,tbn->tab", w, w))

    size = max(64, _BATCH // (len(known) * len(each)))
    if runner.placement.is_resident:
        found = krige_densely(moments, known, points, whitener, runner.placement)
        return runner.mend(solve, found, size, threads=False)
    return runner.run(solve, np.arange(len(points)), size, threads=False)  # BLAS has its own


def drop_each_place(moments: Moments, known: ConditioningData) -> Signal:
    """The signal at each place, from all other places, for the variables observed there.

    With Q = K⁻¹, the entries B of a place have errors Q_BB⁻¹(Qz)_B, whose covariance is Q_BB⁻¹
    (Dubrule, 1983).
    """
    whitener = inverse_factor(moments, known)
    precision = whitener.T @ whitener
    entry = np.full((len(known.places), len(moments.sd)), -1)
    entry[known.place, known.variable] = np.arange(len(known))
    seen, identity = entry[..., None] >= 0, np.eye(len(moments.sd))
    blocks = precision[entry[:, :, None], entry[:, None, :]]
    covariance = np.linalg.inv(np.where(seen & seen.mT, blocks, identity))
    mean = known.values[entry] - covariance @ ((precision @ known.values)[entry] * seen)
    return Signal(mean, covariance - identity * known.noise[entry][..., None])


def inverse_factor(
    moments: Moments, known: ConditioningData
) -> Float[np.ndarray, "entries entries"]:
    """L⁻¹. Triangular solves would wake BLAS's threads for the smallest system; products do not."""
    n, points, variable = len(known), known.points, known.variable
    matrix, step = np.zeros((n, n), order="F"), max(1, min(128, _BATCH // n))
    for part in batches(n, step):
        start = part.start
        ends = points[part, None], points[start:], variable[part, None], variable[start:]
        matrix[start:, part] = moments.conditioner.between(*ends).T
    for jitter, least in JITTERS:
        np.fill_diagonal(matrix, known.variances(moments) + jitter)
        factor, failed = lapack.dpotrf(matrix, lower=True)
        if not failed and np.diagonal(factor).min() ** 2 >= least:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    raise not_definite(moments.space)
