"""A map of the chance that a level is exceeded."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsk._core.errors import InputError
from jaxsk.plots.canvas import FITTED
from jaxsk.plots.maps import View
from jaxsk.prediction import Prediction
from jaxsk.prediction.prediction import as_levels


def exceedance(
    prediction: Prediction,
    level: float,
    ax: Axes | None = None,
    *,
    variable: Any = None,
    replicate: Any = None,
    time: Any = None,
    average: bool = False,
    sites: bool = True,
    **style: Any,
) -> Axes:
    """Maps the chance that a new value is above a level.

    Args:
        prediction: What `predict` returned.
        level: The threshold, in the data's units.
        ax: Where to draw. The default is a new figure.
        variable, replicate, time: Which to show, by name or label. The default is the first.
        average: Shows the mean over the replicates, such as the expected share of days above the
            level.
        sites: Whether to mark the sites of the data, if there are at most 5,000.
        style: For matplotlib, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The matplotlib axes.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> prediction = sk.predict(model, data, sk.grid(data, 20))
        >>> ax = sk.plots.exceedance(prediction, 1.0)
    """
    view, above = View(prediction, variable, replicate, time, sites), as_levels(level, "level")
    if above.ndim:
        raise InputError(f"A map shows one level: give one number, not {level!r:.40}.")
    if average and replicate is not None:
        raise InputError("Give replicate= for one replicate or average=True for all, not both.")
    chances = prediction.exceedance(above)
    averaged = average and chances.ndim > 1 + (prediction.variables is not None)
    if averaged:
        chances = np.broadcast_to(chances.mean(axis=0), chances.shape)
    colors: dict[str, Any] = {"color": FITTED}
    if len(view.where) == 2:
        ends = {"vmin": 0.0, "vmax": max(np.nanmax(view.pick(chances)), 1e-6)}
        colors = {"cmap": "YlOrRd"} | ({} if "norm" in style else ends)
    ax = view.draw(ax, chances, f"chance of {view.name} above {above:g}", colors | style)
    if averaged:
        ax.set_title(f"mean over {len(chances):,} replicates")
    return ax
