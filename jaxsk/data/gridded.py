"""Values, coordinates and covariates from xarray's labelled arrays."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsk._core.arguments import as_list, as_names
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk.data.arrays import as_numbers
from jaxsk.data.censoring import flag_names, read_flags
from jaxsk.data.classes import Classes, read_covariate
from jaxsk.data.covariates import covariate_sources, declared_levels
from jaxsk.data.frames import axes_given, column_sources, with_whole_trends
from jaxsk.data.times import as_times
from jaxsk.gis.cf import axis_of, is_vertical, looks_vertical, metres_in, stated_crs, unpacked
from jaxsk.gis.crs import WGS84, as_crs, is_geographic, is_same, parsed, unit_size
from jaxsk.gis.raster import is_raster


class Gridded(NamedTuple):
    """What `Data` and `Sites` take. `values` is (sites, variables), after any replicates."""

    values: np.ndarray
    sides: np.ndarray | None
    names: tuple[str, ...]
    sites: dict[str, Any]
    labels: Any


def read_gridded(
    source: Any,
    value: Any,
    axes: dict[str, Any],
    covariates: Any,
    replicate: Any,
    na_values: Any,
    *,
    exposure: Any,
    censored: Any,
    crs: Any,
    categorical: Any,
) -> Gridded:
    """Flattens the dimensions that the coordinates span into sites. One other is replicates."""
    dataset, sources = _as_dataset(source, value), covariate_sources(covariates)
    variables = column_sources(sources)
    time, are_named = axes.pop("time"), any(name is not None for name in axes.values())
    taken = [replicate, time, *as_names(value, "variable")]
    axes = axes_given(**axes) if are_named else _find_axes(dataset, taken)
    axes |= {} if time is None else {"time": time}
    spatial = {dim for name in axes.values() for dim in _entry(dataset, name).dims}
    taken = [*variables.values(), *axes.values(), exposure, *as_list(censored)]
    names = as_names(value, "variable") or _only_variable(dataset, spatial, taken)
    arrays = [_entry(dataset, name) for name in names]
    crs = _crs(arrays[0], dataset, axes) if crs is None else crs
    cells = _Flattener(arrays, [dataset[name] for name in axes.values()], replicate)
    sites: dict[str, Any] = {
        axis: cells.flat(dataset[name], as_times if axis == "time" else as_numbers)
        for axis, name in axes.items()
    }
    if "z" in axes and "x" in axes:
        sites["z"] = sites["z"] * _vertical_unit(dataset[axes["z"]], dataset[axes["x"]], crs)
    declared = declared_levels(categorical)
    for name, given in sources.items():
        array = _entry(dataset, given) if name in variables else _aligned(given, name, dataset, crs)
        if array is not None:
            has_classes = name in declared or "flag_values" in array.attrs
            read = functools.partial(read_covariate, is_declared=has_classes, na_values=na_values)
            sources[name] = cells.flat(array, read)
    numbers = functools.partial(as_numbers, na_values=na_values)
    values = np.stack([cells.flat(array, numbers, is_value=True) for array in arrays], axis=-1)
    if exposure is not None:
        sites["exposure"] = cells.flat(_entry(dataset, exposure), numbers)
    sides = np.zeros(values.shape, np.int8)
    for k, flag in enumerate(flag_names(censored, len(names))):
        if flag is not None:
            sides[..., k] = cells.flat(_entry(dataset, flag), read_flags, is_value=True)
    sites["covariates"] = with_whole_trends(sources, sites.get("lon"))
    sites |= {"axis_names": tuple(map(str, axes.values())), "crs": crs}
    return Gridded(values, sides, names, sites, dataset.indexes.get(cells.replicate))


class _Flattener:
    """Turns the arrays of a dataset into columns over its sites, after any axis of replicates."""

    def __init__(self, values: list[Any], coordinates: list[Any], replicate: Any) -> None:
        spatial = {dim for coordinate in coordinates for dim in coordinate.dims}
        sizes = {dim: size for array in values for dim, size in array.sizes.items()}
        self._space = {dim: size for dim, size in sizes.items() if dim in spatial}
        self.replicate = _replicate_dimension(sizes, spatial, replicate)
        self._outer = {} if self.replicate is None else {self.replicate: sizes[self.replicate]}
        holder = next((array for array in values if self.replicate in array.dims), None)
        if replicate is None and holder is not None and looks_vertical(holder[self.replicate]):
            warn(
                f"The levels of {self.replicate!r} are taken as independent replicates. If so, say "
                f"replicate={self.replicate!r}. For a volume, name x=, y= and z= in one unit."
            )

    def flat(self, array: Any, read: Any, is_value: bool = False) -> Any:
        """What `read` makes of the array's cells. All but values may lack the replicates."""
        lead = self._outer if is_value or self.replicate in array.dims else {}
        sizes, name = lead | self._space, repr(array.name)
        foreign = [dim for dim in array.dims if dim not in sizes]
        if any(array.sizes[dim] != 1 for dim in foreign):
            raise InputError(
                f"{name} varies along {foreign[0]}, which the values lack: choose one."
            )
        spread = array.variable.squeeze(foreign).set_dims(sizes).transpose(*sizes)
        found = read(unpacked(spread.values, array), name)
        shape = *lead.values(), math.prod(self._space.values())
        if isinstance(found, Classes):
            return found._replace(codes=found.codes.reshape(shape))
        return found.reshape(shape)


def _crs(array: Any, dataset: Any, axes: dict[str, Any]) -> str | None:
    """The CRS of the grid mapping, if the chosen axes are in it."""
    east = axes.get("lon", axes.get("x") if "y" in axes else None)
    if east is None:
        return None
    crs = stated_crs(array, dataset, dataset[east])
    is_longitude = axis_of(dataset[east]) == "lon"
    if crs is None or "lon" not in axes:
        return None if is_longitude and not is_geographic(crs) else crs
    # Longitudes may stand beside the axes of a projection, or of a rotated pole.
    is_rotated = crs != WGS84 and parsed(crs).is_derived
    return crs if is_geographic(crs) and not (is_rotated and is_longitude) else None


def _vertical_unit(z: Any, x: Any, crs: Any) -> float:
    """The unit of z in that of x, where both are stated."""
    across = metres_in(x)
    if across is None and crs is not None and not is_geographic(as_crs(crs)):
        across = unit_size(str(as_crs(crs)))
    up = metres_in(z)
    return 1.0 if up is None or across is None else up / across


def _as_dataset(source: Any, value: Any) -> Any:
    import xarray

    if isinstance(source, xarray.DataArray):
        name = (*as_names(value, "variable"), str(source.name or "value"))[0]
        return source.to_dataset(name="value" if name in (*source.coords, *source.dims) else name)
    if not isinstance(source, xarray.Dataset):
        raise InputError(
            f"from_xarray takes a DataArray or a Dataset, not a {type(source).__name__}: "
            f"open a file with xarray.open_dataset first."
        )
    return source


def _aligned(given: Any, name: str, dataset: Any, crs: Any) -> Any:
    """A covariate on the coordinates of the dataset, or `None` for a raster on other cells."""
    import xarray

    if is_raster(given) and not isinstance(given, xarray.DataArray):
        return None
    try:
        if not isinstance(given, xarray.DataArray):
            return dataset.assign({name: given})[name]
        if not is_raster(given):
            given = given.sel({k: x for k, x in dataset.indexes.items() if k in given.indexes})
        xarray.align(dataset, given, join="exact")
    except (KeyError, TypeError, ValueError):
        if is_raster(given):
            return None
        raise InputError(
            f"The covariate {name!r} must be a raster, or a DataArray with the coordinates of the "
            "values: bring it there with .interp_like(values)."
        ) from None
    if is_raster(given):
        own = stated_crs(given, given, None)
        is_elsewhere = own is not None and crs is not None and not is_same(own, str(as_crs(crs)))
        shared = [k for k in given.coords if k in dataset.coords and given[k].ndim > 1]
        is_elsewhere |= not all(given[k].variable.equals(dataset[k].variable) for k in shared)
        if is_elsewhere or not {d for d in given.dims if given.sizes[d] > 1} <= set(dataset.dims):
            return None
    return given.rename(name)


def _entry(dataset: Any, name: Any) -> Any:
    known = dict.fromkeys([*dataset.variables, *dataset.dims])
    if not isinstance(name, str) or name not in known:
        raise unknown_name("variable or coordinate", name, known)
    return dataset[name]


def _find_axes(dataset: Any, taken: list[Any]) -> dict[str, Any]:
    # Among the variables, `z` is far more often the value than a coordinate.
    candidates = [*dataset.dims, *dataset.coords, *(n for n in dataset.data_vars if n != "z")]
    names = [name for name in dict.fromkeys(candidates) if name not in taken]
    found: dict[str, Any] = {}
    for name in names:
        axis = axis_of(dataset[name])
        if axis is not None and (dataset[name].ndim or axis in ("lon", "lat")):
            found.setdefault(axis, name)
    on_sphere = {"lon", "lat"} <= set(found)
    if not on_sphere and {"x", "y"} <= set(found) and not _has_degrees(dataset):
        for name in filter(lambda name: _is_third_axis(dataset[name]), names):
            found.setdefault("z", name)
    axes = {axis: found[axis] for axis in (["lon", "lat"] if on_sphere else "xyz") if axis in found}
    if not axes:
        raise InputError(
            f"The coordinates among {', '.join(map(str, names)) or 'none'} have no usual names: "
            f"name them with lon= and lat=, or with x= and y=."
        )
    return axes


def _has_degrees(dataset: Any) -> bool:
    mappings = (each.attrs.get("grid_mapping_name", "") for each in dataset.variables.values())
    return any(str(name).endswith("latitude_longitude") for name in mappings)


def _is_third_axis(array: Any) -> bool:
    """Whether it is a dimension of heights or depths. Pressures, for one, are no lengths."""
    is_length = "units" not in array.attrs or metres_in(array) is not None
    return array.dims == (array.name,) and array.size > 1 and is_vertical(array) and is_length


def _only_variable(dataset: Any, spatial: set[Any], taken: list[Any]) -> tuple[str, ...]:
    names = [n for n, v in dataset.data_vars.items() if n not in taken and spatial <= set(v.dims)]
    if len(names) != 1:
        choices = ", ".join(map(str, names or dataset.data_vars)) or "none"
        raise InputError(
            f"Name the variable, or a list of several, with value=. There are: {choices}."
        )
    return (names[0],)


def _replicate_dimension(sizes: dict[Any, int], spatial: set[Any], given: Any) -> Any:
    others = [dim for dim in sizes if dim not in spatial]
    if given is not None and given not in others:
        raise unknown_name("dimension of replicates", given, others)
    extra = [dim for dim in others if sizes[dim] != 1 or dim == given]
    if len(extra) > 1:
        raise InputError(
            f"Beside space there are the dimensions {' and '.join(map(str, extra))}, and only one "
            f"can be replicates: choose along the others with .sel(), or join them with .stack()."
        )
    return extra[0] if extra else None
