"""The prior of the cells: independent days, or an AR(1) between them (Morris et al., 2017).

In each cell v = (a·scale)² is Gamma(df/2, rate df/2), u is half normal, and the knot is uniform.
Under the AR(1), the normal score of each of these follows ξₜ = φ·ξₜ₋₁ + √(1 − φ²)·εₜ, which leaves
their margins as they are. Densities are those of log v, u and the unit knot.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc, gammaln, ndtri
from jaxtyping import Array, Float

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned.state import ByCell, Cells, Daily
from jaxsk.special.elementary import log, materialize, one_minus_exp

PERSISTENCE = ("persistence_variance", "persistence_z", "persistence_knots")
_U_UNIT = 0.7  # gives the coordinate of u a spread near 1
_NODES = 32
_DROP = 36.0  # of a log density, beyond which its tail adds nothing


def is_linked(params: Params) -> bool:
    return PERSISTENCE[0] in params


def from_coordinates(
    params: Params, coordinates: Float[Array, "rows days"], unit: Float[Array, "knots axes days"]
) -> tuple[ByCell, ByCell, Float[Array, ""]]:
    """log a and u, and the log prior density of the coordinates and the knots.

    log(a·scale) has a mean near −1/(2·df) and a standard deviation near 1/√(2·df), and its
    coordinate is the standard score by those. u is the softplus of its own, times a constant. The
    one cell of a Gaussian field has no coordinates.
    """
    if "df" not in params:
        zeros = jnp.zeros_like(unit[:, 0])
        return zeros - jnp.log(params["scale"]), zeros, jnp.zeros(())
    df, (x, y) = params["df"], jnp.split(coordinates, 2)
    log_v = x * jnp.sqrt(2 / df) - 1 / df
    u = _U_UNIT * jax.nn.softplus(y)
    stretch = jax.nn.log_sigmoid(y) - jnp.log(df) / 2
    total = jnp.sum(_log_gamma(log_v, df / 2) - u**2 / 2 + stretch)
    if is_linked(params):
        scores = _scores(params, log_v, u, unit)
        total += _link(params, scores[..., :-1], scores[..., 1:]).sum()
    return log_v / 2 - jnp.log(params["scale"]), u, total


def to_coordinates(params: Params, cells: Cells) -> Float[Array, "rows days"]:
    """The inverse of `from_coordinates`."""
    if "df" not in params:
        return cells.a[:0]
    df, u = params["df"], cells.u / _U_UNIT
    x = (2 * log(cells.a * params["scale"]) + 1 / df) * jnp.sqrt(df / 2)
    return jnp.vstack([x, u + log(one_minus_exp(u))])


def by_day(params: Params, cells: Cells) -> tuple[Daily, Array | None]:
    """The terms of the log prior that hold each day's cells, and under the AR(1) their scores."""
    log_v = 2 * log(cells.a * params["scale"])
    total = jnp.sum(_log_gamma(log_v, params["df"] / 2) - cells.u**2 / 2, axis=0)
    if not is_linked(params):
        return total, None
    scores = _scores(params, log_v, cells.u, cells.unit)
    links = _link(params, scores[..., :-1], scores[..., 1:]).sum(axis=(0, 1))
    return total + jnp.pad(links, (1, 0)) + jnp.pad(links, (0, 1)), scores


def pull_of_neighbors(
    params: Params, scores: Float[np.ndarray, "knots kinds days"]
) -> Float[np.ndarray, "2 knots kinds days"]:
    """The coefficients of ξ and of ξ² in the links of a score ξ to the days before and after."""
    phi = _by_kind(params, scores.shape[1])[:, None]
    padded = np.pad([scores, np.ones_like(scores)], [(0, 0), (0, 0), (0, 0), (1, 1)])
    total, count = padded[..., :-2] + padded[..., 2:]
    return np.array([phi * total, -count * phi**2 / 2]) / (1 - phi**2)


def affinities(
    params: Params, scores: Float[np.ndarray, "knots kinds days"]
) -> Float[np.ndarray, "links knots knots"]:
    """The term of the log prior that joins a cell of one day to a cell of the next, if it does."""
    phi = _by_kind(params, scores.shape[1])
    return np.einsum("k,ikt,jkt->tij", phi / (1 - phi**2), scores[..., :-1], scores[..., 1:])


def _by_kind(params: Params, kinds: int) -> Float[np.ndarray, " kinds"]:
    """The persistence of v, of u and of each axis of the knot."""
    variance, z, knots = (params[name] for name in PERSISTENCE)
    return np.array([variance, z, *[knots] * (kinds - 2)])


def _log_gamma(s: Array, h: Array) -> Array:
    """The log density of s = log v, for v ~ Gamma(h, rate h)."""
    return h * (s - jnp.exp(s) + jnp.log(h)) - gammaln(h)


def _link(params: Params, x: Array, y: Array) -> Array:
    """The log density of the Gaussian copula, for scores with their kinds on the axis −2."""
    variance, z, knots = (params[name] for name in PERSISTENCE)
    phi = jnp.stack([variance, z, *[knots] * (x.shape[-2] - 2)])[:, None]
    return (y**2 - (y - phi * x) ** 2 / (1 - phi**2) - jnp.log1p(-(phi**2))) / 2


def _scores(
    params: Params, log_v: ByCell, u: ByCell, unit: Float[Array, "knots axes days"]
) -> Float[Array, "knots kinds days"]:
    """Normal scores of v, u and each axis of the knot, each from its nearer tail."""
    # Chains start at s = 0, where two roundings of it would choose different tails.
    s, x = materialize(log_v[..., None, :]), u[..., None, :] / math.sqrt(2)
    tails = (
        gamma_tail(s, params["df"] / 2),
        jnp.where(x > 0.5, erfc(x), erf(x)),
        jnp.minimum(unit, 1 - unit),
    )
    upper = jnp.concatenate([s > 0, x > 0.5, unit > 0.5], axis=-2)
    scores = _normal_quantile(jnp.maximum(jnp.concatenate(tails, axis=-2), 1e-300))
    return jnp.where(upper, -scores, scores)


@jax.custom_jvp
def _normal_quantile(p: Array) -> Array:
    """Φ⁻¹, with a derivative that is quick to compile."""
    return ndtri(p)


_normal_quantile.defjvps(lambda dp, x, _: dp * jnp.exp(x * x / 2) * math.sqrt(2 * math.pi))


def gamma_tail(s: Array, h: Array) -> Array:
    """P(log v > s) for s > 0, and else P(log v ≤ s), for v ~ Gamma(h, rate h).

    A fixed Gauss–Legendre rule, out to where the density has fallen by e⁻³⁶. JAX's own incomplete
    gamma function is a loop that takes longer to compile than a whole move.
    """
    v, drop = jnp.exp(s), _DROP / h
    up = 2 * drop / (v - 1 + jnp.sqrt((v - 1) ** 2 + 2 * v * drop))
    up = jnp.minimum(up, log(1 + (drop + up) / v))
    middle = 1 - v - drop / 2
    length = jax.lax.stop_gradient(jnp.where(s > 0, up, middle - jnp.sqrt(middle**2 + 2 * drop)))
    x, weights = np.polynomial.legendre.leggauss(_NODES)
    x = (x + 1) / 2  # squared below, which gathers the nodes where a long tail bends
    terms = jax.vmap(lambda x, w: w * jnp.exp(_log_gamma(s + length * x, h)))(x * x, x * weights)
    return jnp.abs(length) * terms.sum(axis=0)
