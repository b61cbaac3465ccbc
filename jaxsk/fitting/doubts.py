"""Whether a fit can predict, and what its pairs cannot see.

Near pairs estimate a margin and a short-range dependence. A map needs more, so a fit is checked by
predicting with it: by the quick `Screen`, and where that suspects a fault, as `predict` would.
"""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from jaxsk._core.errors import InputError, InputWarning
from jaxsk._core.modules import in_units
from jaxsk.data import Data
from jaxsk.data.subsets import of_replicates, of_variable
from jaxsk.fitting.result import FitResult
from jaxsk.fitting.screen import Screen
from jaxsk.geometry.neighbors import search_tree
from jaxsk.latent.stationary_form import in_stationary_form
from jaxsk.models import Model
from jaxsk.pairs import Pairs
from jaxsk.prediction.predict import predict, predict_drop_one
from jaxsk.surfaces.evaluation import stationary

FAR_PAIRS_MAY_DO = " Far pairs, with pairs=Mixed(), may do too."
_HELD_OUT = 200  # sites, where there are over three times as many
_WORSE, _LEAST_COVERAGE = 1.25, 0.6
_UNSEEN = 20.0  # a lengthscale of so many times the longest pair
_ONE_DIRECTION = 0.05  # the mean squared sine of the pairs' angles to their main direction


class HeldOutErrors(NamedTuple):
    """Predictions of held-out values.

    Attributes:
        error: Their mean absolute error, over that of a mean of the nearest values.
        is_worse: Whether that ratio is large, beyond its noise.
        coverage: The share of the values that lie in their 90% intervals.
    """

    error: float = 0.0
    is_worse: bool = False
    coverage: float = 0.9

    @property
    def faults(self) -> list[str]:
        worse = f"its errors are {self.error:.1f} times those of a plain mean of the nearest values"
        narrow = f"its 90% intervals hold {self.coverage:.0%} of them"
        holds = {worse: self.is_worse, narrow: self.coverage < _LEAST_COVERAGE}
        return [fault for fault in holds if holds[fault]]


class Findings(NamedTuple):
    """What a fit's result says of itself.

    Attributes:
        doubts: Why its maps would be bad.
        notes: Lesser remarks.
        wants_far_pairs: Whether longer pairs might remove a doubt.
    """

    doubts: tuple[str, ...]
    notes: tuple[str, ...]
    wants_far_pairs: bool


def examine(result: FitResult, pairs: Pairs) -> Findings:
    """`pairs` are those of the fit, or those that started one by a joint likelihood."""
    data = result.data
    if result.model.is_max_stable:  # which is fitted for its margins and tails, and not to krige
        return Findings(tuple(_unseen_directions(result)), (), False)
    if data.n_replicates > 1:
        data = of_replicates(data, np.isnan(data.cube).sum(axis=(1, 2)).argmin(keepdims=True))
    typical = dataclasses.replace(result, model=stationary(result.model))
    unseen, blind = _unseen_lengths(typical), _unseen_directions(result)
    doubts, wants_far_pairs = list(blind), bool(blind)
    for k in range(data.n_variables):
        model, own = result.model.marginal(k), of_variable(data, k)
        own_pairs = pairs if data.n_variables == 1 else _pairs_of(pairs, k)
        screen = Screen(*in_stationary_form(model, own), own_pairs)
        if not screen.is_usable:
            continue
        if unseen or screen.suspects_predictions():
            faults = try_out(model, own).faults
            if faults:
                wants_far_pairs = True
                doubts.append(
                    f"This fit predicts {own.name!r} badly: at held-out sites, "
                    f"{' and '.join(faults)}. {_cure(result)}"
                )
                continue
        is_at_risk = result.pairs is not None and "loc" not in result.fixed
        if is_at_risk and result.data.n_replicates == 1 and (shift := screen.mean_shift()):
            doubts.append(
                f"The sites cluster where {own.name!r} is {'high' if shift > 0 else 'low'}, which "
                f"moves a pairwise estimate of loc by about {abs(shift):.1f} standard deviations, "
                f"and with it the map between the clusters: {_joint(result.model)}."
            )
    return Findings(tuple(doubts), tuple(unseen), wants_far_pairs and result.pairs is not None)


def try_out(model: Model, data: Data) -> HeldOutErrors:
    """Predicts some values of one replicate and variable from the others, by the defaults."""
    data = data.at(~np.isnan(data.values).ravel())
    count = len(data.sites)
    held = np.arange(count)
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            if count <= 3 * _HELD_OUT:
                law = predict_drop_one(model, data, progress=False).law
            else:
                held = np.sort(np.random.default_rng(0).choice(count, _HELD_OUT, replace=False))
                rest = data.at(np.delete(np.arange(count), held))
                law = predict(model, rest, data.sites[held], progress=False).law
    except InputError:  # the family has no predictor, or `predict` will say what is wrong
        return HeldOutErrors()
    z, is_exact = data.values.ravel()[held], np.ones(len(held), bool)
    if data.censored is not None:
        is_exact = data.censored.ravel()[held] == 0
    low, high = (law.quantile(np.array(p)).ravel() for p in (0.05, 0.95))
    ours, plain = np.abs(law.mean.ravel() - z), _errors_of_neighbors(model, data, held)
    gain = (ours - plain)[is_exact]
    if len(gain) < 15 or not plain[is_exact].any():
        return HeldOutErrors()
    ratio = float(ours[is_exact].mean() / plain[is_exact].mean())
    is_clear = np.mean(gain > 0) > 0.8 or gain.mean() > 3 * gain.std() / np.sqrt(len(gain))
    coverage = np.mean(((low <= z) & (z <= high)) | np.isclose(ours, 0) | ~is_exact)
    return HeldOutErrors(ratio, bool(ratio > _WORSE and is_clear), float(coverage))


def _errors_of_neighbors(model: Model, data: Data, held: np.ndarray) -> np.ndarray:
    """Those of the mean of the 2, 4 or 8 nearest values, whichever is best."""
    rule, sites = model.location_rule, data.sites
    exposure = rule.exposure(sites).ravel()
    z = data.values.ravel() / exposure - (0.0 if model.has_margin else rule.trend(sites).ravel())
    points = stationary(model).latent.search_points(sites.points, sites.space)
    near = search_tree(points).query(points[held], 9)[1]
    others = np.argsort(near == held[:, None], axis=1, kind="stable")[:, :8]
    values = z[np.take_along_axis(near, others, axis=1)]
    errors = [np.abs(values[:, :k].mean(axis=1) - z[held]) * exposure[held] for k in (2, 4, 8)]
    return min(errors, key=np.sum)


def _pairs_of(pairs: Pairs, variable: int) -> Pairs:
    first, second = pairs.components or (0, 0)
    return pairs[(first == variable) & (second == variable)]


def _unseen_lengths(result: FitResult) -> list[str]:
    if result.pairs is None or not len(result.pairs):
        return []
    longest, lengths = result.pairs.distance.max(), in_units(result.model.latent, "distance")
    names = [n for n, x in lengths.items() if n not in result.fixed and x.max() > _UNSEEN * longest]
    if not names or np.ptp(result.data.sites.positions, axis=0).max() < 2 * longest:
        return []
    return [
        f"The pairs reach {longest:.3g} {result.data.sites.unit}, which is too short to see "
        f"{' or '.join(names)}: add longer ones with pairs=Mixed(), or --far 5."
    ]


def _unseen_directions(result: FitResult) -> list[str]:
    pairs, sites = result.pairs, result.data.sites
    names = [n for n in result.params if n.startswith(("angle", "ratio")) and n not in result.fixed]
    if pairs is None or not result.model.latent.needs_direction or not names:
        return []
    some = slice(None, None, 1 + len(pairs) // 5000)
    offsets = sites.points[pairs.i[some], :2] - sites.points[pairs.j[some], :2]
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
    directions = (offsets / np.where(lengths > 0, lengths, 1.0))[lengths[:, 0] > 0]
    if not len(directions):
        return []
    if np.linalg.eigvalsh(directions.T @ directions / len(directions))[0] > _ONE_DIRECTION:
        return []
    return [
        "Nearly all the pairs lie in one direction, as along survey lines, and cannot see "
        f"{' or '.join(names)}: add pairs across the lines with pairs=Mixed(), or --far 5."
    ]


def _cure(result: FitResult) -> str:
    if result.pairs is None:
        return "Free more of its parameters, try another model, or let sk.auto choose."
    return f"To mend it, {_joint(result.model)}.{FAR_PAIRS_MAY_DO}"


def _joint(model: Model) -> str:
    if model.is_gaussian or model.transforms_gaussian:
        return "use likelihood='vecchia', or let sk.auto choose"
    return "use likelihood='vecchia' with a family such as TukeyGH, or let sk.auto choose"
