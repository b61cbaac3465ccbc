"""A fit seen in the coordinates where its matrices are well conditioned."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxsk._backend.devices import Devices
from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.fitting.discontinuous.search import jumping_names
from jaxsk.fitting.fit import choose_pairs
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.problem import MOST_DENSE, Problem, Settings
from jaxsk.fitting.result import FitResult
from jaxsk.fitting.surfaces.free import networks_in, smooths_in
from jaxsk.likelihoods.full import Full
from jaxsk.likelihoods.pairwise import Conditional, pair_objective
from jaxsk.models import Model
from jaxsk.pairs import Pairs

Matrix: TypeAlias = Float[np.ndarray, "p p"]
Mask: TypeAlias = Bool[np.ndarray, " p"]

_ENOUGH_ROWS = 200_000  # for the curvature of a likelihood that has many more
_AS_INFINITE = 1e3  # beyond this df, rounding swamps the second derivative in 1/df


def check_result(result: FitResult) -> None:
    expect(result, FitResult, "fit(model, data) or as_result(model, data)")
    if holds_a_share(result):
        raise InputError(
            "This fit shared its pairs between hosts, and holds only this host's. godambe and "
            "bootstrap take it on every host, with devices=jax.devices(). For all else, fit again "
            "from result.model on one host."
        )


def holds_a_share(result: FitResult) -> bool:
    """Whether it was made on several hosts, and has only this one's pairs."""
    return result.pairs is not None and result.n_pairs != len(result.pairs)


def own_pairs(result: FitResult, devices: Devices) -> Pairs | None:
    """This host's share of a fit's pairs."""
    if devices.n_hosts == 1 or not isinstance(result, FitResult):
        check_result(result)
        return result.pairs
    if not devices.all_agree(result.data.values, np.array(result.loglik)):
        raise InputError("The hosts have different fits: give each its result of the same one.")
    if result.pairs is None or devices.sum_over_hosts(len(result.pairs)) == result.n_pairs:
        return result.pairs
    check_result(result)
    return result.pairs[devices.rank :: devices.n_hosts]


def problem_like(
    result: FitResult, model: Model, data: Data, pairs: Pairs | None, devices: Devices
) -> Problem:
    """The problem of this fit's kind for other values, in float64."""
    settings = Settings(result.fixed, result.kind, None, np.float64, devices)
    return Problem(
        model, data, choose_pairs(None, model, data, settings) if pairs is None else pairs, settings
    )


class Estimate:
    """The free entries of a fit in working coordinates u. It needs float64 enabled.

    Covariates are centred, a positive parameter stands as its logarithm and `df` as its
    reciprocal, and the unit is a long step of the fit. So no matrix depends on the data's units,
    and none changes much from one `df` to the next.

    Args:
        result: The fit.
        thin: Whether the `problem` may hold a sample of the pairs, where they are very many.
        devices: As for `fit`.

    Attributes:
        pairs: This host's share of all the fit's pairs.
        problem, params: The centred problem, and the estimates in it.
        share: The weight of the pairs in `problem`, as a share of all.
        bounds: `"lower"` or `"upper"` for each entry that sits on a bound, else `None`.
    """

    def __init__(self, result: FitResult, thin: bool = False, devices: Any = None) -> None:
        self.devices = Devices.of(devices)
        self.pairs = own_pairs(result, self.devices)
        if result.kind == Full() and self.devices.count > 1:
            raise InputError("The full likelihood runs on one device: leave devices out.")
        if not set(result.params) - set(result.fixed):
            raise InputError("Every parameter is fixed, so that none has an error: free some.")
        self.result, data, layout = result, result.data, Layout.of(result.model, result.fixed)
        _check_size(layout)
        thin = thin and not smooths_in(layout)  # whose penalty a sample would count too often
        pairs, self.share = _thinned(result) if thin else (self.pairs, 1.0)
        self.problem = problem_like(result, result.model, data, pairs, self.devices)
        self.layout, self.params = self.problem.layout, self.problem.model.params
        self.names = tuple(self.layout.labels(data.sites.covariate_names, data.variables))
        self.bounds = self._find_bounds()

    @property
    def inside(self) -> Mask:
        return np.array([side is None for side in self.bounds])

    @property
    def has_jumps(self) -> bool:
        """Whether the likelihood is discontinuous in a free parameter."""
        return bool(jumping_names(self.problem, ()))

    def slope(self, params: Params | None = None) -> Vector:
        """dθ/du of each entry: at the estimates, or at other parameters."""
        box, value = self.problem.box, self.layout.vector(params or self.params)
        return box.stride * np.where(box.is_log, value, np.where(box.is_reciprocal, -(value**2), 1))

    def jacobians(self) -> tuple[Matrix, Matrix]:
        """dθ/du for the parameters as the user has them, with no centring, and its inverse."""
        zeros = {name: np.zeros_like(value) for name, value in self.params.items()}

        def shifting(sign: float) -> Matrix:
            units = (zeros | self.layout.unpack(unit) for unit in np.eye(self.layout.size))
            return np.transpose([self.layout.vector(self.problem.shift(u, sign)) for u in units])

        return shifting(-1.0) * self.slope(), shifting(1.0) / self.slope()[:, None]

    def information(self, params: Params | None = None) -> Matrix:
        """The outer product of the pair scores, which is never indefinite."""
        slope = self.slope(params)
        outer = self.problem.objective(params or self.params).information
        return outer * slope * slope[:, None] / self.share

    def differences(self, function: Callable[[Params], np.ndarray], params: Params) -> np.ndarray:
        """The derivatives of a function in each free entry, along a last axis, to about 1e-8.

        The differences are of second order, and lead away from the nearer bound. A step is small
        beside the error that one observation would leave, which can be far below a long step.
        """
        box, vector, slope = self.problem.box, self.layout.vector(params), self.slope(params)
        at, each = box.encode(params), self.information().diagonal() / self.problem.objective.weight
        steps = 1e-4 * slope * np.where(at - box.lower < box.upper - at, 1, -1) / np.sqrt(1 + each)
        here, columns = function(params), []
        for step, move in zip(steps, np.diag(steps), strict=True):
            near, far = (function(params | self.layout.unpack(vector + k * move)) for k in (1, 2))
            columns.append((4 * near - far - 3 * here) / (2 * step))
        return np.stack(columns, axis=-1)

    def pairwise(self, data: Data, pairs: Pairs) -> Any:
        """The likelihood of other centred data or other pairs, by the kernel of the fit."""
        conditional = self.result.kind == Conditional()
        return pair_objective(
            self.problem.model, self.layout, data, pairs, conditional, devices=self.devices
        )

    def _find_bounds(self) -> list[str | None]:
        box, values = self.problem.box, self.layout.vector(self.params)
        at = box.encode(self.params)
        room = np.minimum(at - box.lower, box.upper - at) / box.stride
        is_low = (at - box.lower < box.upper - at) != box.is_reciprocal
        on_bound = box.is_reciprocal & (values > _AS_INFINITE)
        for name in self.result.on_bound.keys() & self.layout.slices.keys():
            where = self.layout.slices[name]
            on_bound[where] |= room[where] <= max(room[where].min(), 1e-9)
        return [
            ("lower" if low else "upper") if on else None
            for low, on in zip(is_low, on_bound, strict=True)
        ]


def _check_size(layout: Layout) -> None:
    if networks_in(layout):
        raise InputError(
            f"The weights of {' and '.join(networks_in(layout))} were stopped early, at no "
            "maximum, and have no errors: fit again from result.model with them fixed, for the "
            "errors of the rest."
        )
    if layout.size > MOST_DENSE:
        raise InputError(
            f"Errors take up to {MOST_DENSE} free numbers, but this fit has {layout.size:,}: use "
            "fewer knots, or judge the fit by cross_validate."
        )


def _thinned(result: FitResult) -> tuple[Pairs | None, float]:
    """A random sample of the pairs, the same each time, and its share of the weight."""
    pairs, count = result.pairs, max(_ENOUGH_ROWS // result.data.n_replicates, 10_000)
    if pairs is None or len(pairs) <= 2 * count:
        return pairs, 1.0
    some = pairs[np.sort(np.random.default_rng(0).integers(len(pairs), size=count))]
    return some, float(some.weight.sum() / pairs.weight.sum())
