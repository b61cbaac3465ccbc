"""Arrays over sites as an xarray dataset that follows the CF conventions, as NetCDF should."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsk.gis.cf import axis_attributes
from jaxsk.gis.crs import WGS84, parsed
from jaxsk.gis.extra import is_installed
from jaxsk.prediction.grid_layout import full_grid
from jaxsk.prediction.layers import Layers

if TYPE_CHECKING:
    import xarray

_GRID_MAPPING = "spatial_ref"  # the name that rioxarray looks for


def make_dataset(layers: Layers) -> "xarray.Dataset":
    """Its axes are `replicate` and `variable`, where there are such, and then those of space."""
    import xarray

    sites, coordinates = layers.sites, dict[str, Any]()
    if layers.replicates is not None:
        coordinates["replicate"] = _storable(layers.replicates)
    if layers.variables is not None:
        coordinates["variable"] = np.array(layers.variables)
    sizes = {name: len(labels) for name, labels in coordinates.items()}
    coordinates = {
        name: (name, labels, {"long_name": name}) for name, labels in coordinates.items()
    }
    grid = full_grid(sites)
    sizes |= {"site": len(sites)} if grid is None else {k: len(v) for k, v in grid.axes.items()}
    for name, values in (sites.coordinates if grid is None else grid.axes).items():
        attributes = axis_attributes(name, sites.crs_text)
        # A coordinate has no missing values, and so must not name one.
        coordinates[name] = (
            "site" if grid is None else name,
            values,
            attributes,
            {"_FillValue": None},
        )
    shared = {}
    if sites.assumed_crs is not None and (sites.assumed_crs != WGS84 or is_installed("pyproj")):
        coordinates[_GRID_MAPPING] = ((), np.int32(0), _grid_mapping(sites.assumed_crs))
        shared["grid_mapping"] = _GRID_MAPPING
    arrays = {}
    for layer in layers.layers:
        values = layers.cube(layer).swapaxes(1, 2)
        values = values.copy() if grid is None else values[..., grid.site]
        attributes = {"long_name": layer.about} | ({"units": layer.units} if layer.units else {})
        arrays[layer.name] = (
            list(sizes),
            values.reshape(list(sizes.values())),
            attributes | shared,
        )
    return xarray.Dataset(arrays, coordinates, {"Conventions": "CF-1.8", "source": "jaxsk"})


def _grid_mapping(crs: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # of parameters that only the WKT then holds
        attributes = parsed(crs).to_cf()
    return attributes | {"spatial_ref": attributes["crs_wkt"]}


def _storable(labels: tuple[Any, ...]) -> np.ndarray:
    """Numbers and dates as they are, and else text. The classic NetCDF has 32-bit integers."""
    values = pd.Series(labels).to_numpy()
    if values.dtype.kind in "iu" and np.abs(values).max() >= 2**31:
        return values.astype(str)
    return values if values.dtype.kind in "iufM" else values.astype(str)
