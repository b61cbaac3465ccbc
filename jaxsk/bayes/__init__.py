"""Pairwise likelihoods in NumPyro, which is imported where it is first used."""

from jaxsk.bayes.adjustment import Adjustment
from jaxsk.bayes.factor import factor
from jaxsk.bayes.posterior import Posterior
from jaxsk.bayes.sample import sample_posterior

__all__ = ["Adjustment", "Posterior", "factor", "sample_posterior"]
