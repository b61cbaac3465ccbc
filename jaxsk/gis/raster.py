"""A raster in a file or a DataArray: where its cells lie, and their values by windows."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError
from jaxsk._core.files import existing_file
from jaxsk.geometry.longitudes import spelt_near, without_jump
from jaxsk.gis.cells import Column, RasterCells
from jaxsk.gis.cf import axis_of, is_packed, stated_crs, unpacked
from jaxsk.gis.crs import WGS84, is_geographic, unit_size
from jaxsk.gis.extra import require

NETCDF = (".nc", ".nc4", ".netcdf")
GDAL_CACHE = 64 * 2**20  # bytes; GDAL would take a twentieth of the machine's memory
_FEW_CLASSES = 20


def is_labelled(value: Any) -> bool:
    """Whether this is a DataArray or a Dataset. xarray is not imported to tell."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def is_raster(value: Any) -> bool:
    """Whether this is a path, a file that rasterio opened, or a map with coordinates in xarray."""
    if isinstance(value, os.PathLike) or _is_open_file(value):
        return True
    if isinstance(value, str):  # as opposed to the name of a class, or a number
        suffix = os.path.splitext(value)[1]
        return suffix[1:2].isalpha() and len(suffix) > 2 and not value.count(". ")
    return is_labelled(value) and (_horizontal(value) is not None or _has_affine(value))


def _is_open_file(value: Any) -> bool:
    return type(value).__module__.startswith("rasterio.") and hasattr(value, "bounds")


@contextlib.contextmanager
def open_raster(source: Any, name: str) -> Iterator["Raster"]:
    """The raster of anything that `is_raster`. A file is closed again afterwards."""
    if is_labelled(source):
        yield Raster(source, name)
        return
    if not (isinstance(source, str | os.PathLike) or _is_open_file(source)):
        raise InputError(f"{name} takes a raster's path or a DataArray, not {source!r:.40}.")
    path = source.name if _is_open_file(source) else str(existing_file(source))
    name = f"{name} ({os.path.basename(path)})"
    with contextlib.ExitStack() as stack:
        try:
            opened = stack.enter_context(_open_file(path, name, stack))
            yield Raster(opened, name)
        except OSError as error:
            cause = " ".join(str(error.__cause__ or error).split())[:160].rstrip(".")
            raise InputError(f"{name} cannot be read as a raster ({cause}).") from None


def _open_file(path: str, name: str, stack: contextlib.ExitStack) -> Any:
    if path.lower().endswith(NETCDF):
        require("netCDF4")
        return require("xarray").open_dataset(path, decode_coords="all", cache=False)
    rasterio, rioxarray = require("rasterio"), require("rioxarray")
    stack.enter_context(rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE))
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        if file.transform.is_identity:
            raise InputError(f"{name} does not say where its cells lie: georeference it first.")
        kinds = [kind.name for kind in file.colorinterp]
    array = rioxarray.open_rasterio(path, masked=True, parse_coordinates=False, cache=False)
    return array.isel(band=[0]) if kinds[1:] == ["alpha"] else array


class Raster:
    """One variable on a grid, in any order or direction of its axes.

    Attributes:
        name: What messages call it.
        crs: Its CRS, if it states one or has longitudes and latitudes.
        cells: Where its cells lie, or `None` if they are unevenly spaced.
        x, y: The centres of the columns and of the rows, if they follow the axes.
        layers: The coordinate of its third dimension, if it has one.
    """

    def __init__(self, source: Any, name: str) -> None:
        self.name, array = name, _only_variable(source, name)
        found = _horizontal(array)
        if found is None and not _has_affine(array):
            raise InputError(
                f"{name} has no coordinates with usual names: call them x and y, or lon and lat."
            )
        self.crs = stated_crs(array, source, None if found is None else found[0])
        if found is not None and axis_of(found[0]) == "lon" and not is_geographic(self.crs):
            self.crs = WGS84
        self.x: Any = None
        self.y: Any = None
        self.cells: RasterCells | None
        if found is None:
            dims, self.cells = ("y", "x"), _stated_cells(array)
        elif found[0].ndim == 2:
            dims, self.cells = found[0].dims, self._cells_of_mesh(*found)
        else:
            dims, array = (found[1].dims[0], found[0].dims[0]), self._with_axes(array, *found)
        array = array.squeeze([d for d in array.dims if d not in dims and array.sizes[d] == 1])
        others = [dim for dim in array.dims if dim not in dims]
        if len(others) > 1 or others == ["band"]:
            raise InputError(
                f"{name} has {array.sizes[others[0]]:,} entries along {others[0]}: choose one, "
                f"with .sel({others[0]}=…) on the DataArray or by saving it alone."
            )
        self.layers = array[others[0]] if others else None
        self._array, self._dims = array, dims
        self.height, self.width = (array.sizes[dim] for dim in dims)

    def _with_axes(self, array: Any, x: Any, y: Any) -> Any:
        """Notes the two axes, and returns the array with each in rising or falling order."""
        axes = []
        for coordinate in (x, y):
            axis = np.asarray(unpacked(coordinate.values, coordinate), np.float64)
            if coordinate is x and self._has_degrees:
                axis = without_jump(axis)
            steps = np.diff(axis)
            if not (np.all(steps > 0) or np.all(steps < 0)):
                axis, order = np.unique(axis, return_index=True)
                array = array.isel({coordinate.dims[0]: order})
            axes.append(axis)
        self.x, self.y = axes
        self.cells = RasterCells.around(*axes)
        stated = _stated_cells(array) if _has_affine(array) else None
        # Its own figures are exact where ours are rounded, but a cut or a flip leaves them stale.
        if self.cells and stated and np.allclose(stated.affine, self.cells.affine, 1e-12, 0):
            self.cells = stated
        if self.cells is None and min(map(len, axes)) < 2:
            raise InputError(f"{self.name} has too few cells to tell their size: give more.")
        return array

    def _cells_of_mesh(self, x: Any, y: Any) -> RasterCells:
        """From coordinates that are given for each cell, as those of a rotated raster are."""
        affine = []
        for mesh in (x.values, y.transpose(*x.dims).values):
            height, width = mesh.shape
            across = (mesh[0, -1] - mesh[0, 0]) / max(width - 1, 1)
            down = (mesh[-1, 0] - mesh[0, 0]) / max(height - 1, 1)
            even = mesh[0, 0] + across * np.arange(width) + down * np.arange(height)[:, None]
            if not np.abs(mesh - even).max() < 0.01 * np.hypot(across, down):
                raise InputError(
                    f"{self.name} lies on a curved grid: give it the axes and the CRS of its "
                    "projection, or resample it to a regular grid."
                )
            affine += [across, down, mesh[0, 0] - (across + down) / 2]
        return RasterCells(width, height, tuple(map(float, affine)))

    @property
    def _has_degrees(self) -> bool:
        return self.crs == WGS84 or (is_geographic(self.crs) and unit_size(str(self.crs)) == 1)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, east, south and north, of the centres of its cells."""
        if self.cells is None:
            return self.x.min(), self.x.max(), self.y.min(), self.y.max()
        a, b, c, d, e, f = self.cells.affine
        column, row = np.meshgrid([0.5, self.width - 0.5], [0.5, self.height - 0.5])
        x, y = a * column + b * row + c, d * column + e * row + f
        return x.min(), x.max(), y.min(), y.max()

    @property
    def goes_round(self) -> bool:
        """Whether its last column is the neighbour of its first, round the globe."""
        if self.cells is None or self.cells.is_rotated or not self._has_degrees:
            return False
        return abs(360 / abs(self.cells.affine[0]) - self.width) < 0.01

    def locate(self, x: Column, y: Column) -> tuple[Column, Column]:
        """The column and row of each point, which are whole numbers at the centre of a cell."""
        if self._has_degrees:
            x = spelt_near(x, sum(self.bounds[:2]) / 2)
        if self.x is None or min(self.width, self.height) < 2:
            return self.cells.locate(x, y)  # type: ignore[union-attr]
        return position_on(self.x, x), position_on(self.y, y)

    @property
    def directions(self) -> tuple[float, float]:
        """1 where columns run east, and where rows run south; else −1."""
        if self.cells is None:
            return np.sign(self.x[-1] - self.x[0]), np.sign(self.y[0] - self.y[-1])
        return np.sign(self.cells.affine[0]) or 1.0, -np.sign(self.cells.affine[4]) or 1.0

    def read(
        self, rows: slice, columns: slice, layer: int = 0
    ) -> Float[np.ndarray, "rows columns"]:
        """The values in a window, with NaN where the raster has none."""
        window = dict(zip(self._dims, (rows, columns), strict=True))
        if self.layers is not None:
            window[self.layers.dims[0]] = layer  # type: ignore[assignment]
        part = self._array.variable.isel(window)
        cells = part.values if part.dims == self._dims else part.values.T
        if cells.dtype.kind not in "biuf":
            raise InputError(f"{self.name} must hold numbers, not {cells.dtype}: use class codes.")
        numbers = unpacked(cells, self._array).astype(np.float64)
        return np.where(np.isfinite(numbers), numbers, np.nan)

    @property
    def states_classes(self) -> bool:
        """Whether it lists its classes, as the CF conventions do."""
        return "flag_values" in self._array.attrs

    @property
    def is_boolean(self) -> bool:
        return self._array.dtype.kind == "b"

    def looks_like_classes(self) -> bool:
        """Whether it is stored as whole numbers, of which its middle holds only a few."""
        encoding = self._array.encoding
        stored = np.dtype(encoding.get("rasterio_dtype", encoding.get("dtype", self._array.dtype)))
        if stored.kind not in "iu" or is_packed(self._array):
            return False
        middle = [
            slice(max(n // 2 - 256, 0), (n + 1) // 2 + 256) for n in (self.height, self.width)
        ]
        values = self.read(middle[0], middle[1])
        codes = np.unique(values[~np.isnan(values)])
        return 1 < len(codes) <= min(_FEW_CLASSES, values.size // 10) and not np.any(codes % 1)


def position_on(axis: Float[np.ndarray, " n"], values: Column) -> Column:
    """Where values lie along a rising or falling axis, counted in its nodes and beyond its ends."""
    if axis[0] > axis[-1]:
        axis, values = -axis, -values
    wide = np.concatenate([[2 * axis[0] - axis[1]], axis, [2 * axis[-1] - axis[-2]]])
    return np.interp(values, wide, np.arange(-1.0, len(axis) + 1))


def _only_variable(source: Any, name: str) -> Any:
    if not hasattr(source, "data_vars"):
        return source
    maps = [key for key, array in source.data_vars.items() if is_raster(array)]
    if len(maps) != 1:
        raise InputError(
            f"{name} must hold one map, but has {', '.join(map(str, maps)) or 'none'}: open it "
            "with xarray, and give one variable."
        )
    return source[maps[0]]


def _horizontal(array: Any) -> tuple[Any, Any] | None:
    """The coordinates that run east and north, along one dimension each if there are such."""
    found = {}
    for coordinate in array.coords.values():
        rotated = {"xc": "x", "yc": "y"}.get(coordinate.name)  # rioxarray's names
        found[axis_of(coordinate) or rotated, coordinate.ndim] = coordinate
    has_crs = "grid_mapping" in {*array.attrs, *array.encoding} or "spatial_ref" in array.coords
    orders = [("lon", "lat", 1), ("x", "y", 1), ("lon", "lat", 2), ("x", "y", 2)]
    if not has_crs and ("lon", 2) in found:  # then x and y may merely count the cells
        orders.remove(("x", "y", 1))
    for east, north, ndim in orders:
        x, y = found.get((east, ndim)), found.get((north, ndim))
        if x is not None and y is not None and len({*x.dims, *y.dims}) == 2:
            return x, y
    return None


def _has_affine(array: Any) -> bool:
    return {"x", "y"} <= set(array.dims) and _geo_transform(array) is not None


def _geo_transform(array: Any) -> str | None:
    texts = (coordinate.attrs.get("GeoTransform") for coordinate in array.coords.values())
    return next(filter(None, texts), None)


def _stated_cells(array: Any) -> RasterCells:
    c, a, b, f, d, e = map(float, str(_geo_transform(array)).split())
    return RasterCells(array.sizes["x"], array.sizes["y"], (a, b, c, d, e, f))
