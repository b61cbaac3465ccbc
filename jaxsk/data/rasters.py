"""Covariates that are rasters, read by their coordinates at sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, warn
from jaxsk.data.arrays import as_numbers
from jaxsk.data.classes import Classes
from jaxsk.data.times import as_times, to_days
from jaxsk.gis.cf import axis_of, looks_vertical, unpacked
from jaxsk.gis.crs import name_of
from jaxsk.gis.raster import Raster, is_labelled, is_raster, open_raster, position_on
from jaxsk.gis.sampling import Points, sample

Coordinates = Mapping[str, np.ndarray]


class RasterReader:
    """Reads covariates at some sites.

    Args:
        coordinates: Those of the sites, by axis.
        crs: Their CRS, if it is known.
        labels: Those of the replicates, by which the layers of a raster are then chosen.
        is_grid: Whether the sites are the cells of a map, which a raster may cover only in part.
            Classes then come as their codes.
    """

    def __init__(
        self, coordinates: Coordinates, crs: str | None, labels: Any = None, is_grid: bool = False
    ) -> None:
        self._coordinates, self._crs = coordinates, crs
        self._labels, self._is_grid = labels, is_grid

    def read(self, source: Any, name: str, has_classes: bool) -> Any:
        """The values of a covariate that has coordinates of its own. Any other is left as it is."""
        label = f"The covariate {name!r}"
        if not is_raster(source):
            return self._along_axis(source, label, has_classes) if is_labelled(source) else source
        with open_raster(source, label) as raster:
            has_classes = has_classes or raster.states_classes
            is_doubtful = not has_classes and raster.looks_like_classes()
            values = self._sample(raster, has_classes or is_doubtful or raster.is_boolean)
        if is_doubtful and not self._is_grid:
            warn(
                f"{label} holds a few whole numbers, like the codes of classes, but is taken as a "
                f"quantity with one slope: if they are classes, give categorical=[{name!r}]."
            )
        if not has_classes or self._is_grid or np.isnan(values).all():
            return values
        return Classes.of(values, label)

    def _sample(self, raster: Raster, nearest: bool) -> Float[np.ndarray, "*replicates sites"]:
        axes = [axis for axis in ("lon", "lat", "x", "y") if axis in self._coordinates]
        if len(axes) < 2:
            raise InputError(
                f"{raster.name} is a raster: give the sites x= and y=, or lon= and lat=."
            )
        points = Points(self._coordinates[axes[0]], self._coordinates[axes[1]], self._crs)
        axis = self._axis_of_layers(raster.layers)
        if raster.layers is None:
            values, outside = sample(raster, points, nearest)
        elif axis is None:
            layers = [sample(raster, points, nearest, k) for k in self._replicates(raster)]
            values, outside = np.array([values for values, _ in layers]), layers[0][1]
        else:
            position = self._position(raster.layers, axis, raster.name, nearest)
            values, outside = _between_layers(raster, points, position, nearest)
        self._check_covered(raster, points, outside)
        return values

    def _axis_of_layers(self, layers: Any) -> str | None:
        """`time` or `z`, if the sites have that axis and the layers lie along it."""
        if layers is None:
            return None
        is_time = layers.dtype.kind in "MO" or str(layers.name).lower() in ("time", "t", "year")
        if "z" in self._coordinates and looks_vertical(layers):
            return "z"
        is_time = is_time or layers.attrs.get("axis") == "T"
        return "time" if is_time and "time" in self._coordinates else None

    def _replicates(self, raster: Raster) -> Any:
        layers: Any = raster.layers
        if self._labels is None or layers.name not in layers.indexes:
            return range(len(layers))
        index = layers.indexes[layers.name]
        found = index.get_indexer(pd.Index(self._labels)) if index.is_unique else np.array([-1])
        if found.min() < 0:
            raise InputError(
                f"{raster.name} has no single entry along {layers.name} for the replicate "
                f"{self._labels[found.argmin()]}: give it the labels of the replicates."
            )
        return found

    def _position(self, coordinate: Any, axis: str, name: str, nearest: bool) -> np.ndarray:
        """Where each site lies along a coordinate, counted in its entries."""
        nodes, wanted = as_times(coordinate.values, name), self._coordinates[axis]
        if nodes.dtype.kind != wanted.dtype.kind:
            raise InputError(f"{name} and the sites must both have dates, or both numbers.")
        if nodes.dtype.kind == "M":
            nodes, wanted = to_days(nodes), to_days(wanted)
        if len(nodes) < 2 or not (np.all(np.diff(nodes) > 0) or np.all(np.diff(nodes) < 0)):
            raise InputError(f"{name} is not in order along {coordinate.name}: use .sortby().")
        position = position_on(nodes, wanted)
        beyond = np.abs(position - (len(nodes) - 1) / 2) > len(nodes) / 2
        if beyond.any():
            raise InputError(
                f"{name} does not cover the {axis} of {counted(int(beyond.sum()), 'site')}, first "
                f"in row {beyond.argmax()}: give one that does."
            )
        position = np.round(position, 9).clip(0, len(nodes) - 1)
        return np.rint(position + 1e-6 * np.sign(nodes[1] - nodes[0])) if nearest else position

    def _along_axis(self, array: Any, name: str, nearest: bool) -> Any:
        """A DataArray along one of the sites' own axes, such as a profile, goes by that axis."""
        if not hasattr(array, "dtype") or array.dtype.kind not in "iuf":
            return array
        values = as_numbers(unpacked(array.values, array), name)
        if array.ndim != 1 or array.dims[0] not in array.indexes:
            return values
        coordinate = array[array.dims[0]]
        axis = self._axis_of_layers(coordinate) or axis_of(coordinate) or ""
        if axis not in self._coordinates or np.array_equal(coordinate, self._coordinates[axis]):
            return values
        position = self._position(coordinate, axis, name, nearest)
        return np.interp(position, np.arange(len(values)), values)

    def _check_covered(
        self, raster: Raster, points: Points, outside: Bool[np.ndarray, " n"]
    ) -> None:
        count = int(np.count_nonzero(outside))
        if not count:
            return
        if self._is_grid and count < len(outside):
            warn(f"{raster.name} does not cover {counted(count, 'cell')}, which are left empty.")
            return
        row, (west, east, south, north) = int(outside.argmax()), raster.bounds
        advice = "give one that covers them, or leave them out"
        if raster.crs is not None and points.crs is None:
            advice = "if the sites are in another CRS, state it with crs="
        elif raster.crs is None and count == len(outside):
            advice = "it states no CRS, so give it one if that is not the sites' own"
        where = "" if raster.crs is None else f" in {name_of(raster.crs)}"
        raise InputError(
            f"{raster.name} does not cover {counted(count, 'site')}, first in row {row} at "
            f"({points.x[row]:.8g}, {points.y[row]:.8g}). It spans {west:.8g} to {east:.8g} and "
            f"{south:.8g} to {north:.8g}{where}: {advice}."
        )


def _between_layers(
    raster: Raster, points: Points, position: Float[np.ndarray, " sites"], nearest: bool
) -> tuple[Float[np.ndarray, " sites"], Bool[np.ndarray, " sites"]]:
    """Linear between the two layers on either side of each site."""
    values, outside = np.where(np.isnan(position), np.nan, 0.0), np.zeros(len(position), bool)
    known = position[~np.isnan(position)]
    for layer in np.unique([np.floor(known), np.ceil(known)]).astype(int):
        weight = 1 - np.abs(position - layer)
        near = np.flatnonzero(weight > 0)
        found, outside[near] = sample(raster, points.part(near), nearest, layer)
        values[near] += weight[near] * found
    return values, outside
