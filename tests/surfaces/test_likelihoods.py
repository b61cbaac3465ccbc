"""The likelihoods of models that vary by site, against their definitions in NumPy and SciPy."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import ROOT, central_difference, data_file, error, quick_jit
from margin_examples import MARGINS, example
from nonstationary import correlations, linear, moments, rich_model, sites_of
from numpyro.infer.util import log_density
from scipy import stats

import jaxsk as sk
from jaxsk import margins
from jaxsk._core.modules import declarations_of, with_values
from jaxsk.fitting.fit import set_up
from jaxsk.models.location import SiteEffect
from jaxsk.surfaces.links import SurfaceLink

pytestmark = pytest.mark.usefixtures("x64")


def gappy(model, sites, draws=2):
    data = sk.simulate(model, sites, key=jax.random.key(0), draws=draws)
    values = data.values.copy()
    values[0, 0] = values[-1, 5] = np.nan
    return sk.Data(values, sites)


def joint(data, mean, covariance, members=slice(None)):
    """The Gaussian log density of these sites' observed values, over the replicates."""
    total, members = 0.0, np.arange(len(mean))[members]
    for values in data.values.reshape(-1, len(mean)):
        seen = members[~np.isnan(values[members])]
        if len(members) > 2 or len(seen) == len(members):
            total += stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(
                values[seen]
            )
    return total


def over_pairs(data, pairs, mean, covariance):
    each = zip(pairs.i, pairs.j, pairs.weight, strict=True)
    return sum(w * joint(data, mean, covariance, [i, j]) for i, j, w in each)


def test_the_pairwise_likelihood_and_its_gradient():
    model, sites = rich_model(3), sites_of(14, dim=3, error=np.linspace(0, 0.5, 14))
    data = gappy(model, sites)
    pairs = sk.Nearest(3, weight=lambda h: 1 / (1 + h)).select(data)

    def reference(model):
        mean, covariance = moments(model, sites)
        return over_pairs(data, pairs, mean, covariance + np.diag(sites.error**2))

    value, gradient = jax.value_and_grad(sk.loglik)(model, data, pairs)
    assert error(value, reference(model)) < 1e-11
    for name, at in model.params.items():
        step = np.array([1e-5, 1e-8]) if name == "scale" else 1e-5

        def moved(x, name=name, at=at, step=step):
            return reference(model.replace(**{name: at + (x * step).reshape(at.shape)}))

        expected = central_difference(moved, np.zeros(at.size), 1.0) / step
        assert error(gradient.params[name].ravel(), expected) < 1e-5, name


def test_the_full_and_the_vecchia_likelihood_in_a_fit_and_as_functions():
    model = rich_model()
    data = gappy(model, sites_of(12))
    expected, terms = joint(data, *moments(model, data.sites)), sk.vecchia_terms(model, data, 11)
    full = jax.value_and_grad(sk.loglik)(model, data, likelihood="full")
    assert error(full[0], expected) < 1e-11
    assert error(sk.loglik(model, data, terms), expected) < 1e-9
    problem, _ = set_up(model, data, sk.Nearest(11), (), "vecchia")
    found = problem.objective(problem.model.params)
    assert error(found.loglik, expected) < 1e-9
    # A fit's slopes turn about the inputs' means, so that only its intercepts' gradients are these.
    for name, where in problem.layout.slices.items():
        assert error(found.gradient[where][0], full[1].params[name][0]) < 1e-7


def test_a_warp_on_the_sphere_within_a_nested_correlation():
    rng, module = np.random.default_rng(0), eqx.nn.Linear(3, 2, key=jax.random.key(0))
    sites = sk.Sites(lon=rng.uniform(0, 90, 12), lat=rng.uniform(0, 60, 12), radius=1)
    latent = sk.Nested(sk.Warped(sk.Spherical(0.4), module), sk.Exponential(), weights=[0.7, 0.3])
    model = sk.Gaussian(latent, nugget=0.1)
    warped = sites.points @ np.asarray(module.weight, float).T
    x = np.minimum(np.linalg.norm(warped[:, None] - warped, axis=-1) / 0.4, 1)
    plain = np.exp(-sites.distance(np.arange(12)[:, None], np.arange(12)))
    covariance = 0.9 * (0.7 * (1 - 1.5 * x + x**3 / 2) + 0.3 * plain) + 0.1 * np.eye(12)
    data = sk.Data(rng.normal(size=12), sites)
    pairs = sk.Nearest(3).select(data)
    assert (
        error(sk.loglik(model, data, pairs), over_pairs(data, pairs, np.zeros(12), covariance))
        < 1e-11
    )
    draws = sk.simulate(model, sites, key=jax.random.key(1), draws=20_000).values
    assert np.abs(np.cov(draws.T) - covariance).max() < 0.04


class Laplace(sk.Field):
    """A user's family, with one more parameter in the values' unit and no word of surfaces."""

    offset: float = sk.parameter(0.3, units="value")

    def pair_logpdf(self, z1, z2, h):
        x, y = self.standardize(z1 - self.offset), self.standardize(z2 - self.offset)
        return -jnp.abs(x) - jnp.abs(y - self.base_correlation(h) * x) - 2 * jnp.log(2 * self.scale)


@pytest.mark.parametrize(
    "plain",
    [
        sk.StudentT(sk.Exponential(), df=4.0, nugget=0.2, nugget_on="base"),
        sk.SkewGaussian(sk.Exponential(), skew=1.5, nugget=0.2),
        Laplace(sk.Exponential(), nugget=0.2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_family_has_its_own_pair_density_at_each_pairs_correlation(plain):
    """With a lengthscale of 1, the distance −log ρ has the latent correlation ρ."""
    model = plain.replace(
        lengthscale=linear(-1.0, 1.0), loc=linear(1.0, 2.0), scale=linear(0.0, 1.0)
    )
    sites = sites_of(20)
    data, at = sk.Data(np.random.default_rng(1).normal(2, 2, 20), sites), model.at(sites)
    pairs = sk.Nearest(3).select(data)
    h = -np.log(correlations(at | {"nugget": 0 * at["loc"]}, sites.points)[pairs.i, pairs.j])
    typical = np.exp(sites.points[:, 0].mean())
    z, log_stretch = (
        (data.values - at["loc"]) / at["scale"] * typical,
        np.log(at["scale"] / typical),
    )
    terms = quick_jit(type(plain).pair_logpdf)(
        plain.replace(scale=typical), z[pairs.i], z[pairs.j], h
    )
    expected = np.sum(terms - log_stretch[pairs.i] - log_stretch[pairs.j])
    assert error(sk.loglik(model, data, pairs), expected) < 1e-10


def test_a_family_whose_scale_is_no_stretch_is_refused():
    class Undeclared(Laplace):
        offset: float = sk.parameter(0.3)

    with pytest.raises(sk.InputError, match="units='value'"):
        sk.simulate(
            Undeclared(sk.Exponential(), scale=sk.Linear("x")), sites_of(5), key=jax.random.key(0)
        )


def flattened(model):
    """The model with a constant surface in place of each parameter that may have one."""
    surfaces = {}
    for name, declared in declarations_of(model).items():
        intercept = SurfaceLink.of(declared.support).predictor(model.params[name])
        surfaces[name] = linear(intercept, 0.0)
    return model.replace(**surfaces)


@pytest.mark.parametrize(
    ("plain", "likelihood"),
    [
        (sk.TukeyGH(sk.Exponential(0.3), skew=0.3, nugget=0.1), "conditional"),
        (sk.Copula(sk.Exponential(0.3), margins.Poisson(loc=1.0), nugget=0.1), "vecchia"),
        (sk.Copula(sk.Exponential(0.3), margins.LogNormal(scale=0.7), nugget=0.1), "pairwise"),
    ],
    ids=["a transform", "counts", "limits"],
)
def test_constant_surfaces_give_the_stationary_likelihood(plain, likelihood):
    data = gappy(plain, sk.Sites(**sites_of(16).coordinates))
    if likelihood == "pairwise":
        data = sk.Data(np.maximum(data.values, 0.8), data.sites, censored=-1 * (data.values < 0.8))
    terms = (
        sk.vecchia_terms(plain, data, 4) if likelihood == "vecchia" else sk.Nearest(3).select(data)
    )
    ours, theirs = (sk.loglik(each, data, terms, likelihood) for each in (flattened(plain), plain))
    assert error(ours, theirs) < 1e-10


@pytest.mark.parametrize("margin", list(map(example, MARGINS)), ids=MARGINS)
def test_every_parameter_of_a_margin_may_differ_by_site(margin):
    values = {name: x * np.array([0.8, 1.0, 0.9]) for name, x in margin.params.items()}
    rule, g = sk.Copula(sk.Exponential(), margin).location_rule, np.array([1.2, -0.1, 0.6])

    def figures(margin, g):
        z = margin.from_normal_score(g)
        return z, margin.logpdf(z), margin.normal_score(z)

    def both(values, g):
        alone = jax.lax.map(lambda row: figures(with_values(margin, row[0]), row[1]), (values, g))
        return figures(rule.margin_at(SiteEffect(0.0, values)), g), alone

    assert np.allclose(*quick_jit(both)(values, g), rtol=1e-10, atol=1e-10)


def test_traced_data_second_derivatives_and_numpyro():
    sites = sites_of(20)
    data = sk.Data(np.random.default_rng(0).normal(size=20), sites)
    pairs, knots = sk.Nearest(3).select(data), np.array([0.1, -0.3, 0.2])
    smooth = sk.Gaussian(sk.Exponential(0.2), scale=sk.Smooth("x", knots=3, coefficients=knots))

    def value(coefficients, data):
        return sk.loglik(smooth.replace(scale=coefficients), data, pairs)

    gradient = quick_jit(jax.grad(value))
    expected = over_pairs(data, pairs, *moments(smooth, sites))
    assert error(quick_jit(value)(knots, data), expected) < 1e-11
    differences = central_difference(lambda x: gradient(x, data), knots)
    assert error(quick_jit(jax.hessian(value))(knots, data), differences) < 1e-7

    def model():
        slopes = numpyro.sample("slopes", numpyro.distributions.Normal().expand([2]).mask(False))
        scale = sk.Linear("x", link="identity", coefficients=slopes)
        sk.factor("pairs", sk.Gaussian(sk.Exponential(0.2), scale=scale), data, pairs)

    def density(slopes):
        return log_density(model, (), {}, {"slopes": slopes})[0]

    inside = sk.Gaussian(sk.Exponential(0.2), scale=linear(1.0, 0.5, link="identity"))
    compiled, outside = quick_jit(density), np.array([0.5, -1.0])
    assert (
        error(compiled(np.array([1.0, 0.5])), over_pairs(data, pairs, *moments(inside, sites)))
        < 1e-11
    )
    assert compiled(outside) == density(outside) == -np.inf


def test_blocks_and_minibatches_sum_to_the_whole():
    sites = sk.Sites(**sites_of(5000).coordinates)
    model = sk.Gaussian(sk.Exponential(linear(-4.0, 1.0)), scale=linear(0.0, 1.0), nugget=0.2)
    data = sk.Data(np.random.default_rng(0).normal(size=(3, 5000)), sites)
    problem, _ = set_up(model, data, sk.Nearest(10), (), "pairwise")
    objective, params, rng = problem.objective, problem.model.params, np.random.default_rng(0)
    value, gradient = objective.value_and_gradient(params)
    assert len(objective.blocks.parts) > 1
    assert error(value, sk.loglik(model, data, problem.pairs)) < 1e-12
    assert error(objective.scores_of(params, data).sum(axis=0), gradient) < 1e-10
    batches = (objective.over(objective.blocks.minibatch(2000, rng)) for _ in range(50))
    found = np.array([each.value_and_gradient(params)[1] for each in batches])
    assert np.all(np.abs(found.mean(axis=0) - gradient) < 4 * found.std(axis=0) / np.sqrt(50))


def test_the_colorado_row_of_the_reference():
    rows = json.loads((ROOT / "tests" / "reference" / "margin_fits.json").read_text())
    (row,) = (row for row in rows if "Linear" in row["model"] and "Gaussian" in row["model"])
    columns = {"value": "log_precip", "x": "lon", "y": "lat", "covariates": ["elevation"]}
    data = sk.read_csv(data_file(row["file"]), **columns)
    model = sk.Gaussian(sk.Exponential(sk.Linear("elevation")), scale=sk.Linear("elevation"))
    result = sk.fit(model, data, sk.Cutoff(row["cutoff"]))
    assert result.converged and abs(result.loglik - row["loglik"]) < 0.01
    for name, value in row["params"].items():
        assert np.allclose(result.params[name], value, rtol=1e-3)
