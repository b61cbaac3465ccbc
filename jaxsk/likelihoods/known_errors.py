"""The likelihoods of a Gaussian field whose observations each have a known measurement error.

The errors differ from site to site, so no kernel of the distance alone gives a term. Each term is
the density of one observation given some others, by plain linear algebra. That covers Vecchia's
terms, and a pair too: the density of its first value, times that of its second given the first.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsk._backend.batches import batches, padded
from jaxsk._backend.devices import Devices
from jaxsk._core.layout import Layout, Params
from jaxsk._core.parameters import is_traced
from jaxsk.conditioning.jitter import constant_jitter
from jaxsk.data import Data
from jaxsk.geometry import Space
from jaxsk.likelihoods.objective import Differences, Evaluation, as_evaluation, sums_and_information
from jaxsk.pairs import Pairs
from jaxsk.special.normal import normal_logpdf

_ENTRIES = 2**16  # of the matrices in one chunk


class Conditionals(NamedTuple):
    """For each term, some entries of the flat cube, and last the entry that is given them."""

    entries: Int[Any, "terms members"]
    is_absent: Bool[Any, "terms members"]
    weight: Float[Any, " terms"]

    @classmethod
    def of_pairs(cls, data: Data, pairs: Pairs, conditional: bool) -> Self:
        """Two terms for each pair and replicate, of weight 0 where a value is missing."""
        xp: Any = jnp if is_traced((data, pairs)) else np
        start = len(data.sites) * xp.arange(data.n_replicates)[:, None]
        i, j = (xp.ravel(start + end) for end in (pairs.i, pairs.j))
        seen = ~xp.isnan(data.values.ravel())
        weight = xp.tile(pairs.weight, data.n_replicates) * (seen[i] & seen[j])
        entries = xp.stack([xp.stack([j, i], axis=1), xp.stack([i, j], axis=1)], axis=1)
        is_absent = xp.tile(xp.array([[not conditional, False], [False, False]]), (len(i), 1))
        return cls(entries.reshape(-1, 2), is_absent, xp.repeat(weight, 2))

    @classmethod
    def of_vecchia(cls, terms: Any) -> Self:
        """From `VecchiaTerms` of width 1."""
        xp: Any = jnp if is_traced(terms) else np
        members = terms.members(xp.arange(len(terms.depth)))
        is_absent = xp.pad(terms.neighbors < 0, ((0, 0), (0, 1)))
        return cls(terms.own_entries()[members], is_absent, xp.ones(len(members)))

    @property
    def chunk(self) -> int:
        return max(_ENTRIES // self.entries.shape[1] ** 2 // 4, 8)


class _Members(NamedTuple):
    points: Float[Any, "*terms members axes"]
    covariates: Float[Any, "*terms members k"]
    z: Float[Any, "*terms members"]
    error: Float[Any, "*terms members"]
    is_absent: Bool[Any, "*terms members"]


def _members(data: Data, entries: Any, is_absent: Any) -> _Members:
    sites: Any = data.sites
    replicate, site = entries // len(sites), entries % len(sites)
    table = sites.covariates
    covariates = table[replicate, site] if table.ndim == 3 else table[site]
    z = data.values.ravel()[entries]
    return _Members(sites.points[site], covariates, z, sites.error[site], is_absent)


def _log_conditional(model: Any, space: Space, members: _Members) -> Float[Array, ""]:
    points, covariates, z, error, is_absent = members
    is_idle = is_absent | jnp.isnan(z)
    effect = 0.0 if model.beta is None else covariates @ model.beta
    residual = jnp.where(is_idle, 0.0, jnp.nan_to_num(z) - model.mean - effect)
    between = model.covariance(model.latent.lag(points[:, None], points, space))
    own = model.variance * (1 + constant_jitter(z.dtype)) + error**2
    is_cut = is_idle | is_idle[:, None]
    matrix = jnp.where(jnp.eye(len(z), dtype=bool), own, jnp.where(is_cut, 0.0, between))
    factor = jnp.linalg.cholesky(matrix)
    innovation = jax.scipy.linalg.solve_triangular(factor, residual, lower=True)[-1]
    return normal_logpdf(innovation) - jnp.log(factor[-1, -1])


def loglik_with_errors(model: Any, data: Data, terms: Conditionals) -> Float[Array, ""]:
    """The weighted sum of the terms, as a pure function."""

    @jax.checkpoint
    def term(row: Any) -> Array:
        members = _members(data, row.entries, row.is_absent)
        return row.weight * _log_conditional(model, data.sites.space, members)

    return lax.map(term, terms, batch_size=terms.chunk).sum()


class KnownErrorObjective:
    """That sum as a fit evaluates it. `per_term` is how many of them make up one pair."""

    def __init__(
        self,
        layout: Layout,
        data: Data,
        terms: Conditionals,
        per_term: int = 1,
        devices: Devices | None = None,
    ) -> None:
        self._terms = Conditionals(*(part[terms.weight > 0] for part in terms))
        self._layout, self._data, self._per_term = layout, data, per_term
        self._devices = devices or Devices.of(None)
        totals = np.array([len(self._terms.weight), self._terms.weight.sum()]) / per_term
        self.n_rows, self.weight = self._devices.sum_over_hosts(totals)

    def __call__(self, params: Params) -> Evaluation:
        columns = self._columns(params, self._data)
        columns = columns.reshape(len(columns), -1, self._per_term).sum(axis=-1)
        found = sums_and_information(columns, self._terms.weight[:: self._per_term])
        total = self._devices.sum_over_hosts(found)
        return as_evaluation(total, np.eye(self._layout.size))

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        """By differences of the exact gradient, which need nothing more to be compiled."""
        return directions @ differences(lambda params: self(params).gradient, params)

    def scores_of(self, params: Params, data: Data) -> Float[np.ndarray, "replicates p"]:
        """The gradient for each replicate of other data, which have the same gaps."""
        scores = self._columns(params, data)[1:] * self._terms.weight
        replicate = self._terms.entries[:, -1] // len(data.sites)
        own = np.transpose([np.bincount(replicate, row, data.n_replicates) for row in scores])
        return self._devices.sum_over_hosts(own)

    def _columns(self, params: Params, data: Data) -> Float[np.ndarray, "1+p terms"]:
        (entries, is_absent, _), size = self._terms, self._terms.chunk
        found = [np.zeros((0, 1 + self._layout.size))]
        for part in batches(len(entries), size):
            members = _members(data, padded(entries[part], size), padded(is_absent[part], size))
            each = _terms_and_scores(self._layout, data.sites.space, params, members)
            found.append(np.asarray(each)[: part.stop - part.start])
        return np.concatenate(found).T


@functools.partial(jax.jit, static_argnums=(0, 1))
def _terms_and_scores(layout: Layout, space: Space, params: Params, members: _Members) -> Array:
    def term(vector: Array, own: _Members) -> Array:
        return _log_conditional(layout.model(params | layout.unpack(vector)), space, own)

    each = jax.vmap(jax.value_and_grad(term), (None, 0))
    return jnp.column_stack(each(jnp.asarray(layout.vector(params)), members))
