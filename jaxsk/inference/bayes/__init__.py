"""Pairwise likelihoods in NumPyro, which is imported where it is first used."""

from jaxsk.inference.bayes.adjustment import Adjustment
from jaxsk.inference.bayes.factor import factor
from jaxsk.inference.bayes.posterior import Posterior
from jaxsk.inference.bayes.sample import sample_posterior

__all__ = ["Adjustment", "Posterior", "factor", "sample_posterior"]
