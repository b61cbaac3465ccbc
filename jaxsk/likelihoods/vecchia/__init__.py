"""The likelihood of Vecchia (1988): each observation given its nearest earlier ones."""

from jaxsk.likelihoods.vecchia.objective import VecchiaObjective
from jaxsk.likelihoods.vecchia.options import count_neighbors
from jaxsk.likelihoods.vecchia.terms import Terms

__all__ = ["Terms", "VecchiaObjective", "count_neighbors"]
