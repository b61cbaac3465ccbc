"""The distribution of a chi-square field at a target, given its values at some neighbours.

A value is the squared length of a vector of `df` Gaussian fields, so that only the neighbours'
directions are unknown. Given the others, each has von Mises and Fisher's distribution, and a Gibbs
sampler draws them in turn. Given them all, the target is a noncentral chi-square value.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import expit, ive, logsumexp

from jaxsk.conditioning.jitter import JITTERS
from jaxsk.prediction.latent.neighborhoods import LatentJobs
from jaxsk.prediction.particles.tabulated import Tables

MOST_DF = 60  # beyond which the field is taken for a Gaussian copula with the squared correlation
KEPT = 32  # sweeps of each chain
_WARM_UP = 20
_GROUPS = 16  # of draws, which stand for them all in the mixture
_NODES = np.sinh(np.linspace(-3.0, 3.0, 40))
N_SQUARE_NODES = len(_NODES)


class _Chains:
    """The vectors of the neighbours, shaped (jobs, neighbours, df, chains).

    The `low` ends of the jobs are the neighbours' values of W.
    """

    def __init__(self, jobs: LatentJobs, df: int, count: int) -> None:
        matrix = jobs.correlation
        precision = np.linalg.inv(matrix[:, :-1, :-1])
        self._weights = matrix[:, -1:, :-1] @ precision
        explained = (self._weights @ matrix[:, :-1, -1:])[:, 0, 0]
        self.variance = np.maximum(matrix[:, -1, -1] - explained, JITTERS[2].added)
        self._pulls = precision * (np.eye(precision.shape[1]) - 1)
        self._length = np.sqrt(df * jobs.low)
        self._directions = np.zeros((*jobs.low.shape, df, count))
        self._directions[:, :, 0] = 1.0
        self._pulls *= self._length[:, None] * self._length[..., None]

    def sweep(
        self, rng: np.random.Generator, shares_noise: bool
    ) -> Float[np.ndarray, "jobs df chains"]:
        """Moves every direction once, and gives the mean of the target's vector."""
        x = self._directions
        flat, size = x.reshape(*x.shape[:2], -1), 1 if shares_noise else len(x)
        for k in range(x.shape[1]):
            pull = (self._pulls[:, k, None] @ flat).reshape(x[:, k].shape)
            normal, uniform = (
                rng.standard_normal((size, *x.shape[2:])),
                rng.random((size, 1, x.shape[3])),
            )
            x[:, k] = _turned(x[:, k], pull, normal, uniform)
        return ((self._weights * self._length[:, None]) @ flat).reshape(x[:, 0].shape)


def _turned(
    old: np.ndarray, pull: np.ndarray, normal: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """A Metropolis step for the density exp(pull·x) on the sphere, from Wood's (1994) envelope."""
    free = pull.shape[1] - 1
    if not free:
        return np.where(uniform < expit(2 * pull), 1.0, -1.0)
    kappa = np.maximum(np.linalg.norm(pull, axis=1, keepdims=True), 1e-100)
    axis, random = pull / kappa, normal / np.linalg.norm(normal, axis=1, keepdims=True)
    b = free / (2 * kappa + np.hypot(2 * kappa, free))
    cosine = np.sum(random * axis, axis=1, keepdims=True)
    spread = 1 + cosine + b * (1 - cosine)
    drop = 2 * b * (1 - cosine) / spread  # 1 less the cosine of the proposal
    new = (1 - drop) * axis + 2 * np.sqrt(b) / spread * (random - cosine * axis)

    def log_weight(drop: np.ndarray) -> np.ndarray:
        return free * np.log(2 * b + (1 - b) * drop) - kappa * drop

    old_drop = np.sum((old - axis) ** 2, axis=1, keepdims=True) / 2
    return np.where(np.log(uniform) < log_weight(drop) - log_weight(old_drop), new, old)


def tabulate_squares(
    jobs: LatentJobs, df: int, chains: int, seed: int
) -> tuple[Tables, Float[np.ndarray, " jobs"]]:
    """The log density of each target's log W, and the error of its mean as a share of its sd."""
    state, rng = _Chains(jobs, df, chains), np.random.default_rng(seed)
    means = [state.sweep(rng, shares_noise=True) for _ in range(_WARM_UP + KEPT)][_WARM_UP:]
    squares = np.stack([np.sum(mean**2, axis=1) for mean in means], axis=-1)
    variance = state.variance[:, None]
    mean = squares.mean(axis=(1, 2))[:, None]
    total = 2 * df * variance**2 + 4 * variance * mean + squares.var(axis=(1, 2))[:, None]
    error = squares.mean(axis=2).std(axis=1, ddof=1) / np.sqrt(chains * total[:, 0])

    groups = (
        np.sort(squares.reshape(len(mean), -1), axis=1).reshape(len(mean), _GROUPS, -1).mean(axis=2)
    )
    centre, spread = np.log(mean + df * variance), np.sqrt(total) / (mean + df * variance)
    x = np.exp(centre + spread * _NODES)[..., None] / variance[..., None]
    mixture = logsumexp(_log_noncentral(x, df, groups[:, None] / variance[..., None]), axis=-1)
    log_density = mixture + np.log(x[..., 0]) + np.log1p(_NODES**2) / 2
    nodes, unfolded = np.tile(np.arcsinh(_NODES), (len(x), 1)), np.zeros((len(x), 2))
    return Tables(centre[:, 0] - np.log(df), spread[:, 0], nodes, log_density, unfolded), error


def draw_squares(jobs: LatentJobs, df: int, rng: np.random.Generator) -> Float[np.ndarray, " jobs"]:
    """One draw of each target's W."""
    state = _Chains(jobs, df, 1)
    for _ in range(_WARM_UP):
        mean = state.sweep(rng, shares_noise=False)[..., 0]
    return np.mean(
        (mean + np.sqrt(state.variance[:, None]) * rng.standard_normal(mean.shape)) ** 2, axis=1
    )


def _log_noncentral(x: np.ndarray, df: int, shift: np.ndarray) -> np.ndarray:
    """The log density of the noncentral chi-square distribution, up to a constant."""
    order, shift = df / 2 - 1, np.maximum(shift, 1e-6)
    root = np.sqrt(x * shift)
    scaled = np.where(root < 1e8, ive(order, np.minimum(root, 1e8)), 1 / np.sqrt(2 * np.pi * root))
    series = order * np.log(root / 2) - math.lgamma(order + 1) - root
    bessel = np.where(scaled > 1e-280, np.log(np.maximum(scaled, 1e-280)), series)
    return order / 2 * np.log(x / shift) - (np.sqrt(x) - np.sqrt(shift)) ** 2 / 2 + bessel
