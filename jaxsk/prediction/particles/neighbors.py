"""The neighbours of a target: their correlations, and the order in which a sampler takes them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsk.prediction.particles.entries import Latent


def farthest_first(parts: Sequence[tuple[np.ndarray, ...]]) -> Int[np.ndarray, "jobs n"]:
    """Joins each variable's distances and entries. If there are none, −1 stands for one."""
    distance, found = (np.hstack(part) for part in zip(*parts, strict=True))
    if not found.shape[1]:
        return np.full((len(found), 1), -1)
    return np.take_along_axis(found, np.argsort(distance, axis=1, kind="stable")[:, ::-1], 1)


def matrices(
    latent: Latent,
    points: Float[np.ndarray, "entries axes"],
    variable: Int[np.ndarray, " entries"],
    found: Int[np.ndarray, "jobs n"],
    targets: Float[np.ndarray, "jobs axes"],
    wanted: Int[np.ndarray, " jobs"],
) -> tuple[Float[np.ndarray, "jobs rows rows"], Int[np.ndarray, "jobs rows"]]:
    """The correlations and variables of the entries `found`, followed by the target."""
    present = np.column_stack([found >= 0, np.ones(len(found), bool)])
    located = np.repeat(targets[:, None], present.shape[1], axis=1)
    kinds = np.repeat(wanted[:, None], present.shape[1], axis=1)
    job, row = np.nonzero(found >= 0)
    located[job, row], kinds[job, row] = points[found[job, row]], variable[found[job, row]]
    return latent.among(located, kinds) * (present[:, None] & present[..., None]), kinds


def surprises_first(
    correlation: Float[np.ndarray, "jobs rows rows"], values: Float[np.ndarray, "jobs n"]
) -> Int[np.ndarray, "jobs rows"]:
    """Next comes the value that kriging from those before it predicts worst, and last the target.

    A surprise that came late would leave all the weight on a few particles.
    """
    (jobs, n), each = values.shape, np.arange(len(values))
    order, columns = np.full((jobs, n + 1), n), np.zeros((jobs, n, n))
    errors, variances, left = values.copy(), np.ones((jobs, n)), np.ones((jobs, n), bool)
    for i in range(n):
        order[:, i] = pick = np.where(left, errors**2 / variances, -1).argmax(axis=1)
        sd, left[each, pick] = np.sqrt(variances[each, pick, None]), False
        explained = (columns[each, None, :i, pick] @ columns[:, :i])[:, 0]
        column = (correlation[each, pick, :n] - explained) * left / sd
        columns[:, i] = column = np.clip(column, -np.sqrt(variances), np.sqrt(variances))
        errors -= column * (errors[each, pick, None] / sd)
        variances = np.maximum(variances - column**2, 1e-10)
    return order
