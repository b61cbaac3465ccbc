"""The families of random fields, one to a file."""

from jaxsk.models.field import Field
from jaxsk.models.gaussian import Gaussian
from jaxsk.models.model import Latents, Model, Sample

__all__ = ["Field", "Gaussian", "Latents", "Model", "Sample"]
