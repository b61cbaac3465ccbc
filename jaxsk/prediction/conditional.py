"""Joint draws of a field at many targets, given the data."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._backend.batches import batches, map_entries
from jaxsk._backend.memory import require_memory
from jaxsk._core.arguments import as_count, counted, expect
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk._core.progress import Progress
from jaxsk.data import Data, Sites
from jaxsk.latent.checks import check_errors, check_targets
from jaxsk.latent.observations import normal_scores, values_at
from jaxsk.latent.stationary_form import StationaryForm
from jaxsk.models import Model
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.kriging.spread import as_neighbors
from jaxsk.prediction.latent.draws import draw_at_data, draw_squares_at
from jaxsk.prediction.latent.neighborhoods import latent_data
from jaxsk.prediction.latent.setting import LatentSetting, is_predicted_latently, pinned_values
from jaxsk.prediction.optimal import conditionable
from jaxsk.prediction.particles.entries import Entries, Latent, fix_values, gather
from jaxsk.prediction.particles.sampler import NEIGHBORS, ParticleSampler
from jaxsk.prediction.particles.sequence import Sequence
from jaxsk.prediction.predict import prepare
from jaxsk.prediction.targets import Targets, without_covariates
from jaxsk.prediction.transformed_laws import from_gaussian, gaussian_pair
from jaxsk.simulation import Simulator
from jaxsk.simulation.keys import generator

_PARTICLES = 32  # for each value: one is all that a draw keeps
_BATCH = 2**24  # values of Gaussian fields held at once

Draws = Float[np.ndarray, "draws replicates targets variables"]


def simulate_conditional(
    model: Model,
    data: Data,
    sites: Sites,
    *,
    key: Any,
    draws: int | None = None,
    neighbors: int | None = None,
    particles: int | None = None,
    progress: bool | None = None,
) -> Data:
    """Draws new observations at all the sites together, from their distribution given the data.

    With no nugget, every draw has the datum at an observed site. The parameters are taken as known.

    Args:
        model: Any model that `predict` takes with `method="optimal"`.
        data: The observations. Each replicate is conditioned on its own.
        sites: The targets, with the covariates that the model uses.
        key: A JAX random key, such as `jax.random.key(0)`.
        draws: The number of independent draws. `None` gives one, shaped like a prediction's mean.
            With R replicates in the data, replicate k of the result follows their k mod R.
        neighbors: As for `predict`. For a sampled distribution, they include the targets already
            drawn.
        particles: The effort for each value of a sampled distribution, 32 by default.
        progress: Whether to show a progress bar. By default a long job does, in a terminal.

    Returns:
        The simulated values at the targets, with one replicate a draw.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> targets = sk.Sites(x=[1.0, 2.0])
        >>> drawn = sk.simulate_conditional(model, data, targets, key=jax.random.key(0), draws=3)
        >>> drawn.values[:, 0].round(3).tolist()  # the first target was observed
        [-0.1, -0.1, -0.1]
    """
    sites = sites.sites if isinstance(sites, Data) else sites
    expect(sites, Sites, "Sites(x=…, y=…) or grid(data)")
    model, rng = prepare(model, data, sites), generator(key)
    neighbors = as_neighbors(neighbors, model.is_gaussian or model.transforms_gaussian)
    draws, particles = (
        None if value is None else as_count(value, name)
        for name, value in [("draws", draws), ("particles", particles)]
    )
    check_errors(model, data)
    if model.is_max_stable:
        raise InputError(
            "A max-stable field has no joint draws given data: predict gives the distribution at "
            "each target, and its sample draws from those."
        )
    cells = Targets(sites, data, model)
    targets = cells.matched(slice(None))
    cube = _blank(draws or 1, data.n_replicates, len(targets), data.n_variables)
    form, known = StationaryForm(model, data.sites), data
    shift, stretch = form.shift_and_stretch(targets)
    if StationaryForm.is_needed(model):
        model, known, targets = form.model, form.data(data), form.sites(targets, is_target=True)
    is_latent = is_predicted_latently(model, known)
    model = model if model.is_gaussian or is_latent else conditionable(model)[0]
    if len(sites):
        with Progress("Simulating", progress) as bar:
            fill = _fill_latent if is_latent else _fill
            fill(cube, model, known, targets, neighbors, particles, rng, bar)
    if form.is_stretched:
        cube *= stretch
        cube += shift
    return _as_data(cells.spread(cube), data, sites, draws)


def _fill(
    cube: Draws,
    model: Model,
    data: Data,
    targets: Sites,
    neighbors: int | None,
    particles: int | None,
    rng: np.random.Generator,
    bar: Progress,
) -> None:
    if model.is_gaussian:
        _by_kriging(cube, model, data, targets, neighbors, rng, bar)
        return
    latent = Latent(model, data)
    patterns, fixed = list(gather(model, latent, data)), np.full(cube.shape[1:], np.nan)
    effects = np.broadcast_to(model.location_rule.effect(targets), fixed.shape)
    for entries in patterns:
        fix_values(entries, targets.points, effects, fixed)
    if model.transforms_gaussian:
        _by_kriging(cube, *gaussian_pair(model, data, patterns), targets, neighbors, rng, bar)
        cube[...] = map_entries(from_gaussian, model, cube)
    else:
        sampler = ParticleSampler(model, latent, particles or _PARTICLES, 1)
        _in_sequence(cube, sampler, patterns, targets, np.isnan(fixed), neighbors, rng, bar)
    cube += effects
    np.copyto(cube, fixed, where=~np.isnan(fixed))


def _fill_latent(
    cube: Draws,
    model: Model,
    data: Data,
    targets: Sites,
    neighbors: int | None,
    particles: int | None,
    rng: np.random.Generator,
    bar: Progress,
) -> None:
    """Draws the latent field, and gives it the margin of each target."""
    check_targets(model, targets)
    setting, rule = LatentSetting(model, data), model.location_rule
    field, plain = setting.field, without_covariates(targets)
    if field.sums_squares:
        cube[..., 0] = draw_squares_at(setting, targets.points, len(cube), neighbors, rng, bar)
    elif setting.has_intervals:
        drawn = draw_at_data(setting, len(cube), rng).reshape(-1, len(data.sites))
        each = cube.reshape(1, -1, *cube.shape[2:])  # every draw is a replicate of its own
        _by_kriging(each, field, latent_data(data, drawn), plain, neighbors, rng, bar)
    else:
        whole = field if field.is_gaussian else conditionable(field)[0]
        _fill(
            cube,
            whole,
            latent_data(data, setting.intervals.low),
            plain,
            neighbors,
            particles,
            rng,
            bar,
        )
        if not field.is_gaussian:
            cube[...] = normal_scores(field, cube)
    cube[...] = values_at(model, cube, rule.site_effect(targets), rule.exposure(targets))
    fixed = pinned_values(model, data, setting, targets)[..., None]
    np.copyto(cube, fixed, where=~np.isnan(fixed))


def _by_kriging(
    cube: Draws,
    model: Model,
    data: Data,
    targets: Sites,
    neighbors: int | None,
    rng: np.random.Generator,
    bar: Progress,
) -> None:
    """The kriged data, plus the error of kriging a free draw (Journel and Huijbregts, 1978)."""
    quiet, shape, n = Progress("", False), cube.shape[1:], len(data.sites)
    kriging = Kriging(model, data, neighbors, len(targets))
    law, plain = kriging.at(targets, quiet), model.location_rule.without_covariates()
    certain = law.variance.reshape(shape) == 0
    ours, theirs = (
        evolve(without_covariates(each), exposure=None) for each in (data.sites, targets)
    )
    simulator = Simulator(plain, Sites.joined([ours, theirs]))
    step = max(1, _BATCH // (data.cube.size + cube[0].size))
    for some in batches(len(cube), step):
        part = cube[some]
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        free = simulator.draw(seed, len(part) * shape[0]).reshape(len(part), shape[0], -1, shape[2])
        seen = np.where(np.isnan(data.cube), np.nan, free[:, :, :n])
        values = seen.reshape(-1, n, *data.cube.shape[2:] * (data.variables is not None))
        mock = evolve(data, values=values, sites=ours, replicate_labels=None)
        kriged = Kriging(plain, mock, kriging.neighbors or n, len(targets)).at(theirs, quiet).mean
        errors = free[:, :, n:] - kriged.reshape(part.shape)
        part[...] = law.mean.reshape(shape) + np.where(certain, 0.0, errors)
        bar.update(some.stop / len(cube))


def _in_sequence(
    cube: Draws,
    sampler: ParticleSampler,
    patterns: list[Entries],
    targets: Sites,
    wanted: np.ndarray,
    neighbors: int | None,
    rng: np.random.Generator,
    bar: Progress,
) -> None:
    done, total = 0, len(cube) * np.count_nonzero(wanted)

    def report(values: int) -> None:
        nonlocal done
        done += values
        bar.update(done / total)

    for entries in patterns:
        replicates = entries.replicates
        sequence = Sequence(sampler, entries, neighbors or NEIGHBORS, len(cube), rng)
        for variable, free in enumerate(map(np.flatnonzero, wanted[replicates[0]].T)):
            if len(free):
                values = sequence.draw(targets.points[free], variable, report).T
                cube[:, replicates[:, None], free, variable] = values.reshape(
                    len(cube), -1, len(free)
                )


def _blank(*shape: int) -> Draws:
    job = f"{counted(shape[0], 'draw')} at {counted(shape[2], 'site')}"
    require_memory(8 * math.prod(shape), job, "draw in batches", share=1 / 6)
    return np.zeros(shape)


def _as_data(cube: Draws, data: Data, sites: Sites, draws: int | None) -> Data:
    """It is not checked as input is: a heavy tail's draw may look like a missing-value code."""
    values = cube.reshape(cube.shape[0] * cube.shape[1], *cube.shape[2:])
    values = values if data.variables else values[..., 0]
    if draws is None and data.values.ndim < values.ndim:
        values = values[0]
    if sites.covariates.ndim == 3:
        fits = len(sites.covariates) == data.n_replicates
        tiled = np.tile(sites.covariates, (len(cube), 1, 1))
        sites = evolve(sites, covariates=tiled) if fits else without_covariates(sites)
    if sites.exposure is not None and sites.exposure.ndim == 2:
        fits = len(sites.exposure) == data.n_replicates
        sites = evolve(sites, exposure=np.tile(sites.exposure, (len(cube), 1)) if fits else None)
    labels = data.replicate_labels if len(cube) == 1 else None
    return evolve(data, values=values, sites=sites, replicate_labels=labels, censored=None)
