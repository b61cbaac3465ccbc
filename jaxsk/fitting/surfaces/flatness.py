"""Whether the data depart from flat surfaces by more than fields of the flat model do.

A stationary field has slow swings of its own, in its level and its roughness. A surface that
follows them predicts near sites a little better, so that held-out sites alone would not reject it.
This is a score test, whose distribution comes from simulation.
"""

from collections.abc import Collection

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.layout import Params
from jaxsk.fitting.patches import mean_correlation
from jaxsk.fitting.problem import Problem
from jaxsk.fitting.surfaces.free import networks_in, smooths_in
from jaxsk.likelihoods.varying.objective import VaryingObjective
from jaxsk.simulation.simulated_data import SimulatedData

_DRAWS, _MOST_BEYOND = 59, 1  # simulated fields, and how many may depart further than the data
_MOST_VALUES = 50_000  # beyond which a region holds so many swings that they average out
_FEWEST_PATCHES = 15  # independent ones, for a test of loc
_MOST_NUISANCE = 20  # free entries whose estimation the test allows for


def seem_flat(
    problem: Problem,
    objective: VaryingObjective,
    params: Params,
    names: Collection[str],
    rng: np.random.Generator,
) -> list[str]:
    """Which of these smooth surfaces the test finds nothing against, at the fit with all flat."""
    data, layout, smooths = problem.data, problem.layout, smooths_in(problem.layout)
    if data.n_observed > _MOST_VALUES:
        return []
    try:
        fields = SimulatedData(layout.model(params), data)
        drawn = fields.draw(rng.integers(2**32, size=2, dtype=np.uint32), _DRAWS)
        scores = [objective.scores_of(fields.model.params, each).sum(axis=0) for each in drawn]
    except InputError:  # a family that cannot be simulated
        return []
    table = np.array([*scores, objective.scores_of(params, data).sum(axis=0)])
    is_nuisance = np.ones(layout.size, bool)
    for name in (*smooths, *networks_in(layout)):
        is_nuisance[layout.slices[name].start + 1 : layout.slices[name].stop] = False
    nuisance = table[:, is_nuisance][:, :_MOST_NUISANCE]
    nuisance = nuisance / np.abs(nuisance).max(axis=0).clip(1e-300)
    # A trend passes for a long range in the flat fit, whose fields then have trends as large.
    hides_trend = mean_correlation(fields.model, data.sites) * _FEWEST_PATCHES > data.n_replicates
    flat = []
    for name in (name for name in names if not (name == "loc" and hides_trend)):
        modes = table[:, layout.slices[name]][:, 1:]
        left = modes - nuisance @ np.linalg.lstsq(nuisance[:-1], modes[:-1])[0]
        left[:-1] *= np.sqrt(_DRAWS / (_DRAWS - nuisance.shape[1]))
        # Each band of wavelengths counts about alike.
        weights = smooths[name].roughness[1:] ** (-len(smooths[name].columns or ()) / 4)
        departure = left**2 / np.mean(left**2, axis=0).clip(1e-300) @ weights
        if np.sum(departure[:-1] >= departure[-1]) > _MOST_BEYOND:
            flat.append(name)
    return flat
