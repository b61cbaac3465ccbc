"""The planes, in the space of `loc` and `beta`, on which a value meets its location.

They cut that space into cells. Inside a cell the likelihood is smooth.
"""

import dataclasses
import functools
from collections.abc import Collection

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.layout import Layout, Params
from jaxsk.fitting.discontinuous.line_search import Band
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.problem import Problem
from jaxsk.likelihoods.pair_terms import Rows, gather_rows, row_terms
from jaxsk.likelihoods.pairwise import Conditional
from jaxsk.pairs import Pairs

_CHUNK = 1024  # rows in one call: a fixed number, so that one compilation serves all data


class Planes:
    """One plane for each observation in these pairs; equal observations share theirs.

    A point `at` stands for `params` with the free entries of `loc` and `beta` moved by
    `basis @ at`. A unit step in any direction moves the locations by about one scale, and the
    first axes move `loc` alone. A value lies `offset − normal @ at` scales above its location.

    Attributes:
        entries: Where the moving entries lie in the layout's vector.
        hair: How far to keep from each plane, for no rounding to change its side.
    """

    def __init__(
        self, problem: Problem, pairs: Pairs, params: Params, names: Collection[str]
    ) -> None:
        self._problem, self._pairs, self._origin, self._names = problem, pairs, params, names
        layout, cube, scale = problem.layout, problem.data.cube, problem.magnitudes.narrow
        self.entries = layout.positions(names)
        ends, used = self._find_rows()
        unit = np.broadcast_to(scale, cube.shape).ravel()[used]
        location = self._location(params)
        values = cube.ravel()[used] / unit
        steps = np.eye(layout.size)[self.entries]
        zero = {name: np.zeros_like(value) for name, value in params.items()}
        design = np.array([self._location(zero | layout.unpack(e))[used] / unit for e in steps]).T
        self.basis = np.linalg.inv(np.linalg.cholesky(design.T @ design / len(design))).T

        offset, normal = values - location[used] / unit, design @ self.basis
        fingerprint = offset + normal @ np.exp(-np.arange(len(steps)) / np.pi)
        _, first, inverse = np.unique(fingerprint, return_index=True, return_inverse=True)
        self.offset, self.normal = offset[first], normal[first]
        self.length = np.linalg.norm(self.normal, axis=1)
        plane = np.zeros(cube.size, np.int32)
        plane[used] = inverse
        self._ends = plane[ends]

        size = np.abs(values) + np.abs(design) @ np.abs(layout.vector(params)[self.entries]) + 0.1
        hidden = np.max(problem.centring_size(params)) / unit
        rounding = 4 * np.finfo(problem.settings.dtype).eps * size + 2e-15 * (size + hidden)
        self.hair = (1e-9 + rounding[first]) * (self.length > 0)

    def heights(self, at: Vector) -> Float[np.ndarray, " planes"]:
        """How many scales each value lies above its location."""
        return self.offset - self.normal @ at

    def distances(self, at: Vector) -> Float[np.ndarray, " planes"]:
        """How far `at` is from each plane."""
        return np.abs(self.heights(at)) / np.maximum(self.length, 1e-300)

    def is_clear(self, at: Vector) -> bool:
        return bool(np.all(np.abs(self.heights(at)) >= self.hair / 2))

    def params(self, at: Vector) -> Params:
        """The free ones of `loc` and `beta` at this point."""
        layout = self._problem.layout
        vector = layout.vector(self._origin)
        vector[self.entries] += self.basis @ at
        return {name: value for name, value in layout.unpack(vector).items() if name in self._names}

    def band(self, at: Vector, radius: float, params: Params) -> Band:
        """The planes within `radius` of `at`, and their jumps under `params`."""
        heights, inside = self.heights(at), np.abs(self.heights(at)) < radius * self.length
        rows = np.flatnonzero(inside[self._ends[0]] | inside[self._ends[1]])
        ends = self._ends[:, rows]
        (neither, second), (first, both) = self._sides(rows, heights[ends], inside[ends], params)
        index, count = np.cumsum(inside)[ends] - 1, int(inside.sum())
        single = np.zeros(count)
        for end, near, jump in zip(index, inside[ends], (first, second), strict=True):
            single += np.bincount(end[near], (jump - neither)[near], count)
        linked = inside[ends].all(axis=0)
        return Band(
            self.offset[inside], self.normal[inside], self.hair[inside], single,
            index[:, linked], (both - first - second + neither)[linked],
            self._problem.settings.devices,
        )  # fmt: skip

    def _location(self, params: Params) -> Float[np.ndarray, " observations"]:
        model, data = self._problem.layout.model(params), self._problem.data
        location = model.loc + model.location_rule.effect(data.sites)
        return np.broadcast_to(location, data.cube.shape).ravel()

    def _find_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Both ends of each row that counts, as positions in the cube, and all hosts' ends."""
        pairs, cube = self._pairs, self._problem.data.cube
        a, b = pairs.components or (0, 0)
        seen = ~np.isnan(cube)
        counts = seen[:, pairs.i, a] & seen[:, pairs.j, b] & (pairs.weight > 0)
        self._rows = np.flatnonzero(counts)
        self.n_rows = int(self._problem.settings.devices.from_all_hosts(len(self._rows)).sum())
        kind = np.int32 if cube.size < 2**31 else np.int64
        position = np.arange(cube.size, dtype=kind).reshape(cube.shape)
        ends = np.array([position[:, pairs.i, a][counts], position[:, pairs.j, b][counts]])
        used = np.zeros(cube.size, bool)
        used[ends.ravel()] = True
        return ends, self._problem.settings.devices.from_all_hosts(used).max(axis=0)

    def _sides(
        self, rows: np.ndarray, heights: np.ndarray, inside: np.ndarray, params: Params
    ) -> Float[np.ndarray, "2 2 rows"]:
        """The rows' terms, with each end in the band put just below its location or just above."""
        problem, terms = self._problem, np.zeros((2, 2, len(rows)))
        layout, scale = dataclasses.replace(problem.layout, free=()), problem.magnitudes.narrow
        flat = layout.flatten(params | {"loc": np.zeros_like(params["loc"])})
        conditional = problem.settings.likelihood == Conditional()
        for start in range(0, len(rows), _CHUNK):
            some = np.minimum(np.arange(start, start + _CHUNK), len(rows) - 1)
            replicate, pair = np.divmod(self._rows[rows[some]], len(self._pairs))
            pairs = jax.tree.map(lambda column, pair=pair: column[pair], self._pairs)
            chunk = gather_rows(problem.model, problem.data, pairs, replicate, weighted=True)
            one, two = (
                np.where(inside[k, some], [[-1e-12], [1e-12]], heights[k, some]) * scale[variable]
                for k, variable in enumerate(pairs.components or (0, 0))
            )
            chunk = jax.tree.map(lambda column: np.tile(column, 4), chunk._replace(covariates=None))
            chunk = chunk._replace(z1=one[[0, 0, 1, 1]].ravel(), z2=two[[0, 1, 0, 1]].ravel())
            terms[..., some] = np.reshape(_terms(layout, conditional, flat, chunk), (2, 2, -1))
        # A density may vanish at the location. The exact likelihood then judges alone.
        return np.where(np.isfinite(terms).all(axis=(0, 1)), terms, 0.0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _terms(layout: Layout, conditional: bool, flat: Array, rows: Rows) -> Float[Array, " rows"]:
    return row_terms(layout, conditional, layout.unflatten(flat), rows)[0]
