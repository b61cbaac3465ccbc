"""Two-fold cross-validation on the US ozone of July 2005, against a Gaussian model.

Each half of 400 sites predicts the other, with CMAQ's ozone as covariate (Morris, Reich, Thibaud
and Cooley, 2017). A case is `gaussian`, `max-stable`, or knots and threshold as in `5-75`, or that
with the AR(1) as in `5-75-ar`. Chains are saved as they go, and the same command continues them. A
case gets a row only once both its fits have converged.

    python -m benchmarks.extremes.ozone [CASE …] [--seconds …] [--folder …]
"""

import dataclasses
import functools
import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxsk as sk
from benchmarks import trials
from benchmarks.common import DATA, table
from benchmarks.extremes.scoring import CHANCES

WARMUP, FIRST_DRAWS, MORE_DRAWS = 200, 200, 50  # of each of two chains
BATCHES = 10  # of consecutive states, for the Monte Carlo error


@dataclasses.dataclass
class Fold:
    """One half of the sites, which is to predict whether the other exceeds these levels."""

    number: int
    training: sk.Data
    test: sk.Data
    region: list
    levels: list


def read():
    frame = pd.read_csv(DATA / "ozone_us_july2005.csv")
    columns = {"value": "ozone", "x": "x_km", "y": "y_km", "covariates": ["cmaq_std"]}
    halves = [sk.Data.from_frame(f, **columns, replicate="day") for _, f in frame.groupby("fold")]
    region = [(frame[axis].min(), frame[axis].max()) for axis in ("x_km", "y_km")]
    levels = frame["ozone"].quantile(CHANCES).tolist()
    return [Fold(k, halves[k], halves[1 - k], region, levels) for k in (0, 1)]


def sampled(args, case, fold, knots=None, **options):
    """The case's chances and checks, or `None` if its chains have not converged by the deadline."""
    path = args.folder / f"ozone-{case}-{fold.number}.jaxsk"
    posterior = sk.load(path) if path.exists() else None
    while (posterior is None or posterior.faults()) and time.process_time() < args.deadline:
        if posterior is None:
            model = sk.Gaussian(sk.Matern())
            if knots:
                model = sk.PartitionedSkewT(sk.Matern(), knots=knots, region=fold.region)
            lengths = {"warmup": WARMUP, "draws": FIRST_DRAWS, "start": "quick"}
            key = jax.random.key(fold.number)
            posterior = sk.fit_extremes(model, fold.training, key=key, **lengths, **options)
        else:
            posterior = posterior.extend(MORE_DRAWS)
        sk.save(posterior, path)
    if posterior is None:
        return None
    draws = posterior.entries.shape[1]
    r_hat, ess = max(posterior.r_hat.values()), min(posterior.ess.values())
    print(f"{case}, half {fold.number}: {draws} draws a chain, R-hat {r_hat:.3f}, ESS {ess:.0f}")
    if posterior.faults():
        return None

    def chances(rows):
        states = posterior.states._make(part[rows] for part in posterior.states)
        prediction = dataclasses.replace(posterior, states=states).predict(fold.test.sites)
        return prediction.exceedance(fold.levels)

    batches = np.array_split(np.arange(len(posterior.states.rows)), BATCHES)
    return {"chances": np.array(list(map(chances, batches))), "r_hat": r_hat, "ess": ess}


def max_stable(args, case, fold):
    """A Brown–Resnick field of all the values, with `loc` linear in CMAQ's ozone."""
    path = args.folder / f"ozone-{case}-{fold.number}.npy"
    if not path.exists():
        model = sk.BrownResnick(sk.PoweredExponential(), loc=sk.Linear("cmaq_std"))
        result = sk.fit(model, fold.training)
        print(result)
        np.save(path, result.predict(fold.test.sites).exceedance(fold.levels))
    return {"chances": np.stack([np.load(path)] * 2), "r_hat": np.nan, "ess": np.nan}


# A case is a function of (args, case, fold). It gives `chances`, shaped (batches, levels, days,
# sites), with the largest `r_hat` and the least `ess`. One with no Monte Carlo error repeats them.
CASES = {"gaussian": sampled, "max-stable": max_stable} | {
    f"{knots}-{threshold}{suffix}": functools.partial(
        sampled, knots=knots, threshold=threshold, autoregressive=bool(suffix)
    )
    for suffix in ("", "-ar")
    for knots in (1, 5, 10)
    for threshold in (50, 75)
}


def brier(folds, found):
    """The score at each level over both halves, and its jackknife variance over the batches."""
    count = sum(fold.test.n_observed for fold in folds)
    total, variance = 0, 0
    for fold, each in zip(folds, found, strict=True):
        seen = ~np.isnan(fold.test.values)
        events, chances = fold.test.values[seen] > np.c_[fold.levels], each["chances"][..., seen]
        total += np.sum((chances.mean(axis=0) - events) ** 2, axis=-1)
        without = (chances.sum(axis=0) - chances) / (len(chances) - 1)
        variance += (len(chances) - 1) * np.sum((without - events) ** 2, axis=-1).var(axis=0)
    return total / count, variance / count**2


def rows(folds, found):
    base, base_variance = brier(folds, found["gaussian"])
    for case, both in found.items():
        score, variance = brier(folds, both)
        if case == "gaussian":
            cells = map("{:.6f} ± {:.6f}".format, score, np.sqrt(variance))
        else:
            error = score / base * np.sqrt(variance / score**2 + base_variance / base**2)
            cells = map("{:.4f} ± {:.4f}".format, score / base, error)
        r_hat, ess = max(each["r_hat"] for each in both), min(each["ess"] for each in both)
        yield case, *cells, *(("", "") if np.isnan(r_hat) else (f"{r_hat:.3f}", ess))


def main():
    args = trials.arguments(__doc__.splitlines()[0], CASES)
    args.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sk.InputWarning)
    folds, found = read(), {}
    cases = dict.fromkeys(["gaussian", *args.cases])
    for case in cases:
        both = [CASES[case](args, case, fold) for fold in folds]
        if all(both):
            found[case] = both
    if "gaussian" in found:
        print("\nBrier scores: the Gaussian model's, and the others' over it")
        levels = (f"{level:.1f} ppb" for level in folds[0].levels)
        table(["case", *levels, "largest R-hat", "least ESS"], rows(folds, found))
    if left := [case for case in cases if case not in found]:
        print("Not converged yet:", *left)


if __name__ == "__main__":
    main()
