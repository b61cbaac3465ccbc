"""The families of random fields, one to a file."""

from jaxsk.models.field import Field
from jaxsk.models.gaussian import Gaussian
from jaxsk.models.model import Latents, Model, Sample
from jaxsk.models.multivariate import MultivariateField
from jaxsk.models.multivariate_gaussian import MultivariateGaussian
from jaxsk.models.multivariate_skew_gaussian import MultivariateSkewGaussian
from jaxsk.models.skew_gaussian import SkewGaussian
from jaxsk.models.student_t import StudentT

__all__ = [
    "Field",
    "Gaussian",
    "Latents",
    "Model",
    "MultivariateField",
    "MultivariateGaussian",
    "MultivariateSkewGaussian",
    "Sample",
    "SkewGaussian",
    "StudentT",
]
