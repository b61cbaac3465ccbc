"""A max-stable field with standard Gumbel margins, and its extremal functions.

The field is the largest of infinitely many storms, each a strength times a random shape. Seen from
one site, at which it is 1, that shape is the site's extremal function (Dombry, Engelke and Oesting,
2016). In our families a map of it is Gaussian, or Gaussian over the root of a chi-square number.
"""

import abc
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxsk._core.parameters import Numbers
from jaxsk.geometry.lag import Separation
from jaxsk.models.field import Field
from jaxsk.special.elementary import as_floats, log_add
from jaxsk.special.gumbel import log_exponential_at, log_exponential_score

Table = Float[np.ndarray, "*sets sites sites"]


class StandardMaxStable(Field):
    """The logarithm of a field with unit Fréchet margins. Its `loc` and `scale` are not used."""

    is_max_stable: ClassVar[bool] = True
    # The `pair_dependence` of an observation with itself.
    own_dependence: ClassVar[float]

    @abc.abstractmethod
    def pair_dependence(self, h: Separation) -> Float[Array, "..."]:
        """The number that decides the joint distribution of two different observations."""

    @abc.abstractmethod
    def pair_parts(self, step: Array, h: Separation) -> tuple[Array, Array, Array]:
        """Where the second value exceeds the first by `step`, the logs of three terms.

        They are the chance that the first site's extremal function stays below the second value,
        the same the other way round, and the density of the former's log at `step`.
        """

    @abc.abstractmethod
    def gaussian_covariance(self, table: Table) -> Table:
        """That of the Gaussian field behind the storms, from the sites' `pair_dependence`."""

    @abc.abstractmethod
    def seen_from(self, row: Float[np.ndarray, "... sites"]) -> tuple[Any, Any]:
        """m and c, where the mapped extremal function of site j is m + (G − c·Gⱼ)/√χ².

        `row` holds the `pair_dependence` of that site with each.
        """

    @abc.abstractmethod
    def mapped(self, log_shape: np.ndarray) -> tuple[np.ndarray, Any]:
        """The map of the log of an extremal function, and the log of its slope."""

    @abc.abstractmethod
    def unmapped(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `mapped`."""

    @property
    def radial_df(self) -> float | None:
        """The degrees of freedom of the chi-square number, if there is one."""
        return None

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        """Two storms give the two values, or one gives both; and no storm exceeds either."""
        u, v = as_floats(z1, z2)
        first, second, shared = self.pair_parts(v - u, h)
        exponent = jnp.exp(first - u) + jnp.exp(second - v)
        return log_add(first + second - v, shared) - u - exponent

    def extremal_coefficient(self, h: Separation) -> Float[Array, "..."]:
        return 2 * jnp.exp(self.pair_parts(jnp.zeros((), self.pair_dependence(h).dtype), h)[0])

    def tail_limit(self, h: Any) -> Float[Array, "..."]:
        return 2 - self.extremal_coefficient(h)

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        (z,) = as_floats(z)
        return -z - jnp.exp(-z)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return jnp.exp(-jnp.exp(-as_floats(z)[0]))

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return self.from_normal_score(ndtri(*as_floats(p)))

    def normal_score(self, z: Numbers) -> Float[Array, "..."]:
        return -log_exponential_score(-as_floats(z)[0])

    def from_normal_score(self, g: Numbers) -> Float[Array, "..."]:
        (g,) = as_floats(g)
        return jnp.where(jnp.isinf(g), g, -log_exponential_at(-jnp.where(jnp.isinf(g), 0.0, g)))

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(np.euler_gamma)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.asarray(math.pi**2 / 6)
