"""The prior of the cells: independent days, or an AR(1) between them (Morris et al., 2017).

In each cell v = (a·scale)² is Gamma(df/2, rate df/2), u is half normal, and the knot is uniform.
Under the AR(1), the normal score of each of these follows ξₜ = φ·ξₜ₋₁ + √(1 − φ²)·εₜ, which leaves
their margins as they are. Densities are those of log a, u and the unit knot.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc, gammaln, ndtri
from jaxtyping import Array, Float

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned.state import Cells, Daily
from jaxsk.special.elementary import log

PERSISTENCE = ("persistence_variance", "persistence_z", "persistence_knots")
_NODES = 32
_DROP = 36.0  # of a log density, beyond which its tail adds nothing


def is_linked(params: Params) -> bool:
    return PERSISTENCE[0] in params


def log_prior(params: Params, cells: Cells) -> Float[Array, ""]:
    """Of all cells on all days."""
    total = _margins(params, cells).sum()
    if is_linked(params):
        scores = _scores(params, cells)
        total += _link(params, scores[..., :-1], scores[..., 1:]).sum()
    return total


def given_neighbors(params: Params, around: Cells) -> Callable[[Cells], Daily]:
    """The log prior of one cell a day, given that cell on the day before and on the day after.

    Those two are the rows of `around`.
    """
    if not is_linked(params):
        return lambda cell: _margins(params, cell)
    before, after = _scores(params, around)
    day = jnp.arange(before.shape[-1])

    def density(cell: Cells) -> Daily:
        scores = _scores(params, cell)
        links = jnp.where(day > 0, _link(params, before, scores), 0)
        links += jnp.where(day < len(day) - 1, _link(params, scores, after), 0)
        return _margins(params, cell) + links.sum(axis=-2)

    return density


def carried(a: Array, old: Params, new: Params) -> tuple[Array, Array]:
    """The a with about the same rank under new parameters, and the log Jacobian of all log a.

    log(a·scale) has a mean near −1/(2·df) and a standard deviation near 1/√(2·df).
    """
    if "df" not in old:
        return jnp.full_like(a, 1 / new["scale"]), jnp.zeros(())
    stretch = jnp.sqrt(old["df"] / new["df"])
    moved = (log(a * old["scale"]) + 0.5 / old["df"]) * stretch - 0.5 / new["df"]
    return jnp.exp(moved) / new["scale"], a.size * jnp.log(stretch)


def _margins(params: Params, cells: Cells) -> Array:
    return _log_gamma(2 * log(cells.a * params["scale"]), params["df"] / 2) - cells.u**2 / 2


def _log_gamma(s: Array, h: Array) -> Array:
    """The log density of s = log v, for v ~ Gamma(h, rate h)."""
    return h * (s - jnp.exp(s) + jnp.log(h)) - gammaln(h)


def _link(params: Params, x: Array, y: Array) -> Array:
    """The log density of the Gaussian copula, for scores with their kinds on the axis −2."""
    variance, z, knots = (params[name] for name in PERSISTENCE)
    phi = jnp.stack([variance, z, *[knots] * (x.shape[-2] - 2)])[:, None]
    return (y**2 - (y - phi * x) ** 2 / (1 - phi**2) - jnp.log1p(-(phi**2))) / 2


def _scores(params: Params, cells: Cells) -> Float[Array, "... kinds days"]:
    """Normal scores of v, u and each axis of the knot, each from its nearer tail."""
    s, x = 2 * log(cells.a * params["scale"])[..., None, :], cells.u[..., None, :] / math.sqrt(2)
    tails = (
        gamma_tail(s, params["df"] / 2),
        jnp.where(x > 0.5, erfc(x), erf(x)),
        jnp.minimum(cells.unit, 1 - cells.unit),
    )
    upper = jnp.concatenate([s > 0, x > 0.5, cells.unit > 0.5], axis=-2)
    scores = ndtri(jnp.maximum(jnp.concatenate(tails, axis=-2), 1e-300))
    return jnp.where(upper, -scores, scores)


def gamma_tail(s: Array, h: Array) -> Array:
    """P(log v > s) for s > 0, and else P(log v ≤ s), for v ~ Gamma(h, rate h).

    A fixed Gauss–Legendre rule, out to where the density has fallen by e⁻³⁶. JAX's own incomplete
    gamma function is a loop that takes longer to compile than a whole move.
    """
    v, drop = jnp.exp(s), _DROP / h
    up = 2 * drop / (v - 1 + jnp.sqrt((v - 1) ** 2 + 2 * v * drop))
    up = jnp.minimum(up, log(1 + (drop + up) / v))
    middle = 1 - v - drop / 2
    length = jnp.where(s > 0, up, middle - jnp.sqrt(middle**2 + 2 * drop))
    x, weights = np.polynomial.legendre.leggauss(_NODES)
    x = (x + 1) / 2  # squared below, which gathers the nodes where a long tail bends
    terms = jax.vmap(lambda x, w: w * jnp.exp(_log_gamma(s + length * x, h)))(x * x, x * weights)
    return jnp.abs(length) * terms.sum(axis=0)
