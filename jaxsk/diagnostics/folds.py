"""Ways to split sites into those that are held out and those that predict them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data import Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.simulation.keys import generator

Labels = Int[np.ndarray, " sites"]


class Folds(NamedTuple):
    """In each repeat, the fold of each site, counted from 0. A site with −1 is never held out."""

    labels: Int[np.ndarray, "repeats sites"]

    @property
    def n_folds(self) -> int:
        return int(np.sum(self.labels.max(axis=1) + 1))

    @property
    def drops_one(self) -> bool:
        return len(self.labels) == 1 and self.n_folds == self.labels.shape[1]

    def masks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each fold's repeat, and which sites it holds out."""
        for repeat, labels in enumerate(self.labels):
            yield from ((repeat, labels == fold) for fold in range(labels.max() + 1))


def make_folds(
    sites: Sites, folds: Any, key: Any, holdout: Any, repeats: Any, blocks: Any
) -> Folds:
    """The arguments are those of `cross_validate`."""
    repeats, each = as_count(repeats, "repeats"), isinstance(folds, str)
    if each and folds != "loo":
        raise unknown_name("kind of folds", folds, ["loo", "a number of folds", "a label a site"])
    if holdout is not None and not each:
        raise InputError("folds and holdout are two ways to split the sites: give one of them.")
    if np.ndim(folds):
        if blocks is not None:
            raise InputError("Labels and blocks are two ways to group the sites: give one of them.")
        return _once(_given(folds, len(sites)), repeats)
    unit = np.arange(len(sites)) if blocks is None else _blocks(sites, blocks)
    units, noun = unit.max() + 1, "site" if blocks is None else "block"
    count = units if each else as_count(folds, "folds", least=2)
    if not 2 <= count <= units:
        raise InputError(
            f"{counted(units, noun)} cannot make {max(count, 2):,} folds: ask for fewer folds, "
            f"or give more {noun}s."
        )
    if holdout is None and count == units:
        return _once(unit, repeats)
    random, sizes = generator(key), np.bincount(unit)
    orders = (random.permutation(units) for _ in range(repeats))
    if holdout is None:
        return Folds(np.array([_dealt(order, sizes, count)[unit] for order in orders]))
    held = _held(holdout, units)
    return Folds(np.array([np.where(order < held, 0, -1)[unit] for order in orders]))


def _once(labels: Labels, repeats: int) -> Folds:
    if repeats > 1:
        raise InputError("These folds are not random: give repeats with holdout=0.2 or folds=5.")
    return Folds(labels[None])


def _given(folds: Any, n: int) -> Labels:
    if np.shape(folds) != (n,):
        raise InputError(f"folds has shape {np.shape(folds)}: give one label a site, ({n},).")
    labels = pd.factorize(pd.Series(folds))[0]
    if labels.max() < 0 or not labels.any():
        raise InputError("folds must split the sites: give at least two different labels.")
    return labels


def _blocks(sites: Sites, side: Any) -> Labels:
    """Squares or cubes, at all times; on the sphere, the patches that cubes cut out of it."""
    length = as_numbers(side, "blocks")
    if length.ndim or not length > 0:
        raise InputError(f"blocks is the side of a block in {sites.unit}, not {side!r}.")
    cells = np.floor((sites.positions - sites.positions.min(axis=0)) / length)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def _dealt(order: np.ndarray, sizes: np.ndarray, count: int) -> Labels:
    """Deals shuffled units to the folds, the largest first, back and forth to even them out."""
    order = order[np.argsort(-sizes[order], kind="stable")]
    turn = np.argsort(order) % (2 * count)
    return np.minimum(turn, 2 * count - 1 - turn)


def _held(holdout: Any, units: int) -> int:
    share = as_numbers(holdout, "holdout")
    if share.ndim or not 0 < share < 1:
        raise InputError(f"holdout is a share between 0 and 1, such as 0.2, not {holdout!r}.")
    return int(np.clip(np.round(share * units), 1, units - 1))
