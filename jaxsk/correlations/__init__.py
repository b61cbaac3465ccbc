"""Latent correlation functions, and the spaces on which each is valid."""

from jaxsk.correlations.anisotropic import Anisotropic
from jaxsk.correlations.askey import Askey
from jaxsk.correlations.cauchy import Cauchy
from jaxsk.correlations.correlation import Correlation
from jaxsk.correlations.dagum import Dagum
from jaxsk.correlations.exponential import Exponential
from jaxsk.correlations.gneiting import Gneiting
from jaxsk.correlations.matern import Matern
from jaxsk.correlations.nested import Nested
from jaxsk.correlations.powered_exponential import PoweredExponential
from jaxsk.correlations.separable import Separable
from jaxsk.correlations.spherical import Spherical
from jaxsk.correlations.squared_exponential import SquaredExponential
from jaxsk.correlations.warped import Warped
from jaxsk.correlations.wendland import Wendland
from jaxsk.geometry.lag import Lag
from jaxsk.geometry.space import Space

__all__ = [
    "Anisotropic",
    "Askey",
    "Cauchy",
    "Correlation",
    "Dagum",
    "Exponential",
    "Gneiting",
    "Lag",
    "Matern",
    "Nested",
    "PoweredExponential",
    "Separable",
    "Space",
    "Spherical",
    "SquaredExponential",
    "Warped",
    "Wendland",
]
