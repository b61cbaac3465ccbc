"""One table of information criteria over several fits of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsk._core.errors import InputError, warn
from jaxsk.data import Data
from jaxsk.fitting.fit import WIDENED, fit
from jaxsk.fitting.result import FitResult
from jaxsk.geometry.neighbors import first_equal
from jaxsk.latent.observations import has_intervals, interval_mask
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.pairs import Nearest, Pairs
from jaxsk.uncertainty.estimate import check_result
from jaxsk.uncertainty.godambe import DEFAULT_METHOD, godambe, method_for
from jaxsk.uncertainty.result import Uncertainty


def compare(
    results: Mapping[str, FitResult | Uncertainty],
    *,
    key: Any = None,
    draws: int = 200,
    method: str = DEFAULT_METHOD,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Ranks fits of the same data and pairs, best first, by an information criterion.

    That is PLIC, the pairwise likelihood information criterion: −2·loglik + 2·tr(JH⁻¹), with H and
    J as in `godambe`. It is the composite likelihood's form of AIC, and BLIC that of BIC.

    Args:
        results: The fits by name. An `Uncertainty` in place of a fit is used as it is.
        key, draws, method, progress: As for `godambe`. Every model gets the same key.

    Returns:
        A frame indexed by name, with `loglik`, `n_parameters`, `effective_parameters`, `plic`,
        `delta_plic` (above the best), `blic` and `converged`.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> rival = sk.fit(sk.Gaussian(sk.Exponential(), loc=5.0), data, fixed=["loc"])
        >>> sk.compare({"free": result, "mean of 5": rival}, key=jax.random.key(1)).index.tolist()
        ['free', 'mean of 5']
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError('compare takes fits by name, as in compare({"t": result, …}, key=key).')
    fits = {
        n: each.result if isinstance(each, Uncertainty) else each for n, each in results.items()
    }
    given, fits = fits, on_same_pairs(fits)
    check_comparable(fits)
    rows, method = [], method_for(method, fits.values())
    for name, each in results.items():
        result = fits[name]
        each = each if result is given[name] else result
        if not result.converged:
            warn(f"The fit {name!r} did not converge, so that it may rank too low.")
        if isinstance(each, FitResult) and set(result.params) - set(result.fixed):
            each = godambe(result, key=key, draws=draws, method=method, progress=progress)
        if isinstance(each, Uncertainty):
            figures = len(each.names), each.effective_parameters, each.plic, each.blic
        else:
            figures = 0, 0.0, -2 * result.loglik, -2 * result.loglik
        rows.append((result.loglik, *figures, result.converged))
    columns = ["loglik", "n_parameters", "effective_parameters", "plic", "blic", "converged"]
    table = pd.DataFrame(rows, pd.Index(list(results), name="model"), columns)
    table.insert(4, "delta_plic", table["plic"] - table["plic"].min())
    return table.sort_values("plic", kind="stable")


def on_same_pairs(results: Mapping[str, FitResult]) -> dict[str, FitResult]:
    """Where a fit took far pairs by itself, those that kept the default are made again on them."""
    for result in results.values():
        check_result(result)
    same = dict(results)
    widened = next((each for each in results.values() if WIDENED in each.notes), None)
    for name, result in results.items():
        if widened is None or result.pairs is None or not _same_data(result.data, widened.data):
            continue
        if WIDENED not in result.notes and _same_pairs(
            result.pairs, Nearest(10).select(result.data)
        ):
            warn(f"The fit {name!r} is made again with Mixed() pairs, which another needed.")
            same[name] = fit(result.model, result.data, widened.pairs, result.fixed, result.kind)
    return same


def check_comparable(results: Mapping[str, FitResult]) -> None:
    """Refuses fits whose log likelihoods are not sums of the same terms. Covariates may differ."""
    for result in results.values():
        check_result(result)
    (first, one), *others = results.items()
    for name, other in others:
        if not _same_data(one.data, other.data):
            fault = "data: fit both to the same values at the same sites"
        elif not np.array_equal(*map(_intervals, (one, other))):
            fault = (
                "kinds of term, since one gives a chance to counts, zeros or limits where the "
                "other gives a density: compare the CRPS of cross_validate instead"
            )
        elif one.likelihood != other.likelihood:
            fault = f"likelihoods, {one.likelihood} and {other.likelihood}: use one kind for both"
        elif one.neighbors != other.neighbors:
            fault = "numbers of neighbours: fit both with the same rule"
        elif one.neighbors and _merged(one) != _merged(other):
            fault = "duplicate rows merged: drop those rows, or fix the nugget at 0 in neither"
        elif one.pairs is not None and other.pairs and not _same_pairs(one.pairs, other.pairs):
            fault = "pairs or weights: fit both with the same rule"
        else:
            continue
        raise InputError(f"The fits {first!r} and {name!r} have different {fault}.")
    if one.neighbors and any(result.model.latent.needs_lag for result in results.values()):
        warn(
            "With direction or time, each Vecchia fit has its own neighbours, which alone can move "
            "its log likelihood by tens: settle a close call by pairwise fits or cross_validate."
        )


def _merged(result: FitResult) -> int:
    if first_equal(result.data.sites.positions) is None:
        return 0
    return VecchiaTerms.of(result.model, result.data, 1, result.fixed).n_merged


def _intervals(result: FitResult) -> Any:
    """Which observations enter the fit by their chance, if any do."""
    return has_intervals(result.model, result.data) and interval_mask(result.model, result.data)


def _same_data(one: Data, other: Data) -> bool:
    is_same = np.array_equal(one.cube, other.cube, equal_nan=True)
    is_same &= np.array_equal(np.asarray(one.censored).ravel(), np.asarray(other.censored).ravel())
    is_same &= np.array_equal(np.asarray(one.sites.error), np.asarray(other.sites.error))
    return is_same and np.array_equal(one.sites.points, other.sites.points)


def _same_pairs(one: Pairs, other: Pairs) -> bool:
    """In any order, and with either end first. Their distances may be by another metric."""
    return one is other or (len(one) == len(other) and np.array_equal(_sorted(one), _sorted(other)))


def _sorted(pairs: Pairs) -> np.ndarray:
    sides: Any = zip((pairs.i, pairs.j), pairs.components or (0, 0), strict=True)
    ends = np.sort([site.astype(np.int64) * 2**15 + variable for site, variable in sides], axis=0)
    table = np.vstack([pairs.weight, ends])
    return table[:, np.lexsort(table)]
