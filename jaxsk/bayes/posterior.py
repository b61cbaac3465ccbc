"""What `sample_posterior` gives back."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.layout import Layout
from jaxsk._core.tables import Report
from jaxsk.bayes.draws import Draws
from jaxsk.data import Data
from jaxsk.fitting.result import FitResult
from jaxsk.models import Model


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Draws):
    """What `sample_posterior` returns: draws of a fit's free parameters, with their checks.

    Attributes:
        result: The fit.
        entries: The draws, in the order of `names`.
        stats: The sampler's figures for each draw, such as `diverging`.
        priors: The NumPyro distribution of each free parameter, before it is cut off to the
            valid values.
        adjust: The adjustment that was used: `"curvature"`, `"magnitude"` or `None`.
        notes: In words, what the draws rest on.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> posterior = sk.sample_posterior(result, key=jax.random.key(1), draws=200, chains=1)
        >>> posterior.names
        ('loc', 'scale', 'nugget', 'lengthscale')
    """

    result: FitResult
    entries: Float[np.ndarray, "chains draws p"]
    stats: dict[str, np.ndarray]
    priors: dict[str, Any]
    adjust: str | None
    notes: tuple[str, ...]

    @property
    def divergences(self) -> int:
        """How many transitions after the warm-up diverged."""
        return int(self.stats["diverging"].sum())

    def plausible_models(self, count: int) -> list[Model]:
        """The models at this many draws, spread evenly over the chains."""
        pooled = np.concatenate(self.entries)
        rows = np.linspace(0, len(pooled) - 1, min(count, len(pooled))).astype(int)
        return [self.result.model.replace(**self._layout.unpack(row)) for row in pooled[rows]]

    def faults(self) -> list[str]:
        """The signs, if any, that the draws do not represent the posterior."""
        diverged = (
            f"{self.divergences:,} of {self.stats['diverging'].size:,} transitions diverged, so "
            "that a tail may be missed: raise warmup, or give tighter priors."
        )
        return self._mixing_faults() + ([diverged] if self.divergences else [])

    def summary(self, level: float = 0.95) -> Report:
        """Means, intervals and the sampler's checks as text, or as a table in a notebook."""
        chains, draws, _ = self.entries.shape
        heading = [
            *self.result.heading(),
            f"Posterior with {f'the {self.adjust}' if self.adjust else 'no'} adjustment: "
            f"{chains} × {draws:,} draws, divergences: {self.divergences:,}",
        ]
        table = self._table(self.result.rows(), level)
        return Report(heading, table, [*self.faults(), *self.notes])

    @property
    def _data(self) -> Data:
        return self.result.data

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.result.model, self.result.fixed)
