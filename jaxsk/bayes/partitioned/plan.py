"""What the chains of one fit share, and how their steps are compiled."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsk._backend.tuning import TunedJit
from jaxsk._core.layout import Layout
from jaxsk.bayes.partitioned.checks import check_twins
from jaxsk.bayes.partitioned.coordinates import Coordinates
from jaxsk.bayes.partitioned.distances import Distances, pair_distances
from jaxsk.bayes.partitioned.priors import Priors, Sizes, default_prior
from jaxsk.bayes.partitioned.state import CensoredData, sampler_params
from jaxsk.bayes.partitioned.unknowns import Unknowns
from jaxsk.bayes.priors import Prior, cut_off
from jaxsk.data import Data
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors
from jaxsk.models import Gaussian
from jaxsk.models.families.partitioned.region import Region

_NEIGHBORS = 15  # of a site, in the approximation that proposes partitions
MANY = 5_000  # correlations, which then take longer to evaluate than to compile


@functools.cache
def compiled(function: Callable, static: int = 0, hasty: bool = True) -> Callable:
    """The function under `jit`, with its first `static` arguments static.

    Each part of a sweep is compiled by itself, so that fits which differ in one respect share the
    rest. See `compiler_options` for `hasty`.
    """
    return TunedJit(function, static, "hasty" if hasty else "usual")


@dataclasses.dataclass(frozen=True)
class Plan:
    """The data and the model, as the sampler sees them.

    Attributes:
        order: Which of the data's sites each of `observed` is. They run from coarse to fine.
        distances: Those of the pairs of sites, as `pair_distances` lists them.
        gridded: The same for interpolation, which is good enough to steer a trajectory.
        layout: That of the correlation and the nugget.
        region: Where knots fall; `None` for a Gaussian field, which has no cells to update.
    """

    observed: CensoredData
    order: Int[np.ndarray, " sites"]
    distances: Distances
    gridded: Distances
    layout: Layout
    priors: Mapping[str, Prior]
    coordinates: Coordinates
    knots: int
    region: Region | None
    sizes: Sizes

    @functools.cached_property
    def packed(self) -> Priors:
        return Priors.of(self.priors)

    @functools.cached_property
    def correlation_names(self) -> tuple[str, ...]:
        """The parameters, free or not, of the correlation matrix."""
        return tuple(n for n, _ in self.layout.shapes if n not in ("loc", "beta", "scale"))

    @functools.cached_property
    def places(self) -> Any:
        """Where each pair of sites lies in the flat correlation matrix."""
        sites = len(self.observed.points)
        rows, columns = np.tril_indices(sites, -1)
        return jax.device_put((rows * sites + columns).astype(np.uint32))

    @functools.cached_property
    def neighbors(self) -> np.ndarray:
        """Each site, then its nearest predecessors, and −1 where it has too few."""
        points = np.asarray(self.observed.points)
        earlier = earlier_neighbors(points, min(_NEIGHBORS, len(points) - 1))
        return np.column_stack([np.arange(len(points), dtype=np.int32), earlier])

    @functools.cached_property
    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        """The knot at the unit cube's first corner, and the offset of that at its last."""
        assert self.region is not None
        axes = len(self.region.limits)
        origin = self.region.place(np.zeros(axes))
        return origin, self.region.place(np.ones(axes)) - origin

    def compiled(self, function: Callable, static: int = 0) -> Callable:
        """The function, compiled with the care that this many sites repay."""
        return compiled(function, static, len(self.distances.nodes) < MANY)

    def place(self, unit: np.ndarray) -> np.ndarray:
        """The Cartesian coordinates of knots, from points of the unit cube on the axis −2."""
        if self.region is None:
            return np.zeros((1, self.observed.points.shape[1], unit.shape[-1]))
        return self.region.place(unit.swapaxes(-2, -1)).swapaxes(-2, -1)

    def imputed(self, values: Any) -> Float[np.ndarray, " hidden"]:
        """Those of a state's values that were not seen, in the order of the data's."""
        back = np.argsort(self.order)
        return np.asarray(values)[back].T[~np.asarray(self.observed.seen)[back].T]

    def completed(self, imputed: Float[np.ndarray, " hidden"]) -> Float[np.ndarray, "sites days"]:
        """A state's values: the inverse of `imputed`."""
        back = np.argsort(self.order)
        values = np.asarray(self.observed.level)[back]
        values.T[~np.asarray(self.observed.seen)[back].T] = imputed
        return values[self.order]


def make_plan(
    unknowns: Unknowns,
    fixed: tuple[str, ...],
    data: Data,
    threshold: float,
    priors: Mapping[str, Any] | None,
) -> Plan:
    """The plan for these unknowns and data, with default priors for those that have none."""
    model: Any = unknowns.model
    layout, sizes = unknowns.layout(fixed), Sizes.of(data, threshold, "loc" not in fixed)
    chosen = cut_off(
        layout,
        model.latent.limits(data.sites.space),
        priors,
        lambda name: default_prior(name, layout.declarations[name], sizes),
    )
    order = coarse_to_fine(data.sites.points)
    ordered = data.at(order)
    distances = pair_distances(data.sites.space, ordered.sites.points)
    if "nugget" in fixed and model.nugget == 0:
        check_twins(data, distances)
    return Plan(
        observed=jax.device_put(CensoredData.of(ordered.values, ordered.sites, threshold)),
        order=order,
        distances=Distances(jax.device_put(distances)),
        gridded=Distances.gridded(distances),
        layout=Layout.of(Gaussian(model.latent), fixed),
        priors=chosen,
        coordinates=Coordinates.of(sampler_params(unknowns.params), chosen),
        knots=model.knots if model.is_partitioned else 1,
        region=model.region if model.is_partitioned else None,
        sizes=sizes,
    )
