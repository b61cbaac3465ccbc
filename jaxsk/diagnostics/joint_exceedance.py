"""The chance that several sites, or any of them, exceed a level in one block."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import log_ndtr

from jaxsk._backend.batches import batches
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, expect
from jaxsk._core.errors import InputError
from jaxsk.data import Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.data.binding import bind_to_data
from jaxsk.fitting import FitResult
from jaxsk.latent.observations import effect_and_exposure, normal_scores
from jaxsk.latent.stationary_form import StationaryForm
from jaxsk.models import Model
from jaxsk.prediction.targets import Targets
from jaxsk.simulation import Simulator
from jaxsk.simulation.extremal import ExtremalFunctions
from jaxsk.simulation.keys import generator

_VALUES = 2**20  # that are drawn at once
_RARE = 1.0  # storms above the levels in a block, up to which those alone are drawn


def joint_exceedance(
    model: Model | FitResult, sites: Sites, level: Any, *, key: Any, draws: int = 100_000
) -> pd.DataFrame:
    """The chance that at least one, two, … or all of the sites exceed their level in one replicate.

    It is not conditioned on the data, and takes the parameters as known. Of a max-stable field
    only storms that exceed a level are drawn, so that rare events are as well known as common ones.

    Args:
        model: A model of one variable that can be simulated, or a fit.
        sites: With one value of each covariate that the model uses.
        level: One for all the sites or one for each, such as `model.return_level(100, sites)`.
        key: A JAX random key.
        draws: How many storms or fields are drawn.

    Returns:
        A frame indexed by `at_least`, with the `chance` and its Monte Carlo `error`. The first row
        is for any site, and the last for all.

    Example:
        >>> model, sites = sk.BrownResnick(sk.Exponential(10.0)), sk.Sites(x=[0.0, 5.0])
        >>> level = model.return_level(100)
        >>> table = sk.joint_exceedance(model, sites, level, key=jax.random.key(0))
        >>> table["chance"].round(3).tolist()
        [0.014, 0.006]
    """
    expect(sites, Sites, "Sites(x=…, y=…)")
    rng, draws = generator(key), as_count(draws, "draws", least=100)
    if isinstance(model, FitResult):
        targets = Targets(sites, model.data, model.model)
        model = model.model
        if not targets.wanted.all():
            raise InputError(
                "Some sites are masked or lack a covariate: give sites[sites.complete]."
            )
        sites = targets.matched(slice(None))
    expect(model, Model, "BrownResnick(Exponential()), or the result of a fit")
    levels = as_numbers(level, "level")
    if levels.shape not in ((), (len(sites),)) or np.isnan(levels).any():
        raise InputError(f"level is one number, or one for each of the {len(sites):,} sites.")
    if model.is_multivariate or sites.n_replicates or not (len(sites) and sites.complete.all()):
        raise InputError(
            "joint_exceedance takes a model of one variable, and sites that each have their "
            "coordinates and one value of each covariate."
        )
    with own_settings():
        model = bind_to_data(model, sites)
        found = _by_storms(model, sites, levels, rng, draws) if model.is_max_stable else None
    chance, error = found or _by_fields(model, sites, levels, rng, draws)
    index = pd.RangeIndex(1, len(sites) + 1, name="at_least")
    return pd.DataFrame({"chance": chance, "error": error}, index)


def _by_fields(
    model: Model, sites: Sites, levels: np.ndarray, rng: np.random.Generator, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    simulator, counts = Simulator(model, sites), []
    for part in batches(draws, 1 + _VALUES // len(sites)):
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        counts.append(np.sum(simulator.draw(seed, part.stop - part.start)[..., 0] > levels, axis=1))
    return _at_least(np.concatenate(counts), len(sites))


def _by_storms(
    model: Model, sites: Sites, levels: np.ndarray, rng: np.random.Generator, draws: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """From the storms that exceed some level, unless those are common.

    Such a storm is drawn as one that exceeds a given site's level, and is kept with a chance of one
    over the number that it exceeds. A block holds a Poisson number of them.
    """
    form = StationaryForm(model, sites)
    model, sites = form.model, form.sites(sites)
    scores = normal_scores(model, levels, *effect_and_exposure(model, sites, 1))[0]
    rates = -log_ndtr(scores)  # one over each level, on the unit Fréchet scale
    if rates.max() > _RARE or not rates.any():
        return None
    functions = ExtremalFunctions(model.location_rule.dependence, sites.points, sites.space)
    kept, shares = [], []
    for part in batches(draws, 1 + _VALUES // len(sites)):
        site = rng.choice(len(sites), part.stop - part.start, p=rates / rates.sum())
        strength = rng.exponential(size=len(site)) - np.log(rates[site])
        with np.errstate(divide="ignore", invalid="ignore"):
            exceeds = strength[:, None] + functions.of_sites(site, rng) + np.log(rates) > 0
        exceeds[np.arange(len(site)), site] = True
        shares.append(1 / exceeds.sum(axis=1))
        kept.append(np.packbits(exceeds[rng.random(len(site)) < shares[-1]], axis=1))
    share, storms = np.concatenate(shares), np.concatenate(kept)
    mean, mean_error = rates.sum() * np.array([share.mean(), share.std() / np.sqrt(draws)])
    # A block with any storm has its first at some time in (0, 1), and a Poisson number after it.
    first = -np.log1p(rng.random(len(storms)) * np.expm1(-mean))
    more, union = rng.poisson(np.maximum(mean - first, 0)), storms.copy()
    for k in range(more.max()):
        union[more > k] |= storms[rng.integers(len(storms), size=np.sum(more > k))]
    given, error = _at_least(np.bitwise_count(union).sum(axis=1), len(sites))
    chance = -np.expm1(-mean)
    return chance * given, np.hypot(chance * error, given * np.exp(-mean) * mean_error)


def _at_least(counts: np.ndarray, most: int) -> tuple[Float[np.ndarray, " most"], np.ndarray]:
    """The share of the counts that reach 1, 2, …, and its error, as for 1 count at the least."""
    tally = np.bincount(counts.astype(np.int64), minlength=most + 1)
    share = np.cumsum(tally[::-1])[::-1][1:] / len(counts)
    return share, np.sqrt(np.maximum(share, 1 / len(counts)) * (1 - share) / len(counts))
