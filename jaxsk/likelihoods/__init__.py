"""The pairwise, conditional, full and Vecchia likelihoods, each of which may stand for its name."""

from jaxsk.likelihoods.full import Full
from jaxsk.likelihoods.pairwise import Conditional, Pairwise
from jaxsk.likelihoods.vecchia.likelihood import Vecchia

__all__ = ["Conditional", "Full", "Pairwise", "Vecchia"]
