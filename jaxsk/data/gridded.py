"""Values, coordinates and covariates from xarray's labelled arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsk._core.arguments import as_list, as_names
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data.arrays import as_numbers
from jaxsk.data.censoring import flag_names, read_flags
from jaxsk.data.frames import axes_given, folded
from jaxsk.data.times import as_times

# What marks a coordinate as an axis: its units or standard name in the CF conventions, or its name.
_MARKS = {
    "lon": ("degrees east", "degree east", "degrees e", "longitude", "lon", "long", "nav lon"),
    "lat": ("degrees north", "degree north", "degrees n", "latitude", "lat", "nav lat"),
    "x": ("projection x coordinate", "x", "easting"),
    "y": ("projection y coordinate", "y", "northing"),
    "z": ("z",),
}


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
    exposure: Any,
    censored: Any,
) -> Gridded:
    """Flattens the dimensions that the coordinates span into sites. One other is replicates."""
    dataset = _as_dataset(source, value)
    if isinstance(covariates, Mapping):
        dataset = _with_covariates(dataset, covariates)
    trends = as_names(covariates, "covariate")
    time = axes.pop("time")
    axes = _find_axes(dataset, axes, [replicate, time, *as_names(value, "variable")])
    axes |= {} if time is None else {"time": time}
    coordinates = {axis: _entry(dataset, name) for axis, name in axes.items()}
    spatial = {dim for coordinate in coordinates.values() for dim in coordinate.dims}
    names = as_names(value, "variable") or _only_variable(
        dataset, spatial, (*trends, *axes.values(), exposure, *as_list(censored))
    )
    arrays = [_entry(dataset, name) for name in names]
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    space = {dim: size for dim, size in sizes.items() if dim in spatial}
    replicate = _replicate_dimension(sizes, spatial, replicate)
    outer = {} if replicate is None else {replicate: sizes[replicate]}

    def flat(
        array: Any, codes: Any, may_be_constant: bool = True, read: Any = as_numbers
    ) -> np.ndarray:
        lead = {} if may_be_constant and replicate not in array.dims else outer
        return _flattened(array, lead, space, codes, read)

    sites: dict[str, Any] = {
        axis: flat(array, None, read=as_times if axis == "time" else as_numbers)
        for axis, array in coordinates.items()
    }
    sites["covariates"] = {name: flat(_entry(dataset, name), na_values) for name in trends}
    values = np.stack([flat(array, na_values, False) for array in arrays], axis=-1)
    if exposure is not None:
        sites["exposure"] = flat(_entry(dataset, exposure), na_values)
    sides = np.zeros(values.shape, np.int8)
    for k, flag in enumerate(flag_names(censored, len(names))):
        if flag is not None:
            sides[..., k] = flat(_entry(dataset, flag), None, False, _flags)
    labels = dataset.indexes.get(replicate)
    sites["axis_names"] = tuple(map(str, axes.values()))
    return Gridded(values, sides, names, sites, labels)


def _flags(cells: np.ndarray, name: str, _: Any) -> np.ndarray:
    return read_flags(cells, name)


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


def _with_covariates(dataset: Any, covariates: Mapping[str, Any]) -> Any:
    try:
        return dataset.merge(dict(covariates), join="exact", compat="equals")
    except (TypeError, ValueError):
        raise InputError(
            "Each covariate must be a DataArray with the coordinates of the values, and a name of "
            "its own: bring it there with .interp_like(values)."
        ) from None


def _entry(dataset: Any, name: Any) -> Any:
    known = dict.fromkeys([*dataset.variables, *dataset.dims])
    if not isinstance(name, str) or name not in known:
        raise unknown_name("variable or coordinate", name, known)
    return dataset[name]


def _find_axes(dataset: Any, given: dict[str, Any], taken: list[Any]) -> dict[str, Any]:
    if any(name is not None for name in given.values()):
        return axes_given(**given)
    # Among the variables, `z` is far more often the value than a coordinate.
    candidates = [*dataset.dims, *dataset.coords, *(n for n in dataset.data_vars if n != "z")]
    names = [name for name in dict.fromkeys(candidates) if name not in taken]
    found: dict[str, Any] = {}
    for name in names:
        attributes = dataset[name].attrs
        words = {folded(word) for word in (name, *map(attributes.get, ["units", "standard_name"]))}
        axis = next((axis for axis, marks in _MARKS.items() if words & set(marks)), None)
        if axis is not None and (dataset[name].ndim or axis in ("lon", "lat")):
            found.setdefault(axis, name)
    on_sphere = {"lon", "lat"} <= set(found)
    axes = {axis: found[axis] for axis in (["lon", "lat"] if on_sphere else "xyz") if axis in found}
    if not axes:
        raise InputError(
            f"The coordinates among {', '.join(map(str, names)) or 'none'} have no usual names: "
            f"name them with lon= and lat=, or with x= and y=."
        )
    return axes


def _only_variable(dataset: Any, spatial: set[Any], taken: tuple[str, ...]) -> tuple[str, ...]:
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


def _flattened(
    array: Any, lead: dict[Any, int], space: dict[Any, int], codes: Any, read: Any
) -> np.ndarray:
    sizes, name = lead | space, repr(array.name)
    foreign = [dim for dim in array.dims if dim not in sizes]
    if any(array.sizes[dim] != 1 for dim in foreign):
        raise InputError(f"{name} varies along {foreign[0]}, which the values lack: choose one.")
    spread = array.variable.squeeze(foreign).set_dims(sizes).transpose(*sizes)
    numbers = read(spread.values, name, codes)
    return numbers.reshape(*lead.values(), int(np.prod(list(space.values()))))
