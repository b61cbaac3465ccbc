"""From data to a model that is ready to map them."""

import warnings
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxsk._core.arguments import counted, expect
from jaxsk._core.errors import InputError, InputWarning, warn
from jaxsk._core.progress import Progress
from jaxsk.data import Data
from jaxsk.data.kinds import Kind
from jaxsk.diagnostics.interval_scores import strictest_limits
from jaxsk.diagnostics.scores import scores
from jaxsk.fitting import FitResult
from jaxsk.latent.observations import has_intervals
from jaxsk.prediction import Prediction
from jaxsk.prediction.mixture import half_mean_difference, mixed
from jaxsk.prediction.predict import has_counts
from jaxsk.selection.calibration import Calibration, LatentInnovations
from jaxsk.selection.candidates import Candidates, Choice, build, read_kind
from jaxsk.selection.gaps import all_data_do_better
from jaxsk.selection.result import AutoResult, Row
from jaxsk.selection.sample import sample_of
from jaxsk.selection.search import Search, Trial, drop_one, fit_jointly
from jaxsk.simulation.keys import generator_or_default

_FEWEST = 8  # observations
_SAMPLE, _INTERVAL_SAMPLE = 2000, 1000  # sites on which the candidates are tried


def auto(
    data: Data, *, key: Any = None, kind: str | None = None, progress: bool | None = None
) -> AutoResult:
    """Chooses a model for a map of these data, and tells how well it predicts.

    It reads what kind of values they are, and fits the margins, trends and correlations that suit
    by the Vecchia likelihood. Each site is then predicted from the others. A more complex model is
    kept only if its CRPS is better beyond the noise, and up to three are averaged if that helps.
    Predictions allow for the uncertainty of the parameters.

    Args:
        data: The observations of one variable. Any covariates are used if they help.
        key: A JAX random key, for the sample on which large data are tried, and for the scores of
            counts, zeros and limits. Without one, every call uses the same random numbers.
        kind: `"real"`, `"positive"`, `"shares"`, `"zeros"`, `"counts"` or `"presence"`, where the
            values would mislead, as temperatures do that happen to be positive.
        progress: Whether to show a progress bar. By default a long job does, in a terminal.

    Returns:
        The choice, with `predict`, `summary`, the `table` of candidates and the best `result`.

    Example:
        >>> data = sk.Data(np.sin(np.arange(15.0)), sk.Sites(x=np.arange(15.0)))
        >>> sk.auto(data).kind
        'real'
    """
    _check(data)
    rng = generator_or_default(key)
    found = read_kind(data, kind)
    is_costly = data.censored is not None or found in (Kind.ZEROS, Kind.COUNTS, Kind.PRESENCE)
    sample = sample_of(data, _INTERVAL_SAMPLE if is_costly else _SAMPLE, rng)
    with Progress("Choosing a model", progress) as bar:
        search = Search(Candidates(data, found), sample, bar)
        best = search.run()
        bar.update(0.9, "finishing")
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            if sample is data:
                members = search.average(best)
                results = [each.result for each in members]
            else:
                finalists = [best] if is_costly else search.finalists(best)
                best, whole = _best_on_all(finalists, data)
                members, results = [best], [whole]
            calibrations, parts = zip(
                *(_calibrated(each.result, key) for each in members), strict=True
            )
            if all_data_do_better(results[0], rng):
                calibrations = (calibrations[0]._replace(uses_all_data=True),)
            held_out = mixed(parts, [1.0] * len(parts), has_counts(best.result.model))
            validation = scores(held_out, best.result.data, key=key)
        bar.update(1.0)
    validation["skill"] = 1 - validation["crps"] / _crps_without_a_map(sample)
    result = AutoResult(
        data=data,
        kind=found.name.lower(),
        results=tuple(results),
        calibrations=tuple(tuple(each) for each in calibrations),
        rows=tuple(tuple(row) for row in _rows(search, members)),
        scores=validation,
    )
    for doubt in result.doubts:
        warn(doubt)
    return result


def _check(data: Data) -> None:
    expect(data, Data, "read_csv(…) or Data(values, sites)")
    if data.n_variables > 1:
        raise InputError(
            f"auto maps one variable, but the data have {data.n_variables}: give one at a time, or "
            "fit a MultivariateGaussian."
        )
    if data.n_observed < _FEWEST:
        raise InputError(
            f"The data have {counted(data.n_observed, 'value')}, and it takes {_FEWEST} to choose "
            "a model: give more, or predict with a model whose parameters you set."
        )


def _calibrated(result: FitResult, key: Any) -> tuple[Calibration, Prediction]:
    """Its calibration, and with that each site's prediction from the others.

    Intervals have no innovations. The spread of their held-out ranks sets one factor instead.
    """
    innovations = LatentInnovations(result)
    calibration = Calibration.of(result, innovations)
    held_out = drop_one(result, calibration, innovations)
    for _ in range(3 if has_intervals(result.model, result.data) else 0):
        pit = scores(held_out, result.data, key=key)["pit"]
        ranks = ndtri(pit[~np.isnan(pit)]).clip(-4, 4)
        spread = float(np.sqrt(np.mean(ranks**2)))
        if spread < 1 + 2 / np.sqrt(2 * len(ranks)):
            break
        calibration = calibration._replace(inflation=calibration.inflation * spread)
        held_out = drop_one(result, calibration, innovations)
    return calibration, held_out


def _best_on_all(finalists: list[Trial], data: Data) -> tuple[Trial, FitResult]:
    """Each is fitted to all the data, from its estimates on the sample, and the best BIC wins."""
    fits = [
        (each, fit_jointly(each.result.model, *build(each.choice, data)[1:])) for each in finalists
    ]
    return max(fits, key=lambda fit: 2 * fit[1].loglik - fit[0].size * np.log(data.n_observed))


def _crps_without_a_map(data: Data) -> float:
    """That of the values' own histogram, with counts taken in proportion to their exposure."""
    seen = ~np.isnan(data.cube[..., 0])
    exposure = np.broadcast_to(
        1.0 if data.sites.exposure is None else data.sites.exposure, seen.shape
    )[seen]
    rates = (
        np.clip(data.cube[..., 0][seen], *strictest_limits(data) or (-np.inf, np.inf)) / exposure
    )
    atoms = np.quantile(rates, (np.arange(200) + 0.5) / 200, method="inverted_cdf")
    crps = np.abs(atoms[:, None] - rates).mean(axis=0) - half_mean_difference(
        atoms, np.full(200, 1 / 200)
    )
    return float(np.mean(crps * exposure) * (1 + 2 / len(rates))) or np.inf


def _rows(search: Search, members: list[Trial]) -> list[Row]:
    """The members first, and then the other candidates by their CRPS."""
    weights = {each.choice: 1 / len(members) for each in members}

    def row(choice: Choice, *figures: Any) -> Row:
        return Row(choice.margin, choice.trend, choice.dependence, *figures)

    others = sorted(search.trials.values(), key=lambda trial: trial.crps.mean())
    rows = []
    for trial in [*members, *(each for each in others if each.choice not in weights)]:
        gaps = trial.crps - members[0].crps
        error = float(gaps.std() / np.sqrt(len(gaps)))
        figures = trial.size, trial.result.loglik, float(trial.crps.mean()), error
        remark = "" if trial.result.converged else "The fit did not converge."
        rows.append(row(trial.choice, *figures, weights.get(trial.choice, 0.0), remark))
    for choice, refusal in search.refusals.items():
        rows.append(row(choice, 0, np.nan, np.nan, np.nan, 0.0, str(refusal)))
    return rows
