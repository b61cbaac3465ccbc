"""The distribution of a field's mean over polygons or cells."""

import dataclasses
from typing import Any

import numpy as np

from jaxsk._core.arguments import as_count
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import surfaces_of
from jaxsk._core.progress import Progress
from jaxsk.data import Data
from jaxsk.models import Model
from jaxsk.prediction.assembly import assemble
from jaxsk.prediction.block_points import BlockPoints
from jaxsk.prediction.conditional import simulate_conditional
from jaxsk.prediction.drawn_laws import Drawn
from jaxsk.prediction.kriging.block import krige_blocks
from jaxsk.prediction.predict import prepare
from jaxsk.prediction.prediction import Prediction
from jaxsk.simulation.keys import generator
from jaxsk.surfaces.evaluation import stationary

_VALUES = 2**23  # that are drawn at once
_BEST_ALONE = (
    "It comes from the best of auto's fits alone, with no calibration, so its intervals may be "
    "narrower than those of predict suggest."
)


def predict_blocks(
    result: Any,
    blocks: Any,
    *,
    key: Any = None,
    covariates: Any = None,
    points: int | None = None,
    draws: int = 400,
    progress: bool | None = None,
) -> Prediction:
    """The distribution of the mean over each polygon or cell, in which the nugget averages out.

    A stationary Gaussian field gets block kriging. Any other is drawn, given the data, at points in
    each block. The parameters are taken as known, and counts are those of a unit of exposure.

    Args:
        result: What `fit` returned, or `auto`, whose best fit then serves alone.
        blocks: Polygons, from shapely or GeoPandas or as a path; a grid from `sk.grid`, for its
            cells; or a list of `Sites`, each with the points that stand for one block.
        key: A JAX random key, which block kriging does not need.
        covariates: Rasters, functions of the coordinates or numbers, as for `grid`. By default a
            cell's own covariates serve throughout it.
        points: About how many stand for a block: 144 for a polygon and 16 for a cell by default.
        draws: How many fields are drawn. The Monte Carlo error of a mean is in `mc_error`.
        progress: Whether to show a progress bar. By default a long job does, in a terminal.

    Returns:
        A prediction with one target for each block, at its centre.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> sk.predict_blocks(result, [sk.Sites(x=np.linspace(10, 20, 50))]).mean.shape
        (1,)
    """
    given, result = result, getattr(result, "result", result)
    if not hasattr(result, "doubts"):
        raise InputError(f"predict_blocks takes what fit or auto gives, not {result!r:.60}.")
    model, data = prepare(result.model, result.data, None), result.data
    count = None if points is None else as_count(points, "points")
    found = BlockPoints.of(blocks, model, data, given.data, count, covariates)
    places = found.places[found.wanted]
    with Progress("Predicting blocks", progress) as bar:
        is_plain = not (model.is_multivariate or surfaces_of(model)) and data.censored is None
        if model.is_gaussian and is_plain:
            law, neighbors = krige_blocks(model, data, found, bar)
            prediction = Prediction.of(law, places, data, "linear", neighbors)
        else:
            drawn = _draw(model, data, found, generator(key), as_count(draws, "draws", 20), bar)
            prediction = Prediction.of(drawn, places, data, "optimal", None)
            error = np.sqrt(drawn.variance / draws)
            prediction = dataclasses.replace(prediction, mc_error=error)
    for doubt in given.doubts:
        warn(doubt)
    notes = (
        "Each value is the mean over a block.",
        *([_BEST_ALONE] if given is not result else []),
        *given.doubts,
    )
    whole = slice(0, len(found.places)), dataclasses.replace(prediction, notes=notes)
    return assemble([whole], found.places, found.wanted)


def _draw(
    model: Model,
    data: Data,
    blocks: BlockPoints,
    rng: np.random.Generator,
    draws: int,
    bar: Progress,
) -> Drawn:
    shape = draws, data.n_replicates, blocks.n_wanted, data.n_variables
    means, contrasts = np.empty((2, *shape))
    most, first = _VALUES // (draws * data.n_replicates * data.n_variables), 0
    while first < blocks.n_wanted:
        last = max(
            np.searchsorted(blocks.starts, blocks.starts[first] + most, "right") - 1, first + 1
        )
        rows, seed = blocks.rows(first, last), rng.integers(2**32, size=2, dtype=np.uint32)
        drawn = simulate_conditional(
            model, data, blocks.points[rows], key=seed, draws=draws, progress=False
        )
        values = drawn.cube.reshape(*shape[:2], -1, shape[-1]) * blocks.weights[rows, None]
        starts = blocks.starts[first:last] - rows.start
        means[:, :, first:last] = np.add.reduceat(values, starts, axis=2)
        signs = _alternating(np.diff(starts, append=values.shape[2]))[:, None]
        contrasts[:, :, first:last] = np.add.reduceat(values * signs, starts, axis=2)
        first = int(last)
        bar.update(first / blocks.n_wanted)
    if np.any(stationary(model).nugget > 0):
        # Finitely many points leave some of the nugget. Their alternating sum has as much of it.
        centre, variance = means.mean(axis=0), means.var(axis=0)
        left = 1 - contrasts.var(axis=0) / np.where(variance > 0, variance, 1.0)
        means = centre + (means - centre) * np.sqrt(np.maximum(left, 0.1))
    own = data.shape_at(blocks.n_wanted)
    return Drawn(np.sort(means, axis=0).reshape(draws, *own))


def _alternating(sizes: np.ndarray) -> np.ndarray:
    """+1, −1, −1, +1, … within each block, which cancels a slope too; and 0 for an odd rest."""
    position = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.array([1, -1, -1, 1])[position % 4] * (position < np.repeat(sizes // 4 * 4, sizes))
