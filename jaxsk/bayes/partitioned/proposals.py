"""The steps of the random walk over a day's cells: symmetric, and of all sizes, so never tuned."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

_STEPS_A_KNOT, _MOST_STEPS = 45, 900
_SHORT = 0.1  # the share of walks that end early, which pass where the approximation is poor

# A step moves one knot; two knots; a cell's σ and z; or a knot far, with its σ and z.
_SHARES = np.array([0.45, 0.15, 0.25, 0.15])
_MOVES_TWO = np.array([False, True, False, False])
_MOVES_LEVEL = np.array([False, False, True, True])
_LEAST_STRIDE = np.array([0.015, 0.015, 0.0, 0.1])  # of a knot, in widths of the region
_STRIDE_RANGE = np.array([40.0, 40.0, 1.0, 6.0])


class Proposals(NamedTuple):
    """At each step, every cell of a day moves by its sign times that day's shift.

    The kinds of a shift are log v, u and the axes of the unit knot. The first step has none.
    """

    signs: Float[Any, "steps knots 1"]
    shifts: Float[Any, "steps kinds days"]
    exponentials: Float[Any, "steps days"]


def draw_proposals(rng: np.random.Generator, shape: tuple[int, ...], df: float) -> Proposals:
    """Independent steps, for cells shaped (knots, kinds, days). That makes the walk reversible."""
    knots, kinds, days = shape
    steps = 1 + min(_STEPS_A_KNOT * knots, _MOST_STEPS)
    move = rng.choice(len(_SHARES), (steps, 1, 1), p=_SHARES)
    size = rng.random((steps, 1, days), np.float32)
    prior_spreads = np.array([[np.sqrt(2 / df)], [0.6]])
    shifts = rng.standard_normal((steps, kinds, days), np.float32)
    shifts[:, :2] *= _MOVES_LEVEL[move] * 0.15 * np.exp(np.log(10) * size) * prior_spreads
    shifts[:, 2:] *= _LEAST_STRIDE[move] * np.exp(np.log(_STRIDE_RANGE[move]) * size)
    lengths = np.where(rng.random(days) < _SHORT, steps ** rng.random(days), steps)
    shifts *= np.arange(steps)[:, None, None] <= lengths
    shifts[0] = 0
    first, second = rng.integers(knots, size=(2, steps, 1, 1)) == np.arange(knots)[:, None]
    signs = np.where(first, 1, second * _MOVES_TWO[move] * rng.choice([-1, 1], (steps, 1, 1)))
    exponentials = rng.standard_exponential((steps, days), np.float32)
    return Proposals(signs.astype(np.float32), shifts, exponentials)
