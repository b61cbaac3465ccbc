"""A field's correlation as a piecewise polynomial in the straight-line distance.

Kriging asks for hundreds of correlations a target, and one that holds a hypergeometric function
costs more than all the linear algebra. The table makes every family as quick as the simplest.
Each octave of distance has 64 cells, so that the bits of a float give its cell. Every cell is
checked against the model; one that fails, as at the edge of a compact support, holds NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsk._backend.settings import own_settings
from jaxsk._core.modules import in_units
from jaxsk.conditioning.kernels import Kernel
from jaxsk.geometry import Space

_TERMS = 6
_SHIFT = 46  # a float64 has 52 bits of fraction, of which the first 6 choose the cell
_CELLS = 4096  # 64 octaves, of which 20 lie above the lengthscale
_TOLERANCE = 1e-13
_POWERS = 2.0 ** np.arange(-120, 121)  # which float32 holds too

Exact = Callable[[np.ndarray], Float[np.ndarray, "pairs cells points"]]


class CorrelationTable(NamedTuple):
    """The polynomials of each pair of variables. The first cell is for 0, and the last is NaN."""

    coefficients: Float[Any, " pairs*cells*terms"]
    first: Int[Any, ""]  # the leading bits of the distances in the first cell

    def __call__(self, chord: Float[Array, "..."], i: Any, j: Any) -> Float[Array, "..."]:
        """The correlation of variables i and j, whose pairs are numbered as by `tril_indices`."""
        high = jnp.maximum(i, j)
        pair = (high * (high + 1) >> 1) + jnp.minimum(i, j)
        locate = functools.partial(lax.platform_dependent, cpu=_by_bits, default=_by_logarithm)
        cell, t = locate(chord) if chord.dtype == jnp.float64 else _by_logarithm(chord)
        cell -= self.first
        cell = jnp.where(chord == 0, 0, jnp.where((cell < 1) | (cell >= _CELLS), _CELLS - 1, cell))
        start = ((pair * _CELLS + cell) * _TERMS).astype(jnp.uint32)
        total = jnp.zeros_like(t)
        for k in reversed(range(_TERMS)):
            total = total * t + self.coefficients.at[start + k].get(mode="promise_in_bounds")
        return total


def _by_bits(chord: Float[Array, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    """The leading bits of a float64, and where it lies in their cell, from −1 to 1."""
    bits = lax.bitcast_convert_type(chord, jnp.int64)
    return bits >> _SHIFT, (bits & (2**_SHIFT - 1)) * 2.0 ** (1 - _SHIFT) - 1


def _by_logarithm(chord: Float[Array, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    """The same without reading bits, which a TPU cannot. Beyond `_POWERS` the cell is 0."""
    parts, reach = 2 ** (52 - _SHIFT), len(_POWERS) // 2
    octave = jnp.clip(jnp.floor(jnp.log2(chord)), -reach, reach).astype(int)
    place = (chord * jnp.asarray(_POWERS, chord.dtype)[reach - octave] - 1) * parts
    part = jnp.clip(jnp.floor(place), 0, parts - 1)  # the logarithm may round across an octave
    cell = (octave + 1023) * parts + part.astype(int)
    is_inside = jnp.abs(octave) < reach
    return jnp.where(is_inside, cell, 0), jnp.where(is_inside, 2 * (place - part) - 1, 0.0)


def tabulate_kernel(kernel: Kernel, space: Space) -> CorrelationTable:
    """The table of a kernel that depends on distance alone."""
    i, j = np.tril_indices(kernel.count)

    def exact(chord: np.ndarray) -> np.ndarray:
        return kernel.entries(space.arc(chord)[None], i[:, None, None], j[:, None, None])

    lengthscale = min(map(np.max, in_units(kernel.latent, "distance").values()))
    with own_settings():
        return _interpolate(exact, float(lengthscale))


def _interpolate(exact: Exact, lengthscale: float) -> CorrelationTable:
    """Interpolates `exact` at Chebyshev's nodes, and checks it at the ends of each cell."""
    first = (np.float64(2**20 * lengthscale).view(np.int64) >> _SHIFT) - (_CELLS - 2)
    edges = ((first + np.arange(_CELLS + 1)) << _SHIFT).view(np.float64)[:, None]
    t = np.append(np.polynomial.chebyshev.chebpts1(_TERMS), [-1.0, 1.0])
    chords = edges[:-1] + np.diff(edges, axis=0) * (t + 1) / 2
    chords[0] = 0.0
    values, powers = exact(chords), np.vander(t, _TERMS, increasing=True)
    # Fitting the changes within a cell keeps their digits.
    changes = values - values[..., :1]
    coefficients = np.einsum("kn,pcn->pck", np.linalg.inv(powers[:_TERMS]), changes[..., :_TERMS])
    errors = np.einsum("nk,pck->pcn", powers[_TERMS:], coefficients) - changes[..., _TERMS:]
    # A rough field magnifies the rounding of its latent correlation, which is near 1 at near sites.
    slope = np.abs(values[:, :1, :1] - values[..., -1:]) * (lengthscale / edges[1:])
    passed = np.all(np.abs(errors) <= _TOLERANCE + 1e-15 * np.minimum(slope, 1e12), axis=-1)
    passed[:, -1] = False
    coefficients[..., 0] += np.where(passed, values[..., 0], np.nan)
    return jax.device_put(CorrelationTable(coefficients.ravel(), first))
