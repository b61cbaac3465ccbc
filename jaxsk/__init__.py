"""Pairwise likelihoods for spatial data that are not Gaussian, in JAX."""

from jaxsk import special
from jaxsk.correlations import Askey, Correlation, Exponential
from jaxsk.errors import InputError, InputWarning
from jaxsk.models import Field, Gaussian
from jaxsk.parameters import Interval, parameter

__all__ = [
    "Askey",
    "Correlation",
    "Exponential",
    "Field",
    "Gaussian",
    "InputError",
    "InputWarning",
    "Interval",
    "parameter",
    "special",
]
