"""The families of random fields, one to a file."""

from jaxsk.models.copula import Copula
from jaxsk.models.families.chi_square import ChiSquare
from jaxsk.models.families.gaussian import Gaussian
from jaxsk.models.families.partitioned.region import Region
from jaxsk.models.families.partitioned.skew_t import PartitionedSkewT
from jaxsk.models.families.skew_gaussian import SkewGaussian
from jaxsk.models.families.skew_t import SkewT
from jaxsk.models.families.student_t import StudentT
from jaxsk.models.families.tukey_gh import TukeyGH
from jaxsk.models.families.tukey_h import TukeyH
from jaxsk.models.families.two_piece import TwoPieceGaussian, TwoPieceT, TwoPieceTukeyH
from jaxsk.models.field import Field
from jaxsk.models.latent_form import LatentForm
from jaxsk.models.max_stable.brown_resnick import BrownResnick
from jaxsk.models.max_stable.extremal_t import ExtremalT
from jaxsk.models.model import Latents, Model, Sample
from jaxsk.models.moment_matched import MomentMatched
from jaxsk.models.multivariate.field import MultivariateField
from jaxsk.models.multivariate.gaussian import MultivariateGaussian
from jaxsk.models.multivariate.skew_gaussian import MultivariateSkewGaussian
from jaxsk.models.transformed import TransformedGaussian
from jaxsk.models.two_piece import TwoPiece

__all__ = [
    "BrownResnick",
    "ChiSquare",
    "Copula",
    "ExtremalT",
    "Field",
    "Gaussian",
    "LatentForm",
    "Latents",
    "Model",
    "MomentMatched",
    "MultivariateField",
    "MultivariateGaussian",
    "MultivariateSkewGaussian",
    "PartitionedSkewT",
    "Region",
    "Sample",
    "SkewGaussian",
    "SkewT",
    "StudentT",
    "TransformedGaussian",
    "TukeyGH",
    "TukeyH",
    "TwoPiece",
    "TwoPieceGaussian",
    "TwoPieceT",
    "TwoPieceTukeyH",
]
