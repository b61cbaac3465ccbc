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
from jaxsk._core.parameters import declarations_of, is_traced, values_of, with_values
from jaxsk.geometry import Space
from jaxsk.models import Model
from jaxsk.models.multivariate.cross import coherences

# The log lengthscales, in units of `_unit`, at which spectra are tabulated.
_GRID = np.linspace(-7.0, 7.0, 257)


def is_valid(model: Model, space: Space) -> Bool[Array, ""]:
    """Whether traced parameters lie in their supports and limits, and `cross` in its region."""
    with contextlib.suppress(jax.errors.JAXTypeError):  # a user's check may need every value
        model.latent.check_space(space)
    params, limits = model.params, model.latent.limits(space)
    checks: list[Any] = [True]
    for name, declaration in declarations_of(model).items():
        value, support = params[name], declaration.support
        if is_traced(value):
            low, high = limits.get(name, (support.lower, support.upper))
            checks += [
                value >= support.lower if support.has_lower else value > support.lower,
                value <= support.upper if support.has_upper else value < support.upper,
                (value >= low) & (value <= high),
                abs(value.sum() - 1) < 1e-5 if declaration.is_simplex else True,
            ]
    if model.is_multivariate and (
        is_traced(cross := params["cross"]) or np.any(_off_diagonal(cross))
    ):
        checks.append(_is_valid_cross(cross, model.latent, space))
    return functools.reduce(jnp.logical_and, map(jnp.all, checks))


def _off_diagonal(cross: Any) -> Any:
    return cross * (1 - np.eye(len(cross) if jnp.ndim(cross) else 2))


def _is_valid_cross(cross: Any, latent: Any, space: Space) -> Bool[Array, ""]:
    """Whether crossᵢⱼ·fᵢⱼ(ω) has a Cholesky factor at every frequency."""
    if not is_traced(latent):
        coherence: Any = coherences(latent, space)
    elif jnp.ndim(getattr(latent, "lengthscale", 1.0)):
        coherence = _interpolated_coherences(latent, space)
    else:
        coherence = np.ones((1, 1, 1))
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
