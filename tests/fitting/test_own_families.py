"""The families that users write first: each gives a sound fit, or is told what is wrong."""

import dataclasses
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsk as sk
from jaxsk.models.location import LocationRule

KEY, ONE = jax.random.key(0), sk.Exponential()
RNG = np.random.default_rng(0)
X, Y = 4000 * RNG.random((2, 400))
SITES, A = sk.Sites(x=X, y=Y), 30 + RNG.normal(size=400)
WITH_A = sk.Sites(x=X, y=Y, covariates={"a": A})
G = sk.simulate(sk.Gaussian(sk.Exponential(400.0), nugget=0.1), SITES, key=KEY).values


class LogLink(sk.Field):
    def pair_logpdf(self, z1, z2, h):
        logs = sk.Gaussian(self.latent, loc=self.loc, scale=self.scale, nugget=self.nugget)
        return logs.pair_logpdf(jnp.log(z1), jnp.log(z2), h) - jnp.log(z1 * z2)

    def construct(self, draw):
        return jnp.exp(self.loc + self.scale * draw.base()) - self.loc


@pytest.mark.parametrize("level", [-15.0, 1.0, 15.0])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_loc_that_is_no_shift_gives_the_fit_of_the_logs(level, dtype):
    logs = sk.fit(sk.Gaussian(ONE), sk.Data(level + 0.8 * G, SITES))
    result = sk.fit(LogLink(ONE), sk.Data(np.exp(level + 0.8 * G), SITES), dtype=dtype)
    assert result.converged
    for name, value in logs.params.items():
        assert result.params[name] == pytest.approx(value, rel=1e-6 if dtype == "float64" else 2e-3)


def test_its_errors_are_those_of_the_logs():
    logs = sk.fit(sk.Gaussian(ONE), sk.Data(5 + 0.8 * G, SITES))
    result = sk.fit(LogLink(ONE), sk.Data(np.exp(5 + 0.8 * G), SITES))
    ours, theirs = (sk.godambe(each, key=KEY, draws=32).cov for each in (result, logs))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_with_covariates_it_holds_its_own_likelihood_and_says_how_they_act(x64):
    result = sk.fit(LogLink(ONE), sk.Data(np.exp(1 + 0.8 * G), WITH_A))
    assert sk.loglik(result.model, result.data, result.pairs) == pytest.approx(result.loglik, 1e-12)
    assert any("covariates @ beta is one" in note for note in result.notes)


def test_draws_that_add_its_loc_once_more_are_refused():
    class Twice(LogLink):
        def construct(self, draw):
            return jnp.exp(self.loc + self.scale * draw.base())

    with pytest.raises(sk.InputError, match=r"subtract self\.loc"):
        sk.simulate(Twice(ONE, loc=1.0, scale=0.8), SITES, key=KEY)


@dataclasses.dataclass(frozen=True)
class Multiplies(LocationRule):
    """The covariates' effect is added to the logarithm of the values."""

    def residuals(self, z, effect):
        return z * jnp.exp(-effect)

    def values(self, residuals, effect):
        return residuals * jnp.exp(effect)

    def pair_term(self, z1, z2, h, effects, components=None):
        return super().pair_term(z1, z2, h, effects) - sum(effects)


def test_the_model_decides_how_covariates_act():
    class LogLinear(LogLink):
        location_rule = property(Multiplies)

    sites = sk.Sites(x=X, y=Y, covariates={"a": A - 30})
    values = {"loc": 1.0, "beta": [0.5], "scale": 0.8, "nugget": 0.1, "lengthscale": 400.0}
    data, logs = (
        sk.simulate(k(ONE).replace(**values), sites, key=KEY) for k in (LogLinear, sk.Gaussian)
    )
    np.testing.assert_allclose(np.log(data.values), logs.values, atol=1e-12)
    ours, theirs = sk.fit(LogLinear(ONE), data), sk.fit(sk.Gaussian(ONE), logs)
    for name, value in theirs.params.items():
        assert ours.params[name] == pytest.approx(value, rel=1e-6)


class Bounded(sk.TransformedGaussian):
    sigma: float = sk.parameter(0.5, sk.Interval(0.0))

    def transform(self, g):
        return jnp.exp(self.sigma * g)

    def inverse(self, t):
        return jnp.log(t) / self.sigma


@pytest.mark.parametrize("shift", [0.0, -500.0, 1e4])
def test_a_support_that_ends_needs_no_start(shift):
    result = sk.fit(Bounded(ONE), sk.Data(shift + 100 * np.exp(1 + 0.8 * G), SITES))
    logs = sk.fit(sk.Gaussian(ONE), sk.Data(G, SITES))
    assert result.converged
    assert result.params["lengthscale"] == pytest.approx(logs.params["lengthscale"], rel=0.05)
    assert result.params["loc"] == pytest.approx(shift, abs=30)


class Plain(sk.Field):
    """A Gaussian field, written out."""

    def pair_logpdf(self, z1, z2, h):
        twin = sk.Gaussian(self.latent, loc=self.loc, scale=self.scale, nugget=self.nugget)
        return twin.pair_logpdf(z1, z2, h)

    mean = property(lambda self: self.loc)
    variance = property(lambda self: self.scale**2)

    def covariance(self, h):
        return self.scale**2 * self.base_correlation(h)

    def logpdf(self, z):
        return jax.scipy.stats.norm.logpdf(z, self.loc, self.scale)

    def construct(self, draw):
        return self.scale * draw.base()


DATA = sk.Data(5 + G, SITES)
USES = {
    "predict": lambda model: sk.predict(model, DATA, SITES[:2]),
    "simulate": lambda model: sk.simulate(model, SITES, key=KEY),
    "conditional": lambda model: sk.fit(model, DATA, likelihood="conditional"),
    "matched": lambda model: sk.loglik(sk.MomentMatched(model), DATA, likelihood="full"),
}
SLIPS = [
    ("mean", property(lambda self: 0.0), "predict", "must include self.loc"),
    ("mean", lambda self: self.loc, "predict", "put @property above it"),
    ("mean", lambda self: self.loc, "matched", "put @property above it"),
    ("variance", lambda self: self.scale**2, "predict", "put @property above it"),
    ("variance", property(lambda self: self.scale), "predict", "change with scale"),
    ("covariance", lambda self, h: self.base_correlation(h), "predict", "change with scale"),
    ("logpdf", lambda self, z: -((z / self.scale) ** 2) / 2, "conditional", "self.standardize"),
    ("construct", lambda self, d: self.loc + self.scale * d.base(), "simulate", "simulate adds"),
]


@pytest.mark.parametrize(("name", "member", "use", "message"), SLIPS)
def test_a_slip_is_named(name, member, use, message):
    model = type(Plain)("Slip", (Plain,), {name: member, "__module__": __name__})(ONE)
    with pytest.raises(sk.InputError, match=rf"Slip\.{name}.*{message}"):
        USES[use](model)


def test_a_fit_that_does_not_need_the_faulty_member_warns_and_is_sound():
    class NoLoc(Plain):
        mean = property(lambda self: 0.0)

    with pytest.warns(sk.InputWarning, match=r"NoLoc\.mean"):
        result = sk.fit(NoLoc(ONE), DATA)
    assert result.loglik == pytest.approx(sk.fit(sk.Gaussian(ONE), DATA).loglik, rel=1e-12)


def test_a_sound_family_passes_in_silence():
    class Rough(Plain):
        @property
        def mean(self):
            z = jnp.linspace(-30, 30, 61)
            return jnp.sum(z * jnp.exp(self.logpdf(z)))

        def construct(self, draw):
            return self.scale * stats.norm.rvs(size=draw.base().shape)

    with warnings.catch_warnings(action="error"):
        for use in USES.values():
            use(Rough(sk.Exponential(400.0), loc=5.0, nugget=0.1))


def test_a_plain_int_is_kept_and_a_plain_float_is_estimated():
    class Powered(sk.Correlation):
        power: int = 2
        mix: float = 0.0
        terms: int = eqx.field(static=True, default=3)

        def __call__(self, h):
            x = self.scaled(h)
            return (1 + x / (1 + self.mix**2)) ** -self.power

    with pytest.warns(sk.InputWarning, match=r"power is a plain int.*kept at 2"):
        result = sk.fit(sk.Gaussian(Powered()), DATA)
    assert (result.params["power"], result.fixed) == (2, ("power",))
    with warnings.catch_warnings(action="error"):
        assert sk.fit(sk.Gaussian(Powered()), DATA, fixed="power").loglik == result.loglik
