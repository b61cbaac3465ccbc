"""Covariates that repeat a coordinate, and so are known at every target."""

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import warn
from jaxsk.data.sites import Sites
from jaxsk.geometry.longitudes import in_one_piece, spelt_near


class Trends:
    """Those of some sites.

    Attributes:
        axes: The axis that each repeats, by the name of the covariate.
    """

    def __init__(self, sites: Sites) -> None:
        self.axes: dict[str, str] = {}
        self._middles: dict[str, float] = {}
        if len(sites) < 2:
            return
        for k, name in enumerate(sites.covariate_names):
            for axis, column in sites.coordinates.items():
                covariate = sites.covariates[..., k]
                if repeats(covariate, column, axis):
                    self.axes[name] = axis
                    self._middles[name] = (np.nanmin(covariate) + np.nanmax(covariate)) / 2

    def at(self, targets: Sites) -> dict[str, Float[np.ndarray, " targets"]]:
        """Their values at targets in the same CRS, with longitudes spelt as at the sites."""
        columns = targets.coordinates if self.axes else {}
        return {
            name: spelt_near(columns[axis], self._middles[name]) if axis == "lon" else columns[axis]
            for name, axis in self.axes.items()
        }


def repeats(covariate: Float[np.ndarray, "... sites"], column: np.ndarray, axis: str) -> bool:
    """Whether a covariate is this coordinate, but for rounding and for turns of longitude."""
    if column.dtype.kind != "f" or not len(column):
        return False
    errors = covariate - column
    errors = np.abs(spelt_near(errors, 0.0) if axis == "lon" else errors)
    spread = np.fmax.reduce(column) - np.fmin.reduce(column)
    tolerance = min(1e-6 * np.fmax.reduce(np.abs(column)), 1e-3 * spread)
    return bool(np.any(errors <= tolerance) and not np.any(errors > tolerance))


def warn_of_jumps(sites: Sites) -> None:
    """Warns of a trend in longitude that jumps by a whole turn within the region."""
    if sites.radius is None:
        return
    for k, name in enumerate(sites.covariate_names):
        covariate = sites.covariates[..., k]
        spread = np.ptp(covariate) if covariate.size else 0.0
        is_wide_trend = spread > 180 and repeats(covariate, sites.coordinates["lon"], "lon")
        if is_wide_trend and np.ptp(in_one_piece(covariate.ravel())) < spread - 1:
            warn(
                f"The covariate {name!r} is the longitude, but jumps by 360° within the "
                "region: spell it in one piece, such as 170 to 190 across the date line."
            )
