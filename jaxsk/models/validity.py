"""Whether a model is a valid field, asked inside compiled code, where nothing can be raised."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import declarations_of, values_of, with_values
from jaxsk._core.parameters import Interval, is_traced
from jaxsk.geometry import Space
from jaxsk.models import Model
from jaxsk.models.multivariate.cross import coherences

# The log lengthscales, in units of `_unit`, at which spectra are tabulated.
_GRID = np.linspace(-7.0, 7.0, 257)


def is_valid(model: Model, space: Space, strict: bool = True) -> Bool[Array, ""]:
    """Whether traced parameters lie in their supports and limits, and `cross` in its region.

    A sampler is `strict`: it keeps to the ranges of a fit, and needs the region of `cross` to be
    known. Otherwise only what is sure to be no field counts, which the host would refuse too.
    """
    _check_known_values(model.latent, space)
    params, limits = model.params, model.latent.limits(space)
    traced = {name: value for name, value in params.items() if is_traced(value)}
    declared = declarations_of(model)
    supports = tuple((name, declared[name].support, declared[name].is_simplex) for name in traced)
    checks = [_in_supports(supports, traced) if traced else jnp.asarray(True)]
    for name, value in traced.items():
        for limit, outwards in zip(limits.get(name, ()), (-1, 1), strict=False):
            beyond = limit + outwards * 1e-6 * max(1, abs(limit))
            if strict or _is_refused(with_values(model.latent, {name: np.array(beyond)}), space):
                checks.append(jnp.all(outwards * (value - limit) <= 0))
    cross = params["cross"] if model.is_multivariate else None
    if cross is not None and (is_traced(cross) or np.any(_off_diagonal(cross))):
        checks.append(_is_valid_cross(cross, model.latent, space, strict))
    return functools.reduce(jnp.logical_and, checks)


@functools.partial(jax.jit, static_argnums=0)
def _in_supports(supports: tuple[tuple[str, Interval, bool], ...], params: Any) -> Bool[Array, ""]:
    """Compiled, since each operation would take its own time under a `grad` with no `jit`."""
    checks = [jnp.all(support.covers(params[name])) for name, support, _ in supports]
    checks += [abs(params[name].sum() - 1) < 1e-5 for name, _, is_simplex in supports if is_simplex]
    return jnp.stack(checks).all()


def _check_known_values(latent: Any, space: Space) -> None:
    with contextlib.suppress(jax.errors.JAXTypeError):  # a user's check may need every value
        latent.check_space(space)


def _is_refused(latent: Any, space: Space) -> bool:
    try:
        _check_known_values(latent, space)
    except InputError:
        return True
    return False


def _off_diagonal(cross: Any) -> Any:
    return cross * (1 - np.eye(len(cross) if jnp.ndim(cross) else 2))


def _is_valid_cross(cross: Any, latent: Any, space: Space, strict: bool) -> Bool[Array, ""]:
    """Whether crossᵢⱼ·fᵢⱼ(ω) has a Cholesky factor at every frequency."""
    coherence: Any = np.ones((1, 1, 1))
    if not is_traced(latent):
        coherence = coherences(latent, space)
    elif jnp.ndim(getattr(latent, "lengthscale", 1.0)):
        try:
            coherence = _interpolated_coherences(latent, space)
        except InputError:
            if strict:
                raise
    if not strict:  # an estimate on the edge must outlast the interpolation and the rounding
        coherence = 0.998 * jnp.nan_to_num(coherence, nan=1.0)
    matrices = lax.stop_gradient(_off_diagonal(cross) * coherence)
    return jnp.isfinite(jnp.linalg.cholesky(matrices + jnp.eye(matrices.shape[-1]))).all()


def _interpolated_coherences(latent: Any, space: Space) -> Float[Array, "frequencies p p"]:
    """`coherences` at traced lengthscales, to about 1e-3. NaN if they differ a millionfold."""
    others = {n: value for n, value in values_of(latent).items() if n != "lengthscale"}
    table = None
    if not is_traced(others):
        blank = with_values(latent, {"lengthscale": 1.0})
        leaves, structure = jax.tree.flatten(blank)
        table = _log_spectra(structure, tuple(map(float, leaves)), space)
    if table is None:
        raise InputError(
            f"The bound on cross is not known in compiled code for this {type(latent).__name__} "
            "with sampled, unequal lengthscales: use separable=True, fix them, or use "
            "sample_posterior."
        )
    own = lax.stop_gradient(jnp.asarray(latent.lengthscale))
    logs = jnp.log((own[:, None] + own) / 2 / _unit(space))
    # Only ratios matter in flat space, and on the sphere beyond either end of the grid.
    logs -= jnp.maximum(logs.max() - _GRID[-1], 0) + jnp.minimum(logs.min() - _GRID[0], 0)
    place = (logs - _GRID[0]) / (_GRID[1] - _GRID[0])
    k = jnp.clip(place.astype(int), 0, len(_GRID) - 2)
    rows = jnp.asarray(table)
    spectra = rows[:, k] + (place - k) * (rows[:, k + 1] - rows[:, k])
    diagonal = jnp.diagonal(spectra, axis1=1, axis2=2)
    coherence = jnp.exp(spectra - (diagonal[:, :, None] + diagonal[:, None, :]) / 2)
    return jnp.where(jnp.ptp(logs) > np.ptp(_GRID), jnp.nan, coherence)


def _unit(space: Space) -> float:
    return 1.0 if space.radius is None else space.radius * np.exp(-1.0)


@functools.lru_cache(maxsize=8)
def _log_spectra(structure: Any, leaves: tuple, space: Space) -> np.ndarray | None:
    """Frequencies by lengthscales, or `None` if no one grid of frequencies serves them all."""
    latent = jax.tree.unflatten(structure, map(np.array, leaves))
    lengthscales = _unit(space) * np.exp(_GRID)
    two, three = (latent.log_spectra(lengthscales[::step], space) for step in (256, 128))
    if two is None or two.shape[1] != three.shape[1]:
        return None
    spectra = latent.log_spectra(lengthscales, space)
    return (spectra - spectra[len(_GRID) // 2]).T
