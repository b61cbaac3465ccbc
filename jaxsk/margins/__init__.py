"""The distributions that a `Copula` can give the value at a site, one to a file."""

from jaxsk.margins.beta import Beta
from jaxsk.margins.binomial import Binomial
from jaxsk.margins.box_cox import BoxCox
from jaxsk.margins.gamma import Gamma
from jaxsk.margins.gev import GEV
from jaxsk.margins.log_normal import LogNormal
from jaxsk.margins.margin import Margin
from jaxsk.margins.negative_binomial import NegativeBinomial
from jaxsk.margins.normal import Normal
from jaxsk.margins.poisson import Poisson
from jaxsk.margins.weibull import Weibull
from jaxsk.margins.zero_inflated import ZeroInflated

__all__ = [
    "GEV",
    "Beta",
    "Binomial",
    "BoxCox",
    "Gamma",
    "LogNormal",
    "Margin",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Weibull",
    "ZeroInflated",
]
