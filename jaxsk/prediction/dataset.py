"""Arrays over sites as an xarray dataset, which NetCDF can hold."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsk.data import Sites
from jaxsk.geometry.neighbors import Index

if TYPE_CHECKING:
    import xarray

_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "time": {"long_name": "time", "axis": "T"},
}


def make_dataset(
    fields: dict[str, Float[np.ndarray, "replicates sites variables"]],
    sites: Sites,
    replicates: tuple[Any, ...] | None,
    variables: tuple[str, ...] | None,
) -> "xarray.Dataset":
    """Its axes are `replicate` and `variable`, where there are such, and then those of space."""
    import xarray

    coordinates: dict[str, Any] = {}
    if replicates is not None:
        coordinates["replicate"] = _storable(replicates)
    if variables is not None:
        coordinates["variable"] = list(variables)
    sizes = {name: len(labels) for name, labels in coordinates.items()}
    axes, order = grid_axes(sites) or (None, slice(None))
    sizes |= {"site": len(sites)} if axes is None else {k: len(v) for k, v in axes.items()}
    for name, values in (axes or sites.coordinates).items():
        attributes = _ATTRIBUTES.get(name, {"long_name": name, "axis": name.upper()})
        coordinates[name] = (name if axes else "site", values, attributes)
    arrays = {
        name: (list(sizes), values[:, order].swapaxes(1, 2).reshape(list(sizes.values())))
        for name, values in fields.items()
    }
    return xarray.Dataset(arrays, coordinates)


def grid_axes(sites: Sites) -> tuple[dict[str, np.ndarray], Index] | None:
    """If the sites fill a grid: its axes, the slowest first, and the site in each cell."""
    columns = dict(reversed(sites.coordinates.items()))
    axes = {name: np.unique(column) for name, column in columns.items()}
    shape = [len(axis) for axis in axes.values()]
    if math.prod(shape) != len(sites) or sum(n > 1 for n in shape) < min(2, len(shape)):
        return None
    cell = np.ravel_multi_index([np.searchsorted(axes[k], columns[k]) for k in axes], shape)
    order = np.full(len(sites), -1)
    order[cell] = np.arange(len(sites))
    return (axes, order) if order.min() >= 0 else None


def _storable(labels: tuple[Any, ...]) -> np.ndarray:
    """Numbers and dates as they are, and else text. The classic NetCDF has 32-bit integers."""
    values = pd.Series(labels).to_numpy()
    if values.dtype.kind in "iu" and np.abs(values).max() >= 2**31:
        return values.astype(str)
    return values if values.dtype.kind in "iufM" else values.astype(str)
