"""Special functions with their derivative rules. They follow the caller's precision."""

from jaxsk.special.appell import appell_f4
from jaxsk.special.bessel import bessel_k
from jaxsk.special.bivariate_normal import bvn_cdf, log_bvn_cdf
from jaxsk.special.hypergeometric import hyp2f1
from jaxsk.special.lambertw import lambertw
from jaxsk.special.rectangle import log_bvn_rectangle

__all__ = [
    "appell_f4",
    "bessel_k",
    "bvn_cdf",
    "hyp2f1",
    "lambertw",
    "log_bvn_cdf",
    "log_bvn_rectangle",
]
