"""Sets up the compiled sampler for a model, and hands it batches of neighbourhoods."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsk._backend.batches import map_entries
from jaxsk._backend.devices import platform_of
from jaxsk._backend.memory import require_memory
from jaxsk._backend.settings import own_settings
from jaxsk._backend.threads import n_cores
from jaxsk._core.errors import InputError
from jaxsk.conditioning.jitter import JITTERS, not_definite
from jaxsk.conditioning.sets import LANES
from jaxsk.models import Model
from jaxsk.models.latent_form import LatentForm
from jaxsk.prediction.particles.entries import Latent
from jaxsk.prediction.particles.neighbors import surprises_first
from jaxsk.prediction.particles.noise import Noise, make_noise, padded_rows
from jaxsk.prediction.particles.proposals import Shape
from jaxsk.prediction.particles.sweep import Cloud, Neighborhood, sweep
from jaxsk.prediction.transformed_laws import as_gaussian, from_gaussian

NEIGHBORS = 20
_MOST_ROWS = 256
_STEP = 8  # a run has a multiple of this many particles
_WORK = 16 * 24 * 24 * 64  # chunks × rows² × particles in a call, which takes about 50 ms
_SIDED = Shape(sided=True)


class Jobs(NamedTuple):
    """For each law, its neighbours and last the target.

    A neighbour that is absent has the value NaN, and is correlated with nothing.
    """

    correlation: Float[np.ndarray, "jobs rows rows"]
    variable: Int[np.ndarray, "jobs rows"]
    values: Float[np.ndarray, "jobs neighbors"]  # less any covariate effect


class ParticleSampler:
    """The sampler of a model's `latent_form`, with `effort` particles in `runs` independent runs.

    Attributes:
        size: The particles in each run.
        sides: Those of a two-piece field. The rest then describes the size of its symmetric field.
        loc, scale, slant: One entry a variable.
    """

    def __init__(self, model: Model, latent: Latent, effort: int, runs: int) -> None:
        self.model, self.latent, self.runs = model, latent, runs
        self.size = _STEP * -(-effort // (_STEP * runs))
        with own_settings():
            form: Any = model.latent_form
            self.sides = form.sides
            inner = model if form.sides is None else form.sides.symmetric
            self._transform = inner if inner.transforms_gaussian else None
            form = inner.latent_form if self._transform is None else LatentForm()
        self.shape = Shape(form.slant is not None, form.df is not None, self.sides is not None)
        self.threshold = 0.0 if self.sides is None else float(self.sides.threshold)
        self.df = 0.0 if form.df is None else float(form.df)
        self.loc, self.scale, self.slant = (
            np.broadcast_to(np.asarray(0.0 if value is None else value, float), latent.nugget.shape)
            for value in (model.loc, form.scale, form.slant)
        )

    def stretch(self, size: np.ndarray) -> np.ndarray:
        """|B| of a two-piece field, from the size that is sampled."""
        if self._transform is None:
            return self.scale[0] * size
        return map_entries(from_gaussian, self._transform, size)

    def shrink(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `stretch`, and the log of its slope."""
        if self._transform is None:
            return b / self.scale[0], np.full(b.shape, -np.log(self.scale[0]))
        return as_gaussian(self._transform, b)

    def factor(self, above: Bool[np.ndarray, "..."]) -> np.ndarray:
        """K."""
        return np.where(above, float(self.sides.above), float(self.sides.below))

    def batch(self, count: int) -> int:
        """How many jobs of `count` neighbours one call takes."""
        rows = padded_rows(count)
        fields = 2 + min(self.df, rows)
        if rows > _MOST_ROWS:
            raise InputError(
                f"The optimal law is sampled from under {_MOST_ROWS} neighbours in all, not "
                f"{count:,}: give fewer. A few dozen give nearly the same law."
            )
        needed = 32 * rows * fields * self.size * LANES * n_cores()
        job = f"{self.size * self.runs:,} particles with {count:,} neighbours"
        require_memory(needed, job, "give fewer particles or neighbors")
        return int(np.clip(_WORK // (rows * rows * self.size), 1, 16)) * LANES // self.runs

    def noise(
        self, rng: np.random.Generator, count: int, lanes: int, wider: float
    ) -> tuple[Noise, ...]:
        """For the sizes and for any sides, in so many different lanes."""
        shapes = [self.shape] + [_SIDED] * self.shape.folded
        made = tuple(
            make_noise(rng, shape, self.df, count, self.size, lanes, wider) for shape in shapes
        )
        with own_settings():
            return jax.device_put(made)

    def clouds(self, jobs: Jobs, noise: tuple[Noise, ...]) -> list[Cloud]:
        """Those of the sizes and of any sides, with their arrays in lanes."""
        count, variable = jobs.values.shape[1], jobs.variable
        residuals = np.nan_to_num(jobs.values - self.loc[variable[:, :-1]], nan=0.0)
        if self.sides is None:
            known = [residuals / self.scale[variable[:, :-1]]]
        else:
            above = residuals >= 0
            known = [self.shrink(residuals / self.factor(above))[0], np.where(above, -1.0, 1.0)]
        clouds = []
        for k, (values, own) in enumerate(zip(known, noise, strict=True)):
            shape = _SIDED if k else self.shape
            neighborhood = self._neighborhood(jobs, values, shape)
            constant = self.threshold if k else self.df
            with own_settings():
                inputs = neighborhood, own, count, constant, self.chunks(values)
                cloud = sweep(platform_of(), shape, *inputs)
            clouds.append(cloud)
        return clouds

    def chunks(self, jobs: np.ndarray) -> int:
        return -(-len(jobs) * self.runs // LANES)

    def to_lanes(self, array: np.ndarray, batch: int, rows: int | None = None) -> np.ndarray:
        """From (jobs, …) to (chunks, …, lanes), with a lane for each run, and padded to `rows`."""
        each, inner = LANES // self.runs, array.shape[1:]
        shape = inner if rows is None else (rows,) * len(inner)
        lanes, chunks = np.zeros((batch // each, *shape, each, self.runs)), self.chunks(array)
        filled = np.resize(array, (chunks * each, *inner)) if len(array) % each else array
        part = np.moveaxis(filled.reshape(chunks, each, *inner), 1, -1)
        lanes[(slice(chunks), *map(slice, inner))] = part[..., None]
        return lanes.reshape(len(lanes), *shape, LANES)

    def from_lanes(self, array: Any, jobs: int) -> Float[np.ndarray, "jobs runs n"]:
        lanes = np.asarray(array)[: -(-jobs * self.runs // LANES)]
        lanes = lanes.reshape(len(lanes), -1, LANES).swapaxes(1, 2)
        return lanes.reshape(-1, self.runs, lanes.shape[-1])[:jobs]

    def _neighborhood(self, jobs: Jobs, values: np.ndarray, shape: Shape) -> Neighborhood:
        count, each = values.shape[1], np.arange(len(values))[:, None]
        nugget, size = self.latent.nugget[jobs.variable], (self.batch(count), padded_rows(count))
        shared = self.model.nugget_on == "all" or not nugget.any()
        root = np.sqrt(1 - nugget * (shared or not shape.sided))
        own = jobs.correlation * root[:, None] * root[..., None]
        order = surprises_first(own, values)
        variable, values = jobs.variable[each, order], values[each, order[:, :-1]]
        ordered = each[..., None], order[..., None], order[:, None]
        base = auxiliary = self.to_lanes(self._cholesky(own[ordered]), *size)
        if not shared and (shape.skewed or shape.mixed):
            auxiliary = self.to_lanes(self._cholesky(jobs.correlation[ordered]), *size)
        columns = (self.to_lanes(column, *size) for column in (values, self.slant[variable]))
        return Neighborhood(base, auxiliary, *columns)

    def _cholesky(self, matrices: Float[np.ndarray, "jobs rows rows"]) -> np.ndarray:
        diagonal = range(matrices.shape[1])
        for jitter, _ in JITTERS[1:]:
            matrices[:, diagonal, diagonal] = 1 + jitter
            try:
                return np.linalg.cholesky(matrices)
            except np.linalg.LinAlgError:
                continue
        raise not_definite(self.latent.moments.space)
