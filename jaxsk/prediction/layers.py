"""Named arrays over sites, and their way into a GIS as bands or as points."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsk.data import Data, Sites
from jaxsk.geometry.longitudes import spelt_near
from jaxsk.gis.crs import parsed
from jaxsk.gis.extra import require
from jaxsk.gis.geotiff import Band, write_geotiff
from jaxsk.prediction.grid_layout import as_text, raster_layout


class Layer(NamedTuple):
    """One quantity, such as the mean. Its values are worked out when they are written."""

    name: str
    values: Callable[[], np.ndarray]
    about: str
    units: str | None = None


class Layers(NamedTuple):
    """Quantities at the same sites, with the labels of any replicates and variables."""

    layers: list[Layer]
    sites: Sites
    replicates: tuple[Any, ...] | None
    variables: tuple[str, ...] | None

    @classmethod
    def of(cls, data: Data, units: str | None = None) -> Self:
        """The values of these data, with an axis of replicates even for one."""
        layer = Layer(data.name, lambda: data.values, data.name, units)
        labels = data.replicate_labels or tuple(range(data.n_replicates))
        return cls([layer], data.sites, labels, data.variables)

    def cube(self, layer: Layer) -> Float[np.ndarray, "replicates sites variables"]:
        shape = len(self.replicates or [0]), len(self.sites), len(self.variables or [0])
        return layer.values().reshape(shape)


def write_raster(
    layers: Layers, path: Any, dtype: str = "float64", progress: bool | None = None
) -> None:
    """A GeoTIFF with a band for each quantity, variable, replicate, and time or level of z."""
    cells, labels, site = raster_layout(layers.sites)
    prefixes = [f"{variable}_" for variable in layers.variables or ()] or [""]
    replicates = [f"replicate={as_text(label)}" for label in layers.replicates or ()]
    replicates = replicates if len(replicates) > 1 else [""]
    each = list(itertools.product(layers.layers, prefixes, replicates, labels))
    names = [" ".join(filter(None, [prefix + layer.name, *rest])) for layer, prefix, *rest in each]
    units = [layer.units or "" for layer, *_ in each]

    def bands_of(layer: Layer) -> Iterator[Band]:
        for variable in np.moveaxis(layers.cube(layer), -1, 0):
            yield from itertools.product(variable, site)

    bands = itertools.chain.from_iterable(map(bands_of, layers.layers))
    crs = layers.sites.assumed_crs
    write_geotiff(path, cells, crs, names, bands, dtype=dtype, units=units, progress=progress)


def with_points(frame: pd.DataFrame, sites: Sites) -> Any:
    """A table in which these sites run fastest, as a GeoDataFrame."""
    geopandas = require("geopandas")
    columns = sites.without_time.coordinates
    if "lon" in columns:
        columns = {"x": spelt_near(columns["lon"], 0.0), "y": columns["lat"]}
    columns = {"x": np.zeros(len(sites)), "y": np.zeros(len(sites))} | columns
    points = geopandas.points_from_xy(**{k: np.resize(x, len(frame)) for k, x in columns.items()})
    crs = None if sites.assumed_crs is None else parsed(sites.assumed_crs)
    return geopandas.GeoDataFrame(
        frame.rename(columns={"geometry": "geometry_"}), geometry=points, crs=crs
    )
