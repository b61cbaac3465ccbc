"""The land temperatures of Heaton et al. (2019), with every choice made on the training cells.

python -m benchmarks.modis validate   fits each candidate, and scores it in gaps of the training set
python -m benchmarks.modis test       scores the candidate with the least RMSE there on the test set

The gaps are the training set's own cloud mask, mirrored in three ways. Fits are kept in a folder.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsk as sk
from benchmarks.common import DATA, clocked, has_data, table

FILE = "modis_lst_heaton.csv.gz"
FIT_NEIGHBORS, TARGETS = sk.Nearest(20), 1500  # targets in each mirrored mask
SMOOTH, ROUGH = sk.Anisotropic(sk.Matern(smoothness=1.5)), sk.Anisotropic(sk.Exponential())
THREE = sk.Nested(SMOOTH, ROUGH, sk.Exponential())
CANDIDATES = {
    "exponential": sk.Gaussian(sk.Exponential()),
    "two scales": sk.Gaussian(sk.Nested(SMOOTH, ROUGH)),
    "three scales": sk.Gaussian(THREE),
}
NEIGHBORS = {"nearest 120": 120, "spread 120": sk.Spread(120), "all": "all"}


def cells(split):
    """With a linear trend in the coordinates."""
    frame = pd.read_csv(DATA / FILE).query("split == @split")
    return sk.Data.from_frame(frame, value="temp", x="lon", y="lat", covariates=["lon", "lat"])


def mirrored_gaps(train):
    """For each mirror image of the mask, the cells that it leaves and a sample that it hides."""
    i, j = (np.unique(axis, return_inverse=True)[1] for axis in train.sites.points.T)
    clouded, rng = np.ones((i.max() + 1, j.max() + 1), bool), np.random.default_rng(0)
    clouded[i, j] = False
    for axes in (0,), (1,), (0, 1):
        hidden = np.flip(clouded, axes)[i, j]
        yield train.at(~hidden), train.at(rng.choice(np.flatnonzero(hidden), TARGETS, False))


def score(model, known, held, neighbors):
    prediction = sk.predict(model, known, held.sites, neighbors=NEIGHBORS[neighbors])
    scores = sk.scores(prediction, held)
    return [float(scores[name]) for name in ("rmse", "mae", "crps", "coverage95")]


def validate(name, folder):
    """One row for each choice of neighbours. The scores are means over the three masks."""
    if not (record := folder / f"{name}.json").exists():
        model, train = CANDIDATES[name], cells("train")
        fixed = [n for n in model.params if "smoothness" in n]
        result, times = clocked(sk.fit, model, train, FIT_NEIGHBORS, fixed, "vecchia")
        print(result, times, sep="\n", flush=True)
        sk.save(result, folder / f"{name}.jaxsk")
        rows = []
        for rule in NEIGHBORS:
            each = [score(result.model, *gap, rule) for gap in mirrored_gaps(train)]
            rows.append([name, rule, result.loglik, *np.mean(each, axis=0)])
        record.write_text(json.dumps(rows))
    return json.loads(record.read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["validate", "test"])
    parser.add_argument("--folder", type=Path, default=Path("build/modis"))
    args, scores = parser.parse_args(), ["RMSE", "MAE", "CRPS", "95% coverage"]
    if has_data(FILE):
        args.folder.mkdir(parents=True, exist_ok=True)
        rows = [row for name in CANDIDATES for row in validate(name, args.folder)]
        table(["candidate", "neighbours", "log likelihood", *scores], rows)
        if args.stage == "test":
            name, rule, *_ = min(rows, key=lambda row: row[3])
            result, test = (
                sk.load(args.folder / f"{name}.jaxsk"),
                cells("test"),
            )
            found, times = clocked(score, result.model, result.data, test, rule)
            print(name, rule, dict(zip(scores, np.round(found, 3).tolist(), strict=True)), times)
