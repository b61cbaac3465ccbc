"""The distribution of single values against a fitted or a predicted one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError
from jaxsk.data.arrays import as_numbers
from jaxsk.diagnostics import scores
from jaxsk.diagnostics.residuals import (
    Source,
    data_of,
    find_replicate,
    find_variable,
    observed,
    residuals,
    shows_latent,
)
from jaxsk.plots.canvas import DATA, FILL, FITTED, REFERENCE, add_legend, axes_for, residual_label
from jaxsk.plots.fitted import expected_shares, fitted, fitted_label
from jaxsk.prediction import Prediction

_TAIL, _MIDDLE = 300, 400  # how many points a QQ plot draws of each tail, and between them


def histogram(
    data: Source,
    ax: Axes | None = None,
    *,
    variable: Any = None,
    replicate: Any = None,
    bins: Any = None,
) -> Axes:
    """Plots a histogram of the values, beside the Gaussian density and that of a fit.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out. A copula, or a fit of
            censored data, shows the values as they are, beside the share it expects in each bin.
        ax: Where to draw. The default is a new figure.
        variable, replicate: Which variable (the first by default) and replicate (all by default).
        bins: How many bins, or their edges.

    Returns:
        The matplotlib axes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> ax = sk.plots.histogram(data)
    """
    values, k = _sample(data_of(data) if shows_latent(data) else data, variable, replicate)
    try:
        heights, edges = np.histogram(values, _edges(values) if bins is None else bins)
    except (TypeError, ValueError):
        raise InputError(f"bins takes a number, or rising edges, not {bins!r}.") from None
    ax, z = axes_for(ax), np.linspace(edges[0], edges[-1], 600)
    beyond = len(values) - int(heights.sum())
    label = f"{counted(beyond, 'value')} beyond the axis" if beyond else None
    ax.stairs(heights / len(values) / np.diff(edges), edges, fill=True, color=FILL, label=label)
    if shows_latent(data):
        expected = expected_shares(data, edges, replicate) / np.diff(edges)
        ax.stairs(expected, edges, color=FITTED, linewidth=1.5, label="fitted margin")
        ax.set(xlabel=residual_label(data_of(data), k), ylabel="density")
        add_legend(ax, "upper left" if np.median(values) > z.mean() else "upper right")
        return ax
    gaussian = np.exp(-(((z - values.mean()) / values.std()) ** 2) / 2) / np.sqrt(2 * np.pi)
    ax.plot(z, gaussian / values.std(), "--", color=REFERENCE, lw=1, label="Gaussian, same moments")
    density = fitted(data, "logpdf", (k,), z)
    if density is not None:
        ax.plot(z, np.exp(density), color=FITTED, label=fitted_label(data))
    ax.set(xlabel=residual_label(data, k), ylabel="density", ylim=(0, 1.2 * ax.get_ylim()[1]))
    add_legend(ax, "upper left" if np.median(values) > z.mean() else "upper right")
    return ax


def qq(
    data: Source, ax: Axes | None = None, *, variable: Any = None, replicate: Any = None
) -> Axes:
    """Plots the sorted values against the quantiles of a fit's margin, or else of a Gaussian.

    Of many values, the tails are drawn whole and the middle is thinned.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out. A copula, or a fit of
            censored data, shows the values of its latent field that have the same ranks.
        ax: Where to draw. The default is a new figure.
        variable, replicate: Which variable (the first by default) and replicate (all by default).

    Returns:
        The matplotlib axes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> ax = sk.plots.qq(data)
    """
    values, k = _sample(data, variable, replicate)
    n, tail = len(values), np.arange(min(_TAIL, len(values)))
    middle = np.linspace(0, n - 1, _MIDDLE).astype(int)
    steps = np.geomspace(1, n, _MIDDLE // 2).astype(int) - 1
    ranks = np.unique(np.concatenate([tail, steps, middle, n - 1 - steps, n - 1 - tail]))
    chances = (ranks + 0.5) / n
    expected = fitted(data, "quantile", (k,), chances)
    law = "Gaussian" if expected is None else fitted_label(data)
    if expected is None:
        expected = values.mean() + values.std() * ndtri(chances)
    ax = axes_for(ax)
    ax.plot(expected, np.sort(values)[ranks], "o", color=DATA, markersize=3, markeredgewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=FITTED, linewidth=1)
    if shows_latent(data):
        law = "latent field"
    ax.set(xlabel=f"quantile of the {law}", ylabel=residual_label(data, k))
    return ax


def pit(
    scored: Any,
    observed: Any = None,
    ax: Axes | None = None,
    *,
    variable: Any = None,
    bins: int = 10,
) -> Axes:
    """Plots a histogram of the probability integral transform (PIT), to check calibration.

    That is the predictive cdf at each observation, and is flat where the predictive distributions
    are right. A U shape means that they are too narrow, and a hump that they are too wide.

    Args:
        scored: A prediction; or what `scores` or `cross_validate` gave; or the PIT values.
        observed: With a prediction, the observations at its targets.
        ax: Where to draw. The default is a new figure.
        variable: Which variable: by name for a prediction, and else by its position on the last
            axis. The default is all together.
        bins: How many bins.

    Returns:
        The matplotlib axes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> ax = sk.plots.pit(sk.cross_validate(result))
    """
    if isinstance(observed, Axes) and ax is None:  # the second argument of every other plot
        observed, ax = None, observed
    values, bins = _pit_values(scored, observed, variable), as_count(bins, "bins")
    heights, edges = np.histogram(values, bins, (0, 1), density=True)
    ax, noise = axes_for(ax), ndtri(0.975) * np.sqrt((bins - 1) / len(values))
    ax.bar(edges[:-1], heights, 1 / bins, align="edge", color=FILL, edgecolor="white")
    ax.axhline(1, color=FITTED, linewidth=1, label="calibrated")
    band = "95% range for independent values"
    ax.axhspan(max(0, 1 - noise), 1 + noise, color=FITTED, alpha=0.12, linewidth=0, label=band)
    ax.set(xlabel="probability integral transform", ylabel="density", xlim=(0, 1))
    ax.set_ylim(0, 1.25 * max(heights.max(), 1 + noise))
    add_legend(ax, "upper center")
    return ax


def _pit_values(scored: Any, observed: Any, variable: Any) -> Float[np.ndarray, " n"]:
    if isinstance(scored, Prediction) != (observed is not None):
        raise InputError("Give a prediction with what was observed, or scores on their own.")
    if isinstance(scored, Prediction):
        variable = None if variable is None else find_variable(scored, variable)
        scored = scores(scored, observed)
    values = as_numbers(scored.get("pit") if isinstance(scored, Mapping) else scored, "pit")
    if variable is not None:
        count = np.size(scored["n"]) if isinstance(scored, Mapping) else values.shape[-1]
        if variable not in range(count):
            raise InputError(f"Scores have no variable {variable!r}: give its position, from 0.")
        values = values.reshape(-1, count)[:, int(variable)]
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or values.max() > 1:
        raise InputError("PIT values lie from 0 to 1: give what scores or cross_validate returns.")
    return values


def _sample(source: Source, variable: Any, replicate: Any) -> tuple[Float[np.ndarray, " n"], int]:
    data = residuals(source)
    k = find_variable(data, variable)
    values = observed(data, k)
    if replicate is not None:
        values = values[find_replicate(data.replicate_labels, len(values), replicate)]
    values = values[~np.isnan(values)]
    if not len(values) or not np.ptp(values):
        raise InputError("The values are all equal or missing, so they have no spread to draw.")
    return values, k


def _edges(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " edges"]:
    """Freedman and Diaconis's width, in whole steps of rounded values, or bins would alternate.

    A few far values are left out, since they would squeeze all the others into one bin.
    """
    low, first, third, high = np.quantile(values, [0.005, 0.25, 0.75, 0.995])
    near = np.abs(values - (low + high) / 2) <= (high - low or np.inf)
    levels, spread = np.unique(values[near]), third - first
    levels = levels if len(levels) > 1 else np.unique(values)
    span, step = np.ptp(levels), np.median(np.diff(levels))
    width = np.clip(2 * spread / np.cbrt(len(values)), span / 80, span / 8)
    width, start = step * max(1, round(width / step)), levels[0] - min(step, width) / 2
    return start + width * np.arange((levels[-1] - start) // width + 2)
