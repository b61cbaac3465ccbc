"""Geweke's (2004) joint-distribution test of the sampler of `fit_extremes`.

A run starts from an exact draw of the prior, and then takes turns: new data given the state, and
one sweep given those data, with some censored and some missing. If every move is right, each state
is still a draw of the prior. Runs are independent, so the mean of any statistic has a plain t test.
The model is written out again here, with SciPy alone.

    python -m benchmarks.extremes.geweke [CASE …] [--runs 100] [--sweeps 100]
"""

import argparse
import time

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jaxsk as sk
from jaxsk.bayes.partitioned.chain import Chain, make_state
from jaxsk.bayes.partitioned.fit import make_unknowns
from jaxsk.bayes.partitioned.plan import make_plan
from jaxsk.bayes.partitioned.state import CensoredData, sampler_params
from jaxsk.bayes.partitioned.tuning import Tuner

SITES, DAYS, THRESHOLD, TUNING = 8, 5, 1.2, 40
CASES = {
    "independent": (sk.PartitionedSkewT(sk.Matern(), knots=3, region=[(0, 2), (0, 1)]), False),
    "autoregressive": (sk.PartitionedSkewT(sk.Matern(), knots=3, region=[(0, 2), (0, 1)]), True),
    "one-knot": (sk.PartitionedSkewT(sk.Matern(), region=[(0, 2), (0, 1)]), True),
    "gaussian": (sk.Gaussian(sk.Matern()), False),
}
PERSISTENCE = ("persistence_variance", "persistence_z", "persistence_knots")
# Each prior twice. That of loc is not normal, so that its draw needs the correction.
PRIORS = {
    "loc": (dist.Laplace(0.0, 0.5), stats.laplace(0, 0.5)),
    "beta": (dist.Normal(0.25, 0.5), stats.norm(0.25, 0.5)),
    "skew": (dist.Normal(1.0, 1.0), stats.norm(1, 1)),
    "scale": (dist.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    "df": (dist.LogNormal(1.5, 0.5), stats.lognorm(0.5, scale=np.exp(1.5))),
    "nugget": (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    "lengthscale": (dist.LogNormal(-0.5, 0.5), stats.lognorm(0.5, scale=np.exp(-0.5))),
    "smoothness": (dist.Uniform(0.25, 2.0), stats.uniform(0.25, 1.75)),
    **dict.fromkeys(PERSISTENCE, (dist.Uniform(-0.5, 0.875), stats.uniform(-0.5, 1.375))),
}


class Experiment:
    """One case, on fixed sites with a covariate that varies by day. It needs float64 enabled."""

    def __init__(self, case, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        model, linked = CASES[case]
        self.points, self.x = rng.random((SITES, 2)) * [2, 1], rng.normal(size=(DAYS, SITES))
        sites = sk.Sites(x=self.points[:, 0], y=self.points[:, 1], covariates={"x": self.x})
        self.missing = rng.random((DAYS, SITES)) < 0.1
        self.data = sk.Data(rng.normal(THRESHOLD, size=(DAYS, SITES)), sites)
        unknowns, fixed = make_unknowns(model, self.data, (), linked)
        self.free = unknowns.layout(fixed).free
        self.defaults = sampler_params(unknowns.params)
        plan = make_plan(
            unknowns, fixed, self.data, THRESHOLD, {n: PRIORS[n][0] for n in self.free}
        )
        self.data = self.data.at(plan.order)
        self.points, self.x = self.points[plan.order], self.x[:, plan.order]
        # With one neighbour the approximation is poor, so that its correction matters.
        vars(plan)["neighbors"] = plan.neighbors[:, :2]
        start = {
            name: np.full_like(self.defaults[name], PRIORS[name][1].median()) for name in self.free
        }
        self.chain = Chain.starting_at(plan, self.defaults | start, rng)
        self.run(TUNING, Tuner(TUNING))  # the steps then stay as they are

    def t_values(self, runs, sweeps):
        """For each statistic, its mean over the standard error. Each should be about normal."""
        means = [self.run(sweeps) for _ in range(runs)]
        return {name: stats.ttest_1samp([m[name] for m in means], 0)[0] for name in means[0]}

    def run(self, sweeps, tuner=None):
        self.restart()
        states = []
        for _ in range(sweeps):
            self.renew_data()
            outcome = self.chain.sweep()
            if tuner:
                self.chain.tuning = tuner.update(self.chain.tuning, *outcome)
            state = self.chain.state
            states.append(jax.tree.map(np.asarray, (state.params, state.cells, state.values)))
        return self.statistics(*jax.tree.map(lambda *each: np.array(each), *states))

    def restart(self):
        params = dict(self.defaults)
        for name in self.free:
            params[name] = np.array(PRIORS[name][1].ppf(self.rng.random(params[name].shape)))
        cells, phi = self.chain.state.cells, self.persistence(params)
        scores = self.rng.normal(size=(len(cells.a), 4, DAYS))
        for t in range(1, DAYS):
            scores[..., t] = phi * scores[..., t - 1] + np.sqrt(1 - phi**2) * scores[..., t]
        shares = special.ndtr(scores)
        if "df" in params:
            a = np.sqrt(stats.chi2.ppf(shares[:, 0], params["df"]) / params["df"]) / params["scale"]
            cells = a, stats.halfnorm.ppf(shares[:, 1]), shares[:, 2:]
        else:
            cells = np.full((1, DAYS), 1 / params["scale"]), *cells[1:3]
        self.chain.state = make_state(self.chain.plan, params, self.chain.state.values, *cells)

    def renew_data(self):
        params, cells = jax.tree.map(np.asarray, (self.chain.state.params, self.chain.state.cells))
        centre, sigma = self.margin(params, cells)
        values = centre + sigma * (self.root(params) @ self.rng.normal(size=(SITES, DAYS)))
        known = np.where(self.missing, np.nan, values.T)
        self.chain.observed = CensoredData.of(known, self.data.sites, THRESHOLD)
        self.chain.state = self.chain.state._replace(values=values)

    def members(self, place):
        gaps = self.points[:, None, :, None] - place[..., None, :, :, :]
        return np.linalg.norm(gaps, axis=-2).argmin(axis=-2)

    def margin(self, params, cells):
        member = self.members(cells.place)
        sigma, u = (np.take_along_axis(each, member, -2) for each in (1 / cells.a, cells.u))
        loc, beta, skew = params["loc"], params["beta"][..., 0], params["skew"]
        return grid(loc) + grid(beta) * self.x.T + grid(skew) * sigma * u, sigma

    def root(self, params):
        s, eye = grid(params["smoothness"]), np.eye(SITES)
        h = np.linalg.norm(self.points[:, None] - self.points, axis=-1) + eye
        x = h / grid(params["lengthscale"])
        rho = 2 ** (1 - s) / special.gamma(s) * x**s * special.kv(s, x)
        return np.linalg.cholesky(np.where(eye, 1, (1 - grid(params["nugget"])) * rho))

    def persistence(self, params):
        zero = np.zeros_like(params["loc"])
        return np.stack([params.get(PERSISTENCE[k], zero) for k in (0, 1, 2, 2)], axis=-1)

    def statistics(self, params, cells, values):
        """Means that should be 0: of normal scores, of their sizes, and of products."""
        scores = {name: special.ndtri(PRIORS[name][1].cdf(params[name])) for name in self.free}
        centre, sigma = self.margin(params, cells)
        g = (values - centre) / sigma
        scores["field"] = e = np.linalg.solve(self.root(params), g)
        found = {"field × covariate": e * self.x.T, "field × neighbour": e[:, 1:] * e[:, :-1]}
        found["field × centre"] = g * np.tanh(centre - THRESHOLD)
        found["size of field × σ"] = size(g) * np.tanh(np.log(sigma))
        if "df" in params:
            df, scale = grid(params["df"]), grid(params["scale"])
            shares = stats.chi2.cdf(df * (cells.a * scale) ** 2, df), stats.halfnorm.cdf(cells.u)
            xi = special.ndtri(np.concatenate([np.stack(shares, axis=-2), cells.unit], axis=-2))
            phi = self.persistence(params)[:, None, :, None]
            fresh = (xi[..., 1:] - phi * xi[..., :-1]) / np.sqrt(1 - phi**2)
            for name, k in {"σ": 0, "z": 1, "knots": slice(2, 4)}.items():
                scores[name], scores[f"change in {name}"] = xi[:, :, k], fresh[:, :, k]
                found[f"{name} × change"] = xi[:, :, k, :-1] * fresh[:, :, k]
        for name, score in scores.items():
            found[name], found[f"size of {name}"] = score, size(score)
        return {name: each.mean() for name, each in found.items()}


def size(score):
    """The rank of |score|, less ½. A square is so skewed that its t test would reject too often."""
    return 2 * special.ndtr(np.abs(score)) - 1.5


def grid(value):
    return value[..., None, None]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--sweeps", type=int, default=100, help="in each run")
    args = parser.parse_args()
    for case in args.cases:
        with jax.enable_x64():
            t = Experiment(case, seed=1).t_values(args.runs, args.sweeps)
        worst = sorted(t, key=lambda name: -abs(t[name]))[:3]
        print(
            f"{case}: {args.runs} runs of {args.sweeps} sweeps, {len(t)} statistics, root mean "
            f"square t {np.sqrt(np.mean(np.square(list(t.values())))):.2f}; largest:",
            ", ".join(f"{name} {t[name]:.2f}" for name in worst),
            f"({time.process_time():.0f} CPU-seconds so far)",
            flush=True,
        )


if __name__ == "__main__":
    main()
