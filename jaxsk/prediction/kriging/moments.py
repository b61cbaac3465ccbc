"""A model's first two moments, as kriging on the host needs them."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.settings import own_settings
from jaxsk._backend.tuning import tuned_jit
from jaxsk._core.errors import InputError
from jaxsk.conditioning.conditioner import Conditioner
from jaxsk.conditioning.kernels import FieldKernel
from jaxsk.correlations.located import Located
from jaxsk.data import Sites
from jaxsk.geometry import Space
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family


class Moments:
    """Splits each variable, scaled to variance 1, into a continuous signal and white noise.

    Attributes:
        mean, sd: Those of each variable.
        at_site: The covariance matrix of the signals at one site.
        noise: The share of each variable's variance that two observations at a site do not share.
        conditioner: Gives the correlations between points, and solves for neighbourhoods.
        stretch: Where they depend on direction or time, the matrix that takes points to where
            neighbours are searched.
    """

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.space = model, space
        check_family(model, MOMENTS)
        each = np.arange(model.n_variables)
        mean, variance = mean_and_variance(model)
        self.mean = np.broadcast_to(mean, each.shape)
        self.sd = np.sqrt(np.broadcast_to(variance, each.shape))
        if not np.all(np.isfinite(self.mean) & np.isfinite(self.sd) & (self.sd > 0)):
            raise InputError(
                f"Kriging needs a finite mean and variance, but this {type(model).__name__} has "
                f"{mean} and {variance}: give it lighter tails."
            )
        origin = np.zeros(space.n_axes)
        kernel = FieldKernel(model, count=model.n_variables)
        self.conditioner = Conditioner(kernel, space, tabulated=True)
        self.at_site = self.conditioner.exactly_between(origin, origin, each[:, None], each)
        noise = np.maximum(1 - np.diagonal(self.at_site), 0.0)
        self.noise = np.where((np.asarray(model.nugget) == 0) & (noise < 1e-8), 0.0, noise)
        self.at_site[each, each] = 1 - self.noise
        self.stretch = None
        if model.latent.needs_lag:
            self.stretch = model.latent.search_points(np.eye(space.n_axes), space)

    def noise_at(self, points: np.ndarray) -> Float[np.ndarray, "targets variables"]:
        """`noise` at each of these points, which differ where the nugget varies by site."""
        if not isinstance(self.model.latent, Located) or "identity" not in self.model.latent.names:
            return np.broadcast_to(self.noise, (len(points), len(self.noise)))
        twins = self.model.latent.twins(points, self.space)
        return 1 - self.conditioner.exactly_between(points, twins, 0, 0)[:, None]

    def trend(self, sites: Sites) -> Float[np.ndarray, "#replicates sites variables"]:
        """The mean at each site."""
        rule = self.model.location_rule
        return rule.values(self.mean, rule.effect(sites))


def mean_and_variance(model: Model) -> tuple[np.ndarray, np.ndarray]:
    with own_settings():
        return jax.device_get(_margin(model))


@tuned_jit(effort="default")
def _margin(model: Model) -> tuple[Array, Array]:
    return model.mean, model.variance
