"""Figures for a first look at data: how Gaussian they are, and how far apart their sites."""

import numpy as np
import pandas as pd

from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.data import Data, check_fittable
from jaxsk.data.places import Places
from jaxsk.diagnostics.neighbors import nearest
from jaxsk.diagnostics.residuals import less, observed, variable_names
from jaxsk.fitting.initial_guesses import describe, least_squares
from jaxsk.models import Sample

_ORDERS = (1, 5, 10, 20, 50)


def detrended(data: Data) -> Data:
    """The data less the least-squares effect of their covariates. The intercept stays in."""
    check_fittable(data, 1 + len(data.sites.covariate_names))
    if not data.sites.covariate_names:
        return data
    names = tuple(f"{name} less covariate effect" for name in variable_names(data))
    data = less(data, data.sites.covariates @ least_squares(data, None))
    return evolve(data, variables=names) if data.variables else evolve(data, name=names[0])


def per_exposure(data: Data) -> Data:
    """Counts over their exposure, which can be compared from site to site."""
    if data.sites.exposure is None:
        return data
    values = (data.cube / data.sites.exposure[..., None]).reshape(data.values.shape)
    names = tuple(f"{name} per exposure" for name in variable_names(data))
    named = {"variables": names} if data.variables else {"name": names[0]}
    return evolve(data, values=values, **named)


def moments(data: Data) -> pd.DataFrame:
    """One row a variable. A Gaussian has skewness 0 and excess kurtosis 0."""
    rows = []
    for k, name in enumerate(variable_names(data)):
        values = observed(data, k)
        seen = values[~np.isnan(values)]
        sample = Sample(*describe(seen))
        counts = {"variable": name, "count": seen.size, "missing": values.size - seen.size}
        spread = {"min": seen.min(), "median": np.median(seen), "max": seen.max()}
        shape = {"skewness": sample.skewness, "excess kurtosis": sample.kurtosis}
        rows.append(counts | spread | {"mean": sample.mean, "sd": sample.sd} | shape)
    return pd.DataFrame(rows)


def neighbor_distances(data: Data) -> pd.DataFrame:
    """Quantiles of the distance to the k-th nearest other place, from up to 10,000 places.

    `pairs` is about how many pairs of places a cutoff at the median distance gives.
    """
    places = Places(evolve(data, sites=data.sites.without_time))
    if len(places) < 2:
        raise InputError("All the observations are at one place: check the coordinates.")
    orders = np.unique(np.minimum(_ORDERS, len(places) - 1))
    some, points = places.sample(5000), places.points
    near = nearest(points, some, orders[-1])[:, orders - 1]
    distances = places.space.distance(points[some, None], points[near])
    low, median, high = np.quantile(distances, [0.1, 0.5, 0.9], axis=0)
    reaches = places.space.chord(median) * (1 + 1e-9)
    within = [places.tree.query_ball_point(points[some], r, return_length=True) for r in reaches]
    pairs = np.round((np.mean(within, axis=1) - 1) * len(places) / 2).astype(np.int64)
    return pd.DataFrame(
        {"neighbour": orders, "10%": low, "median": median, "90%": high, "pairs": pairs}
    )
