"""Kriging from all the data at any size, by conjugate gradients with a Vecchia preconditioner.

With α = K⁻¹z, the mean at a target is cᵀα. An iterate leaves the residual r = z − Kα, and its mean
is off by cᵀK⁻¹r. That is at most √(rᵀK⁻¹r) standard deviations at any target, which the
preconditioner estimates. The neighbours that give the variance also krige r, and so take away most
of what is left.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxsk._backend.devices import Devices
from jaxsk._core.errors import warn
from jaxsk._core.progress import Progress
from jaxsk.prediction.kriging import local
from jaxsk.prediction.kriging.batches import TargetBatches
from jaxsk.prediction.kriging.conditioning_data import ConditioningData, Signal
from jaxsk.prediction.kriging.innovations import whitening
from jaxsk.prediction.kriging.moments import Moments
from jaxsk.prediction.kriging.products import Locations, Vectors, product
from jaxsk.prediction.kriging.spread import Spread

_TOLERANCE = 5e-7  # of that bound
_ACCEPTED = 1e-5  # where rounding keeps the bound above the tolerance
_MOST_STEPS, _PATIENCE = 1000, 50  # in all, and with no new least bound


class Solution:
    """α for one pattern of gaps.

    Attributes:
        weights: α, or the best iterate.
        steps, bound: How many steps were taken, and the bound on the error of any mean.
        notes: What the user should know.
    """

    def __init__(self, moments: Moments, known: ConditioningData, devices: Devices) -> None:
        self._moments, self._known, self._devices = moments, known, devices
        self._entries = Locations(known.points, known.variable)
        self._product = product(moments.conditioner, self._entries, self._entries, devices)
        on_diagonal = moments.conditioner.between(known.points, known.points, *[known.variable] * 2)
        self._noise = (known.variances(moments) - on_diagonal)[:, None]
        self._whitening = whitening(moments, known)
        with Progress("Solving", None) as bar:
            self.weights, self.steps = self._solve(bar)
        self._residuals = known.values - self._times(self.weights)
        self.bound = float(np.linalg.norm(self._whitening @ self._residuals, axis=0).max())
        self.notes: list[str] = []
        if self._product.moved:
            self.notes.append(
                f"The sites were taken to lie on their grid, which they miss by up to "
                f"{self._product.moved:.1g} of a step."
            )
        if not self.bound <= _ACCEPTED * max(1.0, np.abs(known.values).max()):
            self.notes.append(
                f"Kriging from all the data did not converge in {self.steps:,} steps, and a mean "
                f"may be off by {self.bound:.1g} standard deviations. A smooth correlation does "
                "that: give the model a nugget, or a number of neighbors."
            )
            warn(self.notes[-1])

    def krige(
        self, points: Float[np.ndarray, "targets axes"], runner: TargetBatches, k: int
    ) -> Signal:
        """The mean from all the data, and the errors that `k` neighbours would leave."""
        moments, each = self._moments, np.arange(len(self._moments.sd))
        left = dataclasses.replace(self._known, values=self._residuals)
        signal = local.krige(moments, left, points, runner, Spread(k))
        targets = Locations(points.repeat(len(each), axis=0), np.tile(each, len(points)))
        mean = product(moments.conditioner, targets, self._entries, self._devices)(self.weights)
        return Signal(signal.mean + mean.reshape(signal.mean.shape), signal.error)

    def _times(self, x: Vectors) -> Vectors:
        return self._product(x) + self._noise * x

    def _solve(self, bar: Progress) -> tuple[Vectors, int]:
        """Each replicate takes its own steps, and all share the products."""
        residuals = self._known.values.copy()
        x, direction, best = (np.zeros(residuals.shape) for _ in range(3))
        before, least = np.ones(len(x.T)), np.full(len(x.T), np.inf)
        last_gain = 0
        for step in range(_MOST_STEPS + 1):
            whitened = self._whitening @ residuals
            square = np.einsum("nr,nr->r", whitened, whitened)
            gains = square < least
            if gains.any():
                best[:, gains], least[gains], last_gain = x[:, gains], square[gains], step
            is_active = least > _TOLERANCE**2
            if not is_active.any() or step - last_gain > _PATIENCE or step == _MOST_STEPS:
                break
            bar.update(float(np.clip(np.log(least.max()) / np.log(_TOLERANCE**2) / 2 + 0.5, 0, 1)))
            kept = np.divide(square, before, out=np.zeros(len(square)), where=is_active)
            direction = self._whitening.T @ whitened + kept * direction
            image = self._times(direction)
            curvature = np.einsum("nr,nr->r", direction, image)
            length = np.divide(square, curvature, out=0 * kept, where=is_active & (curvature > 0))
            x += length * direction
            residuals -= length * image
            before = square
        return best, step
