"""GPBoost and GSTools on the same simulated data. Their models and estimators differ from ours."""

import jax
import numpy as np

import jaxsk as sk
from benchmarks.common import best_times, scattered, table, timed

N, HELD_OUT, DATA_SETS = 4000, 1000, 6
GAUSSIAN = sk.Gaussian(sk.Exponential(3.0), scale=2.0, nugget=0.1)
STUDENT = sk.StudentT(sk.Exponential(3.0), scale=2.0, nugget=0.1, df=4.0)


def vecchia(data, likelihood, **correlation):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=np.array(data.sites.points), gp_approx="vecchia", num_neighbors=20,
        likelihood=likelihood, **(correlation or {"cov_function": "exponential"}),
    )  # fmt: skip
    model.fit(y=np.array(data.values), X=np.ones((len(data.sites), 1)))
    return model


def by_jaxsk(data):
    params = sk.fit(sk.Gaussian(sk.Exponential()), data).params
    return params["scale"], params["nugget"], params["lengthscale"]


def by_gpboost(data):
    noise, variance, lengthscale = np.ravel(vecchia(data, "gaussian").get_cov_pars())[:3]
    return np.sqrt(noise + variance), noise / (noise + variance), lengthscale


def by_gstools(data):
    import gstools

    lags, gamma = gstools.vario_estimate(data.sites.points.T, data.values, np.linspace(0, 12, 25))
    model = gstools.Exponential(dim=2)
    model.fit_variogram(lags, gamma)
    return np.sqrt(model.sill), model.nugget / model.sill, model.len_scale


def gaussian_fits():
    sets = [scattered(GAUSSIAN, N, seed) for seed in range(DATA_SETS)]
    ours = None
    for name, method in (("jaxsk", by_jaxsk), ("GPBoost", by_gpboost), ("GSTools", by_gstools)):
        seconds, estimates = zip(*(timed(lambda d=d, m=method: m(d)) for d in sets), strict=True)
        ours = ours or float(np.median(seconds))
        errors = np.sqrt(np.mean((np.array(estimates) - (2.0, 0.1, 3.0)) ** 2, axis=0))
        yield name, seconds[0], float(np.median(seconds)), np.median(seconds) / ours, *errors


def t_fits():
    whole = scattered(STUDENT, N + HELD_OUT)
    data, test = whole.at(slice(N)), whole.at(slice(N, None))

    def rmse(mean):
        return float(np.sqrt(np.mean((mean - test.values) ** 2)))

    ours, result = timed(lambda: sk.fit(sk.StudentT(sk.Exponential()), data))
    yield "jaxsk, t field", ours, 1.0, f"{rmse(result.predict(test.sites).mean):.4f}"
    for likelihood in ("gaussian", "t"):
        seconds, model = timed(lambda likelihood=likelihood: vecchia(data, likelihood))
        at = {"gp_coords_pred": np.array(test.sites.points), "X_pred": np.ones((HELD_OUT, 1))}
        error = rmse(model.predict(**at, predict_response=False)["mu"])
        yield f"GPBoost, {likelihood} noise", seconds, seconds / ours, f"{error:.4f}"


def simulations():
    """The error is that of the mean squared difference of near pairs, over several draws."""
    import gstools

    data = scattered(GAUSSIAN, 100_000)
    pairs = sk.Nearest(10).select(data)
    exact = np.mean(4.0 * (1 - 0.9 * np.exp(-pairs.distance / 3.0)))
    field = gstools.SRF(gstools.Exponential(dim=2, var=3.6, len_scale=3.0, nugget=0.4))
    methods = {
        "jaxsk": lambda k: sk.simulate(GAUSSIAN, data.sites, key=jax.random.key(k)).values,
        "GSTools, 1,000 modes": lambda k: field(data.sites.points.T, seed=k),
    }
    ours = None
    for name, method in methods.items():
        seconds, draws = zip(*(timed(lambda k=k, m=method: m(k)) for k in range(4)), strict=True)
        found = np.array([np.mean((z[pairs.i] - z[pairs.j]) ** 2) / 2 for z in draws])
        ours = ours or min(seconds)
        error = np.sqrt(np.mean((found / exact - 1) ** 2))
        yield name, min(seconds), min(seconds) / ours, f"{error:.1%}"


def large_vecchia():
    """100,000 sites, a Matérn of smoothness 1.5, and 20 neighbours. GPBoost has its defaults."""
    if not has_peers():
        return
    model = sk.Gaussian(sk.Matern(3.0, smoothness=1.5), scale=2.0, nugget=0.1)
    data = scattered(model, 100_000)

    def ours():
        blank = sk.Gaussian(sk.Matern(smoothness=1.5))
        return sk.fit(blank, data, sk.Nearest(20), ["smoothness"], "vecchia").params

    first, found = timed(ours)
    (second,) = best_times(ours)
    seconds, peer = timed(lambda: vecchia(data, "gaussian", cov_function="matern"))
    noise, variance, reach = np.ravel(peer.get_cov_pars())[:3]
    estimates = [
        [found["scale"], found["nugget"], found["lengthscale"]],
        [np.sqrt(noise + variance), noise / (noise + variance), reach / np.sqrt(3)],
    ]
    ours, theirs = ([f"{x:.4f}" for x in row] for row in estimates)
    rows = [
        ("jaxsk, first fit", first, seconds / first, *ours),
        ("jaxsk, second fit", second, seconds / second, *ours),
        ("GPBoost", seconds, 1.0, *theirs),
    ]
    table(("Fit", "Seconds", "Times as fast", "scale", "nugget", "lengthscale"), rows)


def has_peers():
    try:
        import gpboost  # noqa: F401
        import gstools  # noqa: F401
    except ImportError:
        print('Skipped: install the peers with `pip install ".[benchmark]"`.')
        return False
    return True


def run():
    if not has_peers():
        return
    errors = (f"RMSE of {name}" for name in ("scale", "nugget", "lengthscale"))
    table(("Gaussian fit", "First, s", "Median, s", "Over jaxsk", *errors), gaussian_fits())
    table(("Fit of t data", "First fit, s", "Over jaxsk", "Held-out RMSE"), t_fits())
    table(("Simulation", "Seconds", "Over jaxsk", "Error of the variogram"), simulations())
