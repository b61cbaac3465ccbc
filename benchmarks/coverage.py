"""How often the 95% intervals of `godambe` hold the truth.

600 uniform sites in the unit square, an exponential correlation of lengthscale 0.04, no nugget and
`Nearest(4)`. Every other parameter is estimated, from the family's default start. No data set is
left out, whatever its fit reports. Finished trials are kept, so that a second run goes on. The
case `few-ranges` has 500 sites and a lengthscale of 0.15.
"""

import functools

import numpy as np

import jaxsk as sk
from benchmarks import trials

LATENT = sk.Exponential(0.04)
# The true model, the number of data sets, and the draws for each. Two-piece draws are refits.
CASES = {
    "student-t": (sk.StudentT(LATENT, beta=[0.5], df=5.0), 400, 200),
    "skew-gaussian": (sk.SkewGaussian(LATENT, beta=[0.5], skew=2.0), 400, 200),
    "tukey-h": (sk.TukeyH(LATENT, beta=[0.5], tail=0.15), 400, 200),
    "few-ranges": (sk.StudentT(sk.Exponential(0.15), df=5.0), 200, 200),
    "two-piece-gaussian": (sk.TwoPieceGaussian(LATENT, skew=0.5), 200, 10),
}


def trial(model, sites, draws, data_key, draw_key):
    data = sk.simulate(model, sites, key=data_key)
    result = sk.fit(type(model)(sk.Exponential()), data, sk.Nearest(4), fixed="nugget")
    found = sk.godambe(result, key=draw_key, draws=draws)
    return {
        name: np.ravel([result.params[name], found.std_errors[name], *ends]).tolist()
        for name, ends in found.intervals().items()
    }


def report(case, model, done):
    print(f"\n{case}, {len(done)} data sets")
    print("parameter     truth  median  spread  median error  too low  too high  covered")
    for name in done[0] if done else ():
        estimate, error, lower, upper = np.transpose([each[name] for each in done])
        truth = model.params[name].item()
        spread = np.ptp(np.quantile(estimate, [0.1587, 0.8413])) / 2
        low, high = np.mean(upper < truth), np.mean(lower > truth)
        print(
            f"{name:12} {truth:6.3g} {np.median(estimate):7.3f} {spread:7.3g} "
            f"{np.median(error):13.3g} {low:8.1%} {high:9.1%} {1 - low - high:8.1%}"
        )


if __name__ == "__main__":
    args = trials.arguments(__doc__, CASES)
    for case in args.cases:
        model, count, draws = CASES[case]
        sites = trials.unit_square(
            500 if case == "few-ranges" else 600, covariate=model.beta is not None
        )
        one = functools.partial(trial, model, sites, draws)
        report(case, model, trials.run(args, f"coverage-{case}", one, count))
