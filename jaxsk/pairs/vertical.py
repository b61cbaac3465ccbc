"""Pairs in a volume whose correlation has its own range along z, as down boreholes.

The nearest sites of a sample all lie in its own hole, and say nothing of the range across holes.
"""

from collections.abc import Collection

import numpy as np

from jaxsk._core.modules import evolve, values_of
from jaxsk.correlations import Correlation
from jaxsk.data.data import Data
from jaxsk.data.places import HostShard, Places
from jaxsk.geometry import Space
from jaxsk.pairs.pairs import Pairs
from jaxsk.pairs.rules import Cutoff, PairRule
from jaxsk.pairs.space_time import steps_of

_LAYERED = Space(2, timed=True)  # depth is balanced against the plane just as time is


def select_for(
    rule: PairRule, data: Data, latent: Correlation, fixed: Collection[str], share: HostShard
) -> Pairs:
    """The rule's pairs, chosen with z stretched if the correlation has a `vertical_ratio`.

    A fixed ratio is the stretch, and so is the given one under a `Cutoff`, whose distance needs a
    known meaning. Otherwise a step down counts about as much as a step across, so that the pairs
    see both ranges. The distances of the pairs are the true ones.
    """
    ratios = {k: x for k, x in values_of(latent).items() if k.startswith("vertical_ratio")}
    if not ratios:
        return rule.select_shard(data, share)
    if ratios.keys() <= set(fixed) or isinstance(getattr(rule, "near", rule), Cutoff):
        stretch = float(min(ratios.values()))
    else:
        places = Places(evolve(data, sites=data.sites.without_time))
        stretch = steps_of(places.points, _LAYERED).speed
    points = np.array(data.sites.points)
    points[:, 2] *= stretch
    pairs = rule.select_shard(evolve(data, sites=evolve(data.sites, points=points)), share)
    return evolve(pairs, distance=data.sites.distance(pairs.i, pairs.j))
