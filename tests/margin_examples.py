"""An example of every margin. The contract tests fail for a margin that has none."""

import inspect

import jax
import jax.numpy as jnp

import jaxsk as sk
from jaxsk import margins

OWN = {
    "Normal": {"loc": 0.4, "scale": 1.3},
    "LogNormal": {"loc": 0.4, "scale": 0.7},
    "BoxCox": {"loc": -0.6, "scale": 1.3, "exponent": 0.6},
    "Gamma": {"loc": 0.4, "concentration": 1.7},
    "Weibull": {"loc": 0.4, "concentration": 1.7},
    "Beta": {"loc": -0.4, "concentration": 6.0},
    "GEV": {"loc": 0.4, "scale": 1.3, "tail": 0.1},
    "Poisson": {"loc": 1.1},
    "NegativeBinomial": {"loc": 1.1, "concentration": 2.5},
    "Binomial": {"loc": -0.4},
}
MARGINS = [
    name
    for name in margins.__all__
    if not inspect.isabstract(getattr(margins, name)) and name != "ZeroInflated"
] + ["ZeroInflated/Gamma", "ZeroInflated/NegativeBinomial"]


def example(name):
    """`name` is a margin, or `ZeroInflated/margin`."""
    first, _, rest = name.partition("/")
    if rest:
        return margins.ZeroInflated(example(rest), zero=0.3)
    return getattr(margins, first)(**OWN[first])


class LogLogistic(sk.margins.Margin):
    """A user's margin: positive values whose logarithm is logistic."""

    scale: float = sk.parameter(0.5, sk.Interval(0.0))

    support = sk.Interval(0.0)

    def logpdf(self, z):
        return jax.scipy.stats.logistic.logpdf(jnp.log(z), self.loc, self.scale) - jnp.log(z)

    def cdf(self, z):
        return jax.scipy.stats.logistic.cdf(jnp.log(z), self.loc, self.scale)
