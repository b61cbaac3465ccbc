"""Cross-validation: scores of a fit at sites that are held out in turn."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError, InputWarning, warn
from jaxsk._core.layout import Layout
from jaxsk._core.modules import evolve
from jaxsk._core.progress import Progress
from jaxsk.diagnostics.folds import make_folds
from jaxsk.diagnostics.scores import Tally
from jaxsk.fitting import FitResult, fit
from jaxsk.fitting.surfaces.free import networks_in
from jaxsk.pairs import Pairs
from jaxsk.prediction.methods import DEFAULT_METHOD
from jaxsk.prediction.predict import predict, predict_drop_one

Mask = Bool[np.ndarray, " sites"]


def cross_validate(
    result: FitResult,
    folds: Any = "loo",
    key: PRNGKeyArray | None = None,
    *,
    holdout: float | None = None,
    repeats: int = 1,
    blocks: float | None = None,
    refit: bool = False,
    method: str = DEFAULT_METHOD,
    neighbors: int | str | None = None,
    particles: int | None = None,
    thresholds: Any = None,
    quantiles: Any = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Predicts held-out observations from the rest, and scores those predictions.

    A site is held out with all its values.

    Args:
        result: From `fit`, or from `as_result` for a model that was fitted elsewhere.
        folds: `"loo"`, or the number of sites, drops one site at a time, in closed form. A smaller
            number makes that many random folds. An array gives each site's fold by a label, and a
            site whose label is missing is never held out.
        key: For random splits, sampled distributions, and the PIT of counts, zeros and limits.
        holdout: In place of `folds`, the share of the sites that is held out at random.
        repeats: How many random splits are made. If several, `pit` has a first axis for them.
        blocks: Holds out whole blocks of this side, in the unit of distance, in place of sites.
        refit: Whether to estimate the parameters again for each fold, with the fit's fixed names,
            its likelihood, and those of its pairs that join two training sites.
        method, neighbors, particles: As for `predict`.
        thresholds, quantiles: As for `scores`.
        progress: Whether to show a progress bar. By default a long job does, in a terminal.

    Returns:
        The dict that `scores` gives, for all held-out observations together: `rmse`, `crps`,
        `log_score`, `coverage90`, `pit` and more.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> found = sk.cross_validate(result)
        >>> found["n"], bool(found["rmse"] < data.values.std())
        (200, True)
    """
    expect(result, FitResult, "fit(model, data) or as_result(model, data)")
    data = result.data
    splits = make_folds(data.sites, folds, key, holdout, repeats, blocks)
    networks = networks_in(Layout.of(result.model, result.fixed))
    if networks:
        warn(
            f"The weights of {' and '.join(networks)} have seen most of the held-out values, and "
            "a refit starts from them, so these scores flatter the fit: for fair ones, fit a new "
            "network to part of the data, and score its predictions of the rest."
        )
    tally = Tally(data.variables, thresholds, quantiles, key, data)
    how: dict[str, Any] = dict(method=method, neighbors=neighbors, key=key, particles=particles)
    if splits.drops_one and not refit:
        law = predict_drop_one(result.model, data, progress=progress, **how).law
        pit = tally.add(law, data.values, data.censored)
        return tally.scores() | {"pit": pit}
    pit, failed = np.full((len(splits.labels), *data.cube.shape), np.nan), 0
    with Progress("Validating", progress) as bar:
        for done, (repeat, held) in enumerate(splits.masks(), 1):
            trained = _refit(result, ~held) if refit else result
            failed += refit and not trained.converged
            train, test = data.at(~held), data.at(held)
            prediction = predict(trained.model, train, test.sites, progress=False, **how)
            found = tally.add(prediction.law, test.values, test.censored)
            pit[repeat][:, held] = found.reshape(test.cube.shape)
            bar.update(done / splits.n_folds)
    if failed:
        warn(f"{failed:,} of {splits.n_folds:,} refits did not converge; they were scored too.")
    pit = pit.reshape(len(pit), *data.values.shape)
    return tally.scores() | {"pit": pit if len(pit) > 1 else pit[0]}


def _refit(result: FitResult, kept: Mask) -> FitResult:
    data = result.data.at(kept)
    pairs = None if result.pairs is None else _pairs_among(result.pairs, kept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the whole fit has given them
        try:
            return fit(result.model, data, pairs, result.fixed, result.kind, progress=False)
        except InputError as error:
            raise InputError(f"A fold cannot be refitted: hold out fewer sites. {error}") from None


def _pairs_among(pairs: Pairs, kept: Mask) -> Pairs:
    pairs, position = pairs[kept[pairs.i] & kept[pairs.j]], np.cumsum(kept, dtype=np.int32) - 1
    return evolve(pairs, i=position[pairs.i], j=position[pairs.j], n_sites=int(kept.sum()))
