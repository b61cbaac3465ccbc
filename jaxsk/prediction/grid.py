"""Regular grids of targets."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsk._core.arguments import as_count, as_list, expect
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.data.times import as_times
from jaxsk.geometry.longitudes import longitude_range
from jaxsk.gis.cells import RasterCells, is_map
from jaxsk.gis.crs import as_crs, is_geographic, unit_size
from jaxsk.gis.raster import open_raster
from jaxsk.prediction.grid_values import unmasked, with_covariates

_MOST_POINTS = 10**8

Bounds = dict[str, tuple[float, float]]


def grid(
    where: Sites | Data,
    n: Any = None,
    *,
    spacing: Any = None,
    bounds: Any = None,
    time: Any = None,
    covariates: Any = None,
    like: Any = None,
    mask: Any = None,
    crs: Any = None,
) -> Sites:
    """Regular targets over the region of some sites. The first coordinate runs fastest.

    Args:
        where: Sites or data, which give the axes, the region and the metric.
        n: How many points each axis has: one number, or one an axis. The default is 100.
        spacing: In place of `n`, the step in the units of the coordinates, which are degrees on
            the sphere: one number, or one an axis.
        bounds: The ends of each axis, as `(west, east, south, north)` or by name, as in
            `{"lon": (170, -170)}`. Longitudes run east, and go on past 180 at the date line.
        time: For sites with times, the time or times at which the grid stands. It runs slowest.
        covariates: A function that takes the coordinates, one array an axis, and returns a dict
            of covariates; or a dict of rasters, functions, numbers, or arrays shaped like the grid,
            (y, x). A covariate of `where` that repeats a coordinate is filled in.
        like: A raster, as a path or a DataArray, whose cells and CRS the grid takes, in its order.
            `n`, `spacing` and `bounds` then serve a z axis alone.
        mask: Where to predict: polygons, as a path or from shapely or GeoPandas; a raster; or an
            array shaped like the grid. Cells outside, or at false, 0 or nodata, are left empty.
        crs: The CRS of the grid, and of `spacing` and `bounds`. By default it is that of `where`.

    Returns:
        One site for each cell, masked or not.

    Example:
        >>> sk.grid(sk.Sites(x=[0, 4], y=[0, 1]), (3, 2)).coordinates["x"].tolist()
        [0.0, 2.0, 4.0, 0.0, 2.0, 4.0]
    """
    sites = where.sites if isinstance(where, Data) else where
    expect(sites, Sites, "Sites(x=…, y=…), or Data")
    if n is not None and spacing is not None:
        raise InputError("n and spacing both set the size of the grid: give one of them.")
    if like is not None and crs is not None:
        raise InputError("like brings its own CRS: leave out crs=.")
    if time is None and sites.space.timed:
        raise InputError("The sites have times: give the time or times of the grid, as time=.")
    if like is None:
        region = sites if crs is None else _in_crs(sites, crs)
        axes = _axes(_bounds(region.without_time, bounds), 100 if n is None else n, spacing)
        lattice = _Lattice.of(axes, region.crs_text)
    else:
        lattice = _like(like, sites, n, spacing, bounds)
    if time is not None:
        lattice = lattice.repeated("time", _times(time, math.prod(lattice.shape)))
    targets = lattice.sites(sites)
    targets = with_covariates(targets, where, covariates, lattice.shape)
    if mask is None:
        return targets
    return evolve(targets, masked=~unmasked(mask, targets, sites, lattice.shape))


class _Lattice(NamedTuple):
    """The coordinates of a grid, as arrays that broadcast to its shape, and their CRS."""

    meshes: dict[str, np.ndarray]
    crs: str | None
    cells: RasterCells | None

    @classmethod
    def of(cls, axes: dict[str, np.ndarray], crs: str | None) -> "_Lattice":
        meshes = {name: axis.reshape(-1, *[1] * k) for k, (name, axis) in enumerate(axes.items())}
        return cls(
            meshes, crs, RasterCells.around(*list(axes.values())[:2]) if is_map(axes) else None
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(mesh.shape for mesh in self.meshes.values()))

    def repeated(self, name: str, axis: np.ndarray) -> "_Lattice":
        """With one more axis, which runs slowest."""
        mesh = axis.reshape(-1, *[1] * len(self.shape))
        return self._replace(meshes=self.meshes | {name: mesh})

    def sites(self, where: Sites) -> Sites:
        """On the sphere of `where`, if both have longitudes."""
        columns: dict[str, Any] = {
            k: np.broadcast_to(mesh, self.shape).ravel() for k, mesh in self.meshes.items()
        }
        options: dict[str, Any] = {"crs": self.crs}
        if where.radius is not None and ("lon" in columns or is_geographic(self.crs)):
            options |= {"radius": where.radius, "metric": where.metric}
        sites = evolve(Sites(**(options | columns)), cells=self.cells)
        is_alike = [*sites.coordinates] == [*where.coordinates] and self.crs == where.crs_text
        return evolve(sites, axis_names=where.axis_names) if is_alike else sites


def _in_crs(sites: Sites, crs: Any) -> Sites:
    """Planar sites with no CRS of their own are taken to be in a projected one."""
    if sites.assumed_crs is None and sites.radius is None and not is_geographic(as_crs(crs)):
        return evolve(sites, crs_text=as_crs(crs))
    return sites.to_crs(crs)


def _like(source: Any, sites: Sites, n: Any, spacing: Any, bounds: Any) -> _Lattice:
    """A raster's cells, at each level of z if the sites have that axis."""
    names = list(sites.without_time.coordinates)
    if not is_map(names):
        raise InputError("like takes a map: the sites need x= and y=, or lon= and lat=.")
    with open_raster(source, "like") as raster:
        if raster.width * raster.height > _MOST_POINTS:
            raise InputError(
                f"{raster.name} has {raster.width:,} × {raster.height:,} cells, which are too "
                "many: cut it, or coarsen it."
            )
        cells, crs = raster.cells, raster.crs or sites.crs_text
        x, y = (raster.x[None], raster.y[:, None]) if raster.x is not None else cells.centres()  # type: ignore[union-attr]
    if is_geographic(crs) and sites.assumed_crs is None and sites.radius is None:
        raise InputError(f"{raster.name} is in degrees, but the sites have no CRS: give them crs=.")
    if is_geographic(crs) and cells is not None:  # which may be in grads
        cells = cells._replace(affine=tuple(unit_size(str(crs)) * each for each in cells.affine))
    axes = names[:2] if raster.crs is None else ["x", "y"]
    lattice = _Lattice(dict(zip(axes, (x, y), strict=True)), crs, cells)
    if "z" in names:
        ends = {"z": _bounds(sites.without_time, bounds)["z"]}
        levels = _axes(ends, 100 if n is None else n, spacing)["z"]
        return lattice.repeated("z", levels * _unit_ratio(sites.crs_text, crs))
    if any(each is not None for each in (n, spacing, bounds)):
        raise InputError("like sets the cells of the grid: leave out n, spacing and bounds.")
    return lattice


def _unit_ratio(source: str | None, target: str | None) -> float:
    return 1.0 if source is None or target is None else unit_size(source) / unit_size(target)


def _times(given: Any, points: int) -> np.ndarray:
    times = np.atleast_1d(as_times(given, "time"))
    if times.ndim > 1 or not len(times) or np.isnan(times).any():
        raise InputError("time takes one time or a list of times, of which none is missing.")
    if len(times) * points > _MOST_POINTS:
        raise InputError(f"{points:,} points at {len(times):,} times are too many: give fewer.")
    return times


def _bounds(sites: Sites, given: Any) -> Bounds:
    names = list(sites.coordinates)
    if given is not None and not isinstance(given, Mapping):
        ends = as_numbers(given, "bounds")
        if ends.size != 2 * len(names):
            raise InputError(f"bounds takes the two ends of {', then of '.join(names)}.")
        given = dict(zip(names, ends.reshape(-1, 2), strict=True))
    bounds = {name: _ends(name, ends, names) for name, ends in (given or {}).items()}
    return {
        name: bounds.get(name) or _extent(name, column[~np.isnan(column)])
        for name, column in sites.coordinates.items()
    }


def _ends(name: str, given: Any, names: list[str]) -> tuple[float, float]:
    if name not in names:
        raise unknown_name("axis", name, names)
    ends = as_numbers(given, f"The bounds of {name}")
    if ends.shape != (2,) or not ends[0] <= ends[1] + 360 * (name == "lon"):
        raise InputError(f"The bounds of {name} are {ends.tolist()}: give its low and high end.")
    return ends[0], ends[1] + 360 * (ends[1] < ends[0])


def _extent(name: str, column: np.ndarray) -> tuple[float, float]:
    """The range. Longitudes go the other way round if that is much shorter."""
    if not len(column):
        raise InputError(f"No site gives the range of {name}: give bounds=.")
    return longitude_range(column) if name == "lon" else (column.min(), column.max())


def _axes(bounds: Bounds, n: Any, spacing: Any) -> dict[str, np.ndarray]:
    low, high = np.array(list(bounds.values())).T
    if spacing is None:
        counts = [as_count(each, "n") for each in _one_an_axis(n, "n", bounds)]
    else:
        steps = as_numbers(_one_an_axis(spacing, "spacing", bounds), "spacing")
        if not np.all(steps > 0):
            raise InputError(f"spacing must be positive, not {spacing!r}.")
        counts = [int(each) + 1 for each in np.minimum((high - low) / steps + 1e-9, 1e18)]
        high = np.minimum(low + steps * (np.array(counts) - 1), high)
    counts = [count if a < b else 1 for count, a, b in zip(counts, low, high, strict=True)]
    if math.prod(counts) > _MOST_POINTS:
        raise InputError(
            f"A grid of {' × '.join(f'{count:,}' for count in counts)} points is too large: "
            "give a smaller n, or a wider spacing in the units of the coordinates."
        )
    return dict(zip(bounds, map(np.linspace, low, high, counts), strict=True))


def _one_an_axis(value: Any, name: str, bounds: Bounds) -> list[Any]:
    values = as_list(value)
    if len(values) not in (1, len(bounds)):
        raise InputError(f"{name} takes one number, or one for each of {', '.join(bounds)}.")
    return values * (len(bounds) // len(values))
