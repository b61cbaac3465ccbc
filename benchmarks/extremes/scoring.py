"""Fits a training set, and scores its prediction of a test set."""

import time

import numpy as np

import jaxsk as sk

CHANCES = [0.9, 0.95, 0.98, 0.99, 0.995]


def chain_options(parser):
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--max-draws", type=int, default=10_000, help="if not converged before")
    parser.add_argument("--warmup", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--keep", type=int, default=200, help="states for prediction")
    parser.add_argument("--start", default="quick", help="or pairwise")


def fit_and_score(args, model, training, test, levels, key, **options):
    """Brier scores at these levels and quantile scores at `CHANCES`, with the chains' checks."""
    began = time.process_time()
    names = "draws", "max_draws", "warmup", "chains", "keep", "start"
    options |= {name: getattr(args, name) for name in names}
    posterior = sk.fit_extremes(model, training, key=key, **options)
    # As `sk.scores` has them, without the time that its other scores take.
    prediction, seen = posterior.predict(test.sites), ~np.isnan(test.values)
    z, u, p = test.values[seen], np.c_[levels], np.c_[CHANCES]
    chance, q = prediction.exceedance(list(levels))[:, seen], prediction.quantile(CHANCES)[:, seen]
    return {
        "brier": np.mean((chance - (z > u)) ** 2, axis=1).tolist(),
        "quantile_score": np.mean(((z < q) - p) * (q - z), axis=1).tolist(),
        "n": len(z),
        "means": dict(zip(posterior.names, posterior.entries.mean(axis=(0, 1)), strict=True)),
        "r_hat": posterior.r_hat,
        "ess": posterior.ess,
        "length": f"{args.chains} × ({args.warmup} + {posterior.entries.shape[1]})",
        "seconds": time.process_time() - began,
    }
