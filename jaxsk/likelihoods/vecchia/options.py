"""What the Vecchia likelihood asks of the arguments of a fit."""

from jaxsk._backend.memory import machine_memory, n_cores
from jaxsk._core.errors import InputError
from jaxsk.conditioning.batched_cholesky import LANES
from jaxsk.data import Data
from jaxsk.models import Model
from jaxsk.pairs import Nearest, PairRule, Pairs

NEIGHBORS = 30
_MATRICES = 12  # alive at once on each lane of each core, with room to spare


def count_neighbors(model: Model, data: Data, rule: PairRule | Pairs | None) -> int:
    """How many earlier observations each is given. Refuses what has no Vecchia likelihood."""
    if not (model.is_gaussian or model.transforms_gaussian):
        raise InputError(
            f"{type(model).__name__} is no transform of a Gaussian field, and has no Vecchia "
            "likelihood: use likelihood='pairwise', a family such as TukeyGH, or MomentMatched."
        )
    rule = Nearest(NEIGHBORS) if rule is None else rule
    if not isinstance(rule, Nearest) or rule != Nearest(rule.k, rule.max_pairs):
        raise InputError(
            f"The Vecchia likelihood takes a number of neighbours, as in Nearest({NEIGHBORS}), "
            f"and no other choice of pairs or weights, but got {rule!r:.60}."
        )
    count = min(rule.k, len(data.sites) * data.n_variables - 1)
    needed = 8 * count * (data.n_observed + _MATRICES * LANES * n_cores() * count)
    if needed > machine_memory() / 2:
        raise InputError(
            f"The Vecchia likelihood with {count:,} neighbours needs about {needed / 2**30:,.0f} "
            f"GB: use fewer, such as Nearest({NEIGHBORS})."
        )
    return count
