"""The likelihood of Vecchia (1988): each observation given its nearest earlier ones."""

from jaxsk.likelihoods.vecchia.likelihood import Vecchia, vecchia_terms
from jaxsk.likelihoods.vecchia.objective import VecchiaObjective
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms

__all__ = ["Vecchia", "VecchiaObjective", "VecchiaTerms", "vecchia_terms"]
