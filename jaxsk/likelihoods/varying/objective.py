"""The likelihood of a model that may vary by site, as a fit evaluates it.

Terms are cut into blocks that lie close together. Each block holds its own observations, so that it
is a small problem of its own: memory stays flat, and every core takes a share. A block stays on its
device, so that this also serves stationary margins and Vecchia terms on accelerators.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk._backend.batches import batches, padded
from jaxsk._backend.settings import in_precision
from jaxsk._backend.tuning import TunedJit, tuned_jit
from jaxsk._core.layout import Layout, Params, stack_scalars
from jaxsk.data import Data
from jaxsk.likelihoods.objective import Differences, Evaluation, as_evaluation, sums_and_information
from jaxsk.likelihoods.varying.blocks import Block, Blocks
from jaxsk.likelihoods.varying.sums import SITE_TERMS, Reduced, Sums, reduce
from jaxsk.likelihoods.varying.table import Observations, table_of
from jaxsk.likelihoods.varying.terms import Slopes, TermKind, TermRows
from jaxsk.models.model import defines

Vector = Float[np.ndarray, " p"]
_SCORES_AT_ONCE = 2**11  # members of the terms whose scores one call gives
# The information is kept until the log likelihood, or its quadratic, has moved by so much a term.
_STALE = 2e-3


class _Information(NamedTuple):
    at: Vector
    loglik: float
    matrix: Float[np.ndarray, "p p"]


class VaryingObjective:
    """A sum of terms, less half a penalty times the square of each free entry.

    Attributes:
        blocks: The terms.
        penalty: That of each free entry.
        weight, n_rows: Their total weight, and their number.
    """

    def __init__(self, layout: Layout, blocks: Blocks, has_jumps: bool = False) -> None:
        self._layout, self.blocks, self._devices = layout, blocks, blocks.devices
        self._blur = np.zeros(()) if has_jumps else None
        self.penalty = np.zeros(layout.size)
        self._information: _Information | None = None

    @property
    def n_rows(self) -> int:
        return self.blocks.n_rows

    @property
    def weight(self) -> float:
        return self.blocks.weight

    def penalized(self, penalty: Vector) -> Self:
        return self._changed(penalty=penalty)

    def blurred(self, blur: float) -> Self:
        """The same, with the jumps of a two-piece field spread over about `blur`."""
        return self._changed(_blur=np.array(blur), _information=None)

    def over(self, blocks: Blocks) -> Self:
        """The same, of other terms."""
        return self._changed(blocks=blocks, _information=None)

    def penalty_at(self, params: Params) -> float:
        return float(self.penalty @ self._layout.vector(params) ** 2 / 2)

    def value_and_gradient(self, params: Params) -> tuple[float, Vector]:
        """Those alone, which need no matrix."""
        return self._with_penalty(params, self._total(params))

    def __call__(self, params: Params) -> Evaluation:
        at, last, limit = self._layout.vector(params), self._information, _STALE * self.weight
        if last is not None and (at - last.at) @ last.matrix @ (at - last.at) / 4 < limit:
            total = self._total(params)
            if abs(total[0] - last.loglik) < limit:
                return self._evaluation(params, total, last.matrix)
        total, matrix = self._total_and_information(params)
        if np.isfinite(total.sum()):
            self._information = _Information(at, total[0], matrix)
        return self._evaluation(params, total, matrix)

    def _with_penalty(self, params: Params, total: Vector) -> tuple[float, Vector]:
        pull = self.penalty * self._layout.vector(params)
        return float(total[0]) - self.penalty_at(params), total[1:] - pull

    def _evaluation(self, params: Params, total: Vector, matrix: np.ndarray) -> Evaluation:
        return Evaluation(*self._with_penalty(params, total), matrix + np.diag(self.penalty))

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        """By differences of the exact gradient, which need nothing more to be compiled."""
        return directions @ differences(lambda params: self.value_and_gradient(params)[1], params)

    def scores_of(self, params: Params, data: Data) -> Float[np.ndarray, "replicates p"]:
        """The gradient, with no penalty, for each replicate of other data with the same gaps."""
        blocks = self.blocks.with_values(data)
        if data.n_replicates == 1:
            return self.over(blocks)._total(params)[None, 1:]
        each = (blocks.of_replicate(k) for k in range(data.n_replicates))
        return np.array([self.over(own)._total(params)[1:] for own in each])

    def predictive(self, params: Params, is_held: Bool[np.ndarray, " entries"]) -> Vector:
        """The mean log density of each held entry given others, if the terms are `predicting`."""
        kind, flat = self.blocks.kind, self._layout.flatten(params)

        def of_block(block: Block, found: tuple[Array, Slopes]) -> tuple[np.ndarray, ...]:
            own = _own_terms(kind, self._layout, flat, block.observations)
            log_jacobian, log_density = map(np.asarray, own)
            chunk, lane = np.nonzero(block.weights)
            members = np.asarray(block.rows.members)[chunk, :, lane]
            weight = block.weights[chunk, lane]
            value = np.asarray(found[1].value)[chunk, lane] / weight
            if kind.is_directed:
                held, value = members[:, -1], value + log_jacobian[members[:, -1]]
            else:
                is_first = is_held[block.entries[members[:, 0]]]
                held, given = np.where(is_first, members.T, members.T[::-1])
                joint = value / (1 + kind.needs_density) + log_jacobian[members].sum(axis=1)
                value = joint - log_density[given]
            return block.entries[held], weight, weight * value

        with np.errstate(invalid="ignore"):
            found = self._each(params, of_block)
            entries, *columns = map(np.concatenate, zip(*found, strict=True))
            count, total = (np.bincount(entries, each, len(is_held)) for each in columns)
            return total[count > 0] / count[count > 0]

    def _total(self, params: Params) -> Float[np.ndarray, " 1+p"]:
        flat, blocks = self._layout.flatten(params), self.blocks.parts
        parts = self._devices.fetch(lambda k: self._sums(flat, blocks[k])[0], len(blocks))
        with np.errstate(invalid="ignore", over="ignore"):
            return self._devices.sum_over_hosts(sum(parts, np.zeros(1 + self._layout.size)))

    def _sums(self, flat: Vector, block: Block) -> tuple[Array, Slopes]:
        static = self.blocks.kind, self._layout, self._devices.platform
        # A scatter is slow on a CPU, and a transfer on any other device.
        counts = block.counts(self.blocks.kind) if self._devices.platform == "cpu" else None
        inputs = block.observations, block.rows, block.n_chunks, counts
        with in_precision(self.blocks.dtype):
            return _block_sums(*static, flat, self._blur, *inputs)

    def _each(self, params: Params, read: Callable[[Block, Any], Any]) -> list[Any]:
        """What `read` takes from the sums and the slopes of each block."""
        flat, blocks = self._layout.flatten(params), self.blocks.parts
        return self._devices.map(
            lambda k: read(blocks[k], self._sums(flat, blocks[k])), len(blocks)
        )

    def _total_and_information(self, params: Params) -> tuple[Vector, Float[np.ndarray, "p p"]]:
        """Both from one pass over the terms."""
        size = self._layout.size

        def of_block(block: Block, found: tuple[Array, Slopes]) -> np.ndarray:
            return np.vstack([np.asarray(found[0]), self._moments(params, block, found)])

        with np.errstate(invalid="ignore", over="ignore"):
            own = sum(self._each(params, of_block), np.zeros((3 + size, 1 + size)))
            found = self._devices.sum_over_hosts(own)
        return found[0], as_evaluation(found[1:], np.eye(size)).information

    def _moments(self, params: Params, block: Block, found: tuple[Array, Slopes]) -> np.ndarray:
        """The `sums_and_information` of a block, from its sample of terms."""
        chunk, lane, weight = block.sample(self._layout.size)
        if not len(weight) or not np.isfinite(np.asarray(found[0])).all():
            return np.zeros((2 + self._layout.size, 1 + self._layout.size))
        static, flat = (self.blocks.kind, self._layout), self._layout.flatten(params)
        inputs = block.observations, block.rows, found[1]
        size = _SCORES_AT_ONCE // block.rows.members.shape[1]
        pick: Callable[..., Any] = _terms_at
        if self._devices.platform == "cpu":
            inputs = jax.tree.map(np.asarray, inputs)
        else:  # the slopes stay on the device
            size, pick = 2 ** math.ceil(math.log2(len(weight))), _terms_on_device

        def scores() -> Iterator[np.ndarray]:
            for part in batches(len(weight), size):
                with in_precision(self.blocks.dtype):
                    some = pick(*inputs, padded(chunk[part], size), padded(lane[part], size))
                    each = _term_scores(*static, flat, *some)
                yield np.asarray(each)[: part.stop - part.start]

        return sums_and_information(np.concatenate(list(scores()), dtype=float).T, weight)

    def _changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other


@tuned_jit(static=3)
def _block_sums(
    kind: TermKind,
    layout: Layout,
    platform: str,
    flat: Float[Array, " n"],
    blur: Float[Array, ""] | None,
    observations: Observations,
    rows: TermRows,
    n_chunks: Int[Array, ""],
    counts: Float[Array, " observations"] | None,
) -> tuple[Float[Array, " 1+p"], Slopes]:
    """The value and gradient of a block, and the slopes of its terms."""
    sums = Sums(kind, layout, platform, layout.unflatten(flat), observations, blur=blur)
    slopes = sums.slopes(rows, n_chunks)
    value, gradient = sums.finish(sums.add(sums.zeros(), rows, slopes, counts))
    return jnp.concatenate([value[None], jnp.asarray(layout.vector(gradient))]), slopes


def _terms_at(
    observations: Observations, rows: TermRows, slopes: Slopes, chunk: Any, lane: Any
) -> tuple[Observations, Slopes]:
    """The members of some terms of a block, and their slopes without their weights."""
    weight = rows.weight[chunk, lane]
    own = jax.tree.map(lambda slope: (slope[chunk, ..., lane].T / weight).T, slopes)
    return observations.at(rows.members[chunk, :, lane]), own


_terms_on_device = TunedJit(_terms_at)


@tuned_jit(static=2, effort="hasty")
def _term_scores(
    kind: TermKind, layout: Layout, flat: Array, members: Observations, slopes: Slopes
) -> Float[Array, "terms 1+p"]:
    """Each term, and its gradient in the free entries."""
    params = layout.unflatten(flat)

    def of_term(own: Observations, by: Slopes) -> Array:
        def of_free(vector: Array) -> Reduced:
            return reduce(kind, layout, layout.model(params | layout.unpack(vector)), own)[0]

        reduced, pull_back = jax.vjp(of_free, jnp.asarray(layout.vector(params)))
        shares = jnp.eye(len(own.z))[-1] if kind.is_directed else jnp.ones(len(own.z))
        field = stack_scalars(by.by_field, reduced.field)
        (gradient,) = pull_back(Reduced(by.by_column | {SITE_TERMS: shares}, field))
        return jnp.append(by.value + shares @ reduced.columns[SITE_TERMS], gradient)

    return jax.vmap(of_term)(members, slopes)


@tuned_jit(static=2, effort="hasty")
def _own_terms(
    kind: TermKind, layout: Layout, flat: Array, observations: Observations
) -> tuple[Array, Any]:
    """Each observation's log Jacobian and, for pairs, its log density where the family has one."""
    model = layout.model(layout.unflatten(flat))
    table = reduce(kind, layout, model, observations)[1].table
    if kind.is_directed or not defines(model.source, "logpdf"):
        return table.log_jacobian, jnp.zeros_like(table.log_jacobian)
    return table.log_jacobian, table_of(model, kind.space, observations, True).log_density
