"""The cells of a raster: how many there are, and where each lies."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

Column = Float[np.ndarray, " points"]


def is_map(axes: Iterable[str]) -> bool:
    """Whether the first two axes are those of a map. Any others may follow them."""
    return list(axes)[:2] in (["x", "y"], ["lon", "lat"])


class RasterCells(NamedTuple):
    """Equal cells in rows and columns.

    Attributes:
        affine: (a, b, c, d, e, f), as in rasterio: the corner of the cell at (column, row) lies
            at x = a·column + b·row + c and y = d·column + e·row + f.
    """

    width: int
    height: int
    affine: tuple[float, ...]

    @classmethod
    def around(cls, x: Float[np.ndarray, " width"], y: Float[np.ndarray, " height"]) -> Self | None:
        """The cells with these centres, or `None` if they are not evenly spaced.

        In a single row or column the cells are square.
        """
        across, up = _step(x), _step(y)
        if across is None or up is None or not (across or up):
            return None
        across, up = across or abs(up), up or abs(across)
        affine = across, 0.0, x[0] - across / 2, 0.0, up, y[0] - up / 2
        return cls(len(x), len(y), tuple(map(float, affine)))

    @property
    def is_rotated(self) -> bool:
        return bool(self.affine[1] or self.affine[3])

    def centres(
        self,
    ) -> tuple[Float[np.ndarray, "#height width"], Float[np.ndarray, "height #width"]]:
        """x and y, which broadcast to the shape of the raster."""
        a, b, c, d, e, f = self.affine
        column, row = np.arange(self.width)[None] + 0.5, np.arange(self.height)[:, None] + 0.5
        if self.is_rotated:
            return a * column + b * row + c, d * column + e * row + f
        return a * column + c, e * row + f

    def locate(self, x: Column, y: Column) -> tuple[Column, Column]:
        """The column and row of each point, which are whole numbers at the centre of a cell."""
        a, b, c, d, e, f = self.affine
        x, y, area = x - c, y - f, a * e - b * d
        return (e * x - b * y) / area - 0.5, (a * y - d * x) / area - 0.5

    def north_up(self) -> tuple[Self, tuple[slice, slice]]:
        """The same cells from the north-west, and the slices that turn a table of them so."""
        a, b, c, d, e, f = self.affine
        rows = columns = slice(None)
        if a < 0 and not self.is_rotated:
            a, c, columns = -a, c + a * self.width, slice(None, None, -1)
        if e > 0 and not self.is_rotated:
            e, f, rows = -e, f + e * self.height, slice(None, None, -1)
        return self._replace(affine=(a, b, c, d, e, f)), (rows, columns)


def _step(axis: Float[np.ndarray, " n"]) -> float | None:
    """The step, or 0 for a single node. Single precision may have moved nodes a little."""
    if len(axis) < 2:
        return 0.0
    step = (axis[-1] - axis[0]) / (len(axis) - 1)
    errors = np.abs(axis - axis[0] - step * np.arange(len(axis)))
    return step if errors.max() < 0.01 * abs(step) else None
