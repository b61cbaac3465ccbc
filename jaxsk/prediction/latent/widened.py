"""Distributions of normal scores that are made wider or narrower, and may get heavier tails."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxsk.prediction.blocked_laws import Rows
from jaxsk.prediction.latent.scores import ScoreLaws
from jaxsk.special.normal import normal_logpdf

_BEND = 3.0  # the rank at which the slope is halfway from `near` to `far`
_FARTHEST = 1e6


class RankWarp(NamedTuple):
    """An odd, rising function, whose slope goes from `near` at 0 to `far`, which is no less."""

    near: np.ndarray
    far: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.far * x - (self.far - self.near) * _BEND * np.arctan(x / _BEND)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self.far - (self.far - self.near) / (1 + (x / _BEND) ** 2)

    def inverse(self, y: np.ndarray) -> np.ndarray:
        """Newton's steps, which near the root from outside."""
        finite = np.clip(y, -_FARTHEST, _FARTHEST)
        x = finite / self.near
        for _ in range(50):
            step = (self(x) - finite) / self.slope(x)
            x = x - step
            if not np.any(np.abs(step) > 1e-8):
                break
        return np.where(finite == y, x, y)


@dataclasses.dataclass(frozen=True)
class WidenedScores:
    """The quantile at rank x is that of `scores` at rank `warp`(x)."""

    scores: ScoreLaws
    warp: RankWarp

    def cdf(self, g: Rows) -> Rows:
        return ndtr(self.rank(g))

    def exceedance(self, g: Rows) -> Rows:
        return ndtr(-self.rank(g))

    def logpdf(self, g: Rows) -> Rows:
        before = self.scores.rank(g)
        x = self.warp.inverse(before)
        change = normal_logpdf(x) - normal_logpdf(before) - np.log(self.warp.slope(x))
        return np.where(np.isinf(before), -np.inf, self.scores.logpdf(g) + change)

    def at_rank(self, x: Rows) -> Rows:
        return self.scores.at_rank(self.warp(x))

    def rank(self, g: Rows) -> Rows:
        return self.warp.inverse(self.scores.rank(g))
