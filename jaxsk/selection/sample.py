"""A part of large data that is enough to choose a model on."""

import numpy as np

from jaxsk.data import Data
from jaxsk.data.classes import Classes
from jaxsk.data.subsets import of_replicates
from jaxsk.geometry.neighbors import search_tree

_PATCH = 100  # sites
_RARE, _OF_EACH = 0.1, 3  # the share below which patches may miss a class, and the sites it gets
_SCATTERED = 0.2  # the share of the sites that are drawn one by one


def sample_of(data: Data, size: int, rng: np.random.Generator) -> Data:
    """Whole patches, which keep the short distances, and single sites, which show the long ones.

    It has about `size` sites at most, and as many replicates as make twice that many values.
    """
    seen = np.flatnonzero(~np.isnan(data.cube).all(axis=(0, 2)))
    if len(seen) > size:
        points = data.sites.points[seen]
        if data.sites.space.timed:  # which counts as much as space, over the whole data
            spans = np.ptp(points, axis=0)
            points = points * np.append(
                np.ones(len(spans) - 1), spans[:-1].max() / (spans[-1] or 1)
            )
        centres = rng.choice(len(seen), int((1 - _SCATTERED) * size / _PATCH), replace=False)
        patches = search_tree(points).query(points[centres], _PATCH)[1]
        single = rng.choice(len(seen), int(_SCATTERED * size), replace=False)
        data = data.at(seen[np.union1d(patches, np.append(single, _rare(data.at(seen))))])
    if data.n_observed <= 2 * size:
        return data
    order = rng.permutation(data.n_replicates)
    counts = np.cumsum(np.sum(~np.isnan(data.cube), axis=(1, 2))[order])
    return of_replicates(data, np.sort(order[: 1 + np.searchsorted(counts, 2 * size)]))


def _rare(data: Data) -> np.ndarray:
    """A few sites of each class, and of each value of anything that is nearly always the same."""
    columns = [np.nanmax(data.cube, axis=(0, 2)), *data.sites.table.columns().values()]
    found = [np.zeros(0, int)]
    for column in columns:
        if isinstance(column, Classes):
            labels = np.atleast_2d(column.codes)[0]
        else:
            values = np.atleast_2d(column)[0]
            labels = 1 * (values != np.median(values))
        for label in np.flatnonzero(np.bincount(labels + 1) < _RARE * len(labels)) - 1:
            found.append(np.flatnonzero(labels == label)[:_OF_EACH])
    return np.concatenate(found)
