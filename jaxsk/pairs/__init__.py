"""Pairs of observations, and the rules that choose them."""

from jaxsk.pairs.mixed import Mixed
from jaxsk.pairs.pairs import Pairs
from jaxsk.pairs.rules import Cutoff, Nearest, PairRule

__all__ = ["Cutoff", "Mixed", "Nearest", "PairRule", "Pairs"]
