"""The surfaces of a model at some sites, and the stationary model that is typical of it."""

from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.batches import batches, map_batches, padded
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import surfaces_of, with_site_values
from jaxsk._core.parameters import is_traced
from jaxsk.surfaces.inputs import SiteInputs
from jaxsk.surfaces.surface import Surface

Module = TypeVar("Module", bound=eqx.Module)
_BLOCK = 2**12  # sites in one call
_FAR = 0.5  # how far beyond an input's range, as a share of that range, a surface is in doubt


class OutsideSupport(InputError):
    """A surface takes values that its parameter cannot."""


def bind_surfaces(module: Module, sites: SiteInputs) -> Module:
    """The module with each of its surfaces bound to these sites, unless it is bound already."""
    surfaces = surfaces_of(module)
    if not surfaces:
        return module
    return with_site_values(module, {name: each.bind(sites) for name, each in surfaces.items()})


def with_extents(module: Module, sites: SiteInputs) -> Module:
    """In compiled code, with an extent for any surface that was bound to traced sites."""
    surfaces = surfaces_of(module)
    return with_site_values(module, {name: each.measured(sites) for name, each in surfaces.items()})


def site_values(
    module: eqx.Module, sites: SiteInputs, names: Collection[str] | None = None
) -> dict[str, Float[Any, "#replicates sites *outputs"]]:
    """The surfaces of a bound module, or those named. The host refuses values outside a support."""
    surfaces = surfaces_of(module)
    return {
        name: _at(name, surfaces[name], sites) for name in (surfaces if names is None else names)
    }


def _at(name: str, surface: Surface, sites: SiteInputs) -> Any:
    inputs = surface.inputs(sites)
    rows = inputs.reshape(-1, inputs.shape[-1])
    if is_traced((surface, sites)):
        found = surface.measured(sites)(rows)
        return found.reshape(inputs.shape[:2] + found.shape[1:])
    if not len(rows):
        return np.zeros(inputs.shape[:2])

    def of_block(part: slice) -> np.ndarray:
        return np.asarray(_values(surface, padded(rows[part], _BLOCK)))[: part.stop - part.start]

    with own_settings():
        values = np.concatenate(list(map_batches(of_block, batches(len(rows), _BLOCK))))
    is_inside = surface.parameter.support.covers(values).reshape(len(rows), -1).all(axis=1)
    is_outside = ~is_inside & ~np.isnan(rows).any(axis=1)
    if is_outside.any():
        raise _outside(name, surface, is_outside.reshape(inputs.shape[:2]).any(axis=0))
    return values.reshape(inputs.shape[:2] + values.shape[1:])


@jax.jit
def _values(surface: Surface, rows: Float[Array, "n k"]) -> Array:
    return surface(rows)


def _outside(name: str, surface: Surface, is_outside: np.ndarray) -> InputError:
    support = surface.parameter.support
    way_out = "check that its coefficients suit the units of its inputs"
    if surface.link == "identity" and np.isfinite([support.lower, support.upper]).any():
        way_out = "leave out link='identity', since the default link keeps it inside"
    return OutsideSupport(
        f"{name}={surface.title} leaves its support {support} at "
        f"{counted(int(is_outside.sum()), 'site')}, first in row {is_outside.argmax()} (counted "
        f"from 0): {way_out}."
    )


def design_of(surface: Surface, sites: SiteInputs) -> Float[np.ndarray, "sites coefficients"]:
    """What multiplies each coefficient of a bound, linear surface, in the first replicate."""
    with own_settings():
        return np.asarray(_design(surface, surface.inputs(sites)[0]))


@jax.jit
def _design(surface: Surface, rows: Float[Array, "n k"]) -> Array:
    return jax.jacfwd(lambda each: each.predictor(rows))(surface).coefficients


def stationary(module: Module, names: Collection[str] | None = None) -> Module:
    """The bound module with its surfaces, or those named, replaced by their typical values."""
    surfaces = {
        name: surface
        for name, surface in surfaces_of(module).items()
        if not surface.gives_points and (names is None or name in names)
    }
    if not surfaces:
        return module
    if is_traced(surfaces):
        return with_site_values(module, {name: each.typical() for name, each in surfaces.items()})
    with own_settings():
        values = {name: np.asarray(_typical(each)) for name, each in surfaces.items()}
    return with_site_values(module, values)


@jax.jit
def _typical(surface: Surface) -> Array:
    return jnp.asarray(surface.typical())


def warn_of_extrapolation(module: eqx.Module, parts: Iterable[SiteInputs]) -> None:
    """Warns once for each input that is far outside its `extent` in any part of some targets."""
    surfaces, told = surfaces_of(module), set()
    for sites, (name, surface) in ((part, each) for part in parts for each in surfaces.items()):
        if surface.extent is None:
            continue
        inputs, (_, _, lows, highs) = surface.inputs(sites), surface.extent
        for k, (column, low, high) in enumerate(zip(surface.columns, lows, highs, strict=True)):
            beyond = np.maximum(low - inputs[..., k], inputs[..., k] - high).ravel()
            if beyond.max() > _FAR * (high - low) + 1e-9 * abs(high) and column.name not in told:
                told.add(column.name)
                warn(
                    f"{column.label!r} reaches {inputs[..., k].ravel()[beyond.argmax()]:g} at the "
                    f"targets, far outside its range of {low:g} to {high:g} in the data, so {name} "
                    "is extrapolated there: check its unit, or mask those targets."
                )
