"""The censored skew-t model with random partitions, and its sampler."""

from jaxsk.bayes.partitioned.fit import fit_extremes
from jaxsk.bayes.partitioned.posterior import ExtremesPosterior

__all__ = ["ExtremesPosterior", "fit_extremes"]
