"""The full likelihood of a model whose joint laws are Gaussian, or a transform of that."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float
from scipy import linalg

from jaxsk._backend.devices import Devices
from jaxsk._backend.memory import require_memory
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params, along
from jaxsk._core.modules import evolve, surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.correlations.located import lag_of, with_ends
from jaxsk.data import Data
from jaxsk.geometry import Lag
from jaxsk.geometry.neighbors import first_equal
from jaxsk.latent.checks import check_values
from jaxsk.latent.observations import has_intervals
from jaxsk.likelihoods.likelihood import Likelihood, Objectives
from jaxsk.likelihoods.objective import Cubes, Differences, Evaluation, Objective
from jaxsk.likelihoods.pairwise import pair_objective
from jaxsk.likelihoods.varying.table import Observations, standard_field, table_of
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family
from jaxsk.pairs import Pairs
from jaxsk.special.normal import LOG_2PI
from jaxsk.surfaces.evaluation import with_extents

_MATRICES = 20  # n×n arrays alive at once in the gradient, with room to spare


class AllLags(eqx.Module):
    """The `h` between all sites. With the `same_gaps` in every replicate, one factor serves all."""

    h: Float[Any, "sites sites"] | Lag
    same_gaps: bool = eqx.field(static=True)


@dataclasses.dataclass(frozen=True)
class Full(Likelihood):
    """The exact joint likelihood, at a cost of n³ for n observations.

    It takes no arguments, and stands for `likelihood="full"`. It serves Gaussian and moment-matched
    models, transforms of a Gaussian field, and Gaussian copulas of continuous values.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> round(float(sk.loglik(model, data, likelihood=sk.likelihoods.Full())), 3)
        -3.51
    """

    name: ClassVar[str] = "full"
    is_joint: ClassVar[bool] = True

    def check_model(self, model: Model, data: Data) -> None:
        if not (model.is_gaussian or model.transforms_gaussian):
            way_out = "wrap the model in MomentMatched for its Gaussian approximation"
            raise InputError(
                f"{type(model).__name__} has no full likelihood: use likelihood='pairwise', or "
                f"{'a Gaussian copula' if model.has_margin else way_out}."
            )
        check_family(model, MOMENTS if model.is_gaussian else ())
        check_values(model, data)
        if has_intervals(model, data):
            raise InputError(
                "Counts, zeros and censored values have no full likelihood in closed form: use "
                "likelihood='vecchia', which comes close to it."
            )
        n = len(data.sites) * data.n_variables
        job = f"The full likelihood of {n:,} observations"
        require_memory(_MATRICES * 8 * n**2, job, "use likelihood='vecchia' or 'pairwise'")

    def for_fit(self, data: Data, pairs: Any) -> tuple[Self, Data]:
        return self, _without_copies(data)

    def terms(self, model: Model, data: Data, given: Any, fixed: tuple[str, ...] = ()) -> AllLags:
        if given is not None:
            raise InputError("The full likelihood takes all the data at once: give it no pairs.")
        points, missing = data.sites.points, None if is_traced(data) else np.isnan(data.cube)
        same_gaps = data.n_replicates == 1 or (
            missing is not None and np.all(missing == missing[0])
        )
        measure = (
            model.latent.lag
            if model.latent.is_stationary
            else functools.partial(lag_of, model.latent)
        )
        lags = measure(points[:, None], points, data.sites.space)
        return AllLags(lags, bool(same_gaps))

    def value(self, layout: Layout, params: Params, data: Data, terms: AllLags) -> Float[Array, ""]:
        model = layout.model(params)
        if surfaces_of(model):
            return _varying_loglik(model, data, terms)
        if model.is_gaussian:
            return _gaussian_loglik(model, data, terms)
        g, log_jacobian = _as_gaussian(model, data)
        return _gaussian_loglik(model.gaussian, evolve(data, values=g), terms) + log_jacobian.sum()

    def objectives(
        self, model: Model, layout: Layout, data: Data, pairs: Pairs, dtype: Any, devices: Devices
    ) -> Objectives:
        guide = pair_objective(model, layout, data, pairs)
        exact = FullObjective(layout, data, self.terms(model, data, None), guide)
        return Objectives(exact, guide, pairs)


class FullObjective:
    """The full log likelihood. A pairwise `guide` lends it the scale of each parameter."""

    def __init__(self, layout: Layout, data: Data, lags: AllLags, guide: Objective) -> None:
        self._layout, self._guide = layout, guide
        self._inputs = jax.device_put((data, lags))
        self.weight = float(data.n_observed)

    def __call__(self, params: Params) -> Evaluation:
        value, gradient = _value_and_gradient(self._layout, params, *self._inputs)
        information = self._guide(params).information * (self.weight / self._guide.weight)
        return Evaluation(float(value), np.asarray(gradient), information)

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        return np.array(
            [_hessian_times(self._layout, params, d, *self._inputs) for d in directions]
        )

    def replicate_scores(
        self, params: Params, cubes: Cubes, differences: Differences
    ) -> Float[np.ndarray, "draws replicates p"]:
        """∂mᵀa + ½·(aᵀ·∂C·a − tr(C⁻¹∂C)) with a = C⁻¹(z − m). One inverse serves every draw.

        For a transform, z is its Gaussian value, which moves as −m would, and has a Jacobian.
        """
        if surfaces_of(self._layout.model(params)):
            return np.array([self._scores_in_turn(params, cube) for cube in cubes])
        layout, data, changes = self._layout, self._inputs[0], []
        values, scores = (
            cubes.reshape(*cubes.shape[:2], -1),
            np.zeros((*cubes.shape[:2], layout.size)),
        )
        for entry, direction in enumerate(np.eye(layout.size)):
            found = _moments_along(layout, params, direction, *self._inputs)
            (mean, covariance), (dm, dC) = jax.tree.map(np.asarray, found)
            if not layout.model(params).is_gaussian:
                found = _gaussian_along(layout, params, direction, data, cubes)
                (g, _), (dg, scores[..., entry]) = jax.tree.map(np.asarray, found)
                values, dm = g.reshape(values.shape), -dg.reshape(values.shape)
            changes.append((np.broadcast_to(dm, values.shape), dC))
        patterns, which = np.unique(~np.isnan(values[0]), axis=0, return_inverse=True)
        for k, seen in enumerate(patterns):
            rows, inverse = which == k, np.zeros_like(covariance)
            inverse[np.ix_(seen, seen)] = linalg.inv(covariance[np.ix_(seen, seen)])
            a = np.nan_to_num(values - mean)[:, rows] @ inverse
            for entry, (dm, dC) in enumerate(changes):
                pulled = dm[:, rows] + np.tensordot(a, dC, 1) / 2
                scores[:, rows, entry] += np.sum(a * pulled, axis=-1) - np.vdot(inverse, dC) / 2
        return scores

    def _scores_in_turn(self, params: Params, cube: np.ndarray) -> list[np.ndarray]:
        """The gradient for each replicate, with the others left out."""
        (data, lags), scores = self._inputs, []
        lags = evolve(lags, same_gaps=len(cube) == 1)
        for is_own in np.eye(len(cube), dtype=bool):
            values = np.where(is_own[:, None, None], cube, np.nan).reshape(data.values.shape)
            own = evolve(data, values=values)
            scores.append(np.asarray(_value_and_gradient(self._layout, params, own, lags)[1]))
        return scores


@functools.partial(jax.jit, static_argnums=0)
def _value_and_gradient(layout: Layout, params: Params, *inputs: Any) -> tuple[Array, Array]:
    def value(vector: Array) -> Array:
        return Full().value(layout, params | layout.unpack(vector), *inputs)

    return jax.value_and_grad(value)(layout.vector(params))


@functools.partial(jax.jit, static_argnums=0)
def _hessian_times(layout: Layout, params: Params, direction: Array, *inputs: Any) -> Array:
    return along(lambda p: _value_and_gradient(layout, p, *inputs)[1], layout, params, direction)[1]


@functools.partial(jax.jit, static_argnums=0)
def _moments_along(layout: Layout, params: Params, direction: Array, data: Data, lags: Any) -> Any:
    def moments(params: Params) -> tuple[Array, Array]:
        model = layout.model(params)
        return _joint_moments(model if model.is_gaussian else model.gaussian, data, lags.h)

    return along(moments, layout, params, direction)


@functools.partial(jax.jit, static_argnums=0)
def _gaussian_along(
    layout: Layout, params: Params, direction: Array, data: Data, cubes: Array
) -> Any:
    def of_cube(cube: Array) -> Any:
        other = evolve(data, values=cube.reshape(data.values.shape))
        return along(lambda p: _as_gaussian(layout.model(p), other), layout, params, direction)

    return lax.map(of_cube, cubes)


def _without_copies(data: Data) -> Data:
    """Blanks the repeats of a variable if all agree: the likelihood would have no maximum."""
    first = first_equal(data.sites.points)
    if first is None:
        return data
    cube, is_later = data.cube, (first != np.arange(len(first)))[:, None]
    repeats = is_later & ~np.isnan(cube + cube[:, first])
    copies = repeats & np.all((cube == cube[:, first]) | ~repeats, axis=(0, 1))
    if not copies.any():
        return data
    return data.with_values(np.where(copies, np.nan, cube).reshape(data.values.shape))


def _as_gaussian(model: Model, data: Data) -> tuple[Array, Float[Array, " replicates"]]:
    """The values in the Gaussian field that the model transforms, and their log Jacobians."""
    rule, seen = model.location_rule, ~jnp.isnan(data.cube)
    z, effect = (
        jnp.where(seen, each, jnp.broadcast_to(each, seen.shape).ravel()[seen.argmax()])
        for each in (data.cube, rule.effect(data.sites))
    )
    g, log_slope = rule.to_gaussian(z, effect, 0)
    g = jnp.where(seen, jnp.where(jnp.isinf(g), 0.0, g), jnp.nan)
    return g.reshape(data.values.shape), jnp.where(seen, log_slope, 0.0).sum(axis=(1, 2))


def _varying_loglik(model: Model, data: Data, terms: AllLags) -> Float[Array, ""]:
    """That of the values in their standard field, with the local quantities of each site."""
    model, sites, seen = with_extents(model, data.sites), data.sites, ~jnp.isnan(data.cube[..., 0])
    observations = Observations.of(model, data, None).with_stand_ins(seen.ravel())
    table = table_of(model, sites.space, observations, with_density=False)
    first_seen = seen.argmax(axis=0) * len(sites) + jnp.arange(len(sites))
    ends: Any = {
        name: tuple(jnp.broadcast_arrays(column[first_seen, None], column[first_seen]))
        for name, column in table.local.items()
    }
    values = jnp.where(seen.ravel(), table.ends["low"], jnp.nan).reshape(data.values.shape)
    standard = evolve(data, values=values, sites=evolve(sites, error=None))
    field, lags = standard_field(model, sites.space, observations), with_ends(terms.h, ends)
    value = _gaussian_loglik(field, standard, evolve(terms, h=lags))
    return value + jnp.where(seen.ravel(), table.log_jacobian, 0.0).sum()


def _gaussian_loglik(model: Model, data: Data, terms: AllLags) -> Float[Array, ""]:
    mean, covariance = _joint_moments(model, data, terms.h)
    seen = ~jnp.isnan(data.cube).reshape(-1, len(covariance))
    residual = jnp.where(seen, jnp.nan_to_num(data.cube).reshape(seen.shape) - mean, 0.0)

    def observed(seen: Array, residual: Array) -> Array:
        """A missing value becomes an independent standard normal at 0, whose term is known."""
        matrix = jnp.where(seen[:, None] & seen, covariance, jnp.eye(len(seen)))
        return _normal_logpdf(matrix, residual) - len(residual) * seen.sum() * LOG_2PI / 2

    if terms.same_gaps:
        return observed(seen[0], residual)
    one_replicate = jax.checkpoint(lambda each: observed(*each))
    return jax.lax.map(one_replicate, (seen, residual[:, None])).sum()


def _joint_moments(
    model: Any, data: Data, distance: Any
) -> tuple[Float[Array, "#replicates n"], Float[Array, "n n"]]:
    """The mean and the covariance matrix of one replicate. Variables run fastest."""
    n, count = data.cube.shape[1:]
    if model.is_multivariate:
        variable = np.arange(count)
        components = variable[:, None, None], variable
        covariance = model.covariance(distance[:, None, :, None], components)
    else:
        covariance = model.covariance(distance)
    variance = jnp.broadcast_to(model.variance, (n, count)).ravel()
    if data.sites.error is not None:
        variance += data.sites.error**2
    covariance = jnp.where(
        jnp.eye(n * count, dtype=bool), variance, covariance.reshape(n * count, -1)
    )
    rule = model.location_rule
    mean = rule.values(model.mean, rule.effect(data.sites)) + jnp.zeros((n, count))
    return mean.reshape(-1, n * count), covariance


@jax.custom_jvp
def _normal_logpdf(matrix: Float[Array, "n n"], residual: Float[Array, "replicates n"]) -> Array:
    """−½·Σ (log det C + xᵀC⁻¹x) over the rows x."""
    factor = cho_factor(matrix, lower=True)
    half_log_det = jnp.log(jnp.diagonal(factor[0])).sum()
    return -len(residual) * half_log_det - jnp.sum(residual.T * cho_solve(factor, residual.T)) / 2


@_normal_logpdf.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """One inverse is much cheaper than differentiating the factorisation."""
    (matrix, residual), (dmatrix, dresidual) = primals, tangents
    factor = cho_factor(matrix, lower=True)
    inverse, solved = cho_solve(factor, jnp.eye(len(matrix))), cho_solve(factor, residual.T)
    slope = (solved @ solved.T - len(residual) * inverse) / 2
    return _normal_logpdf(*primals), jnp.sum(slope * dmatrix) - jnp.sum(solved.T * dresidual)
