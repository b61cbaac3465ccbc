"""The base class of the families of several variables."""

import abc
import itertools
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsk._core.errors import InputError
from jaxsk._core.layout import symmetric
from jaxsk._core.modules import single_numbers, with_values
from jaxsk._core.parameters import Interval, Numbers, Parameter, is_traced, parameter
from jaxsk.correlations import Correlation
from jaxsk.geometry import Lag, Space
from jaxsk.geometry.lag import Separation
from jaxsk.models.field import Field, positive_gap
from jaxsk.models.multivariate.cross import CrossChart, above_diagonal, check_cross
from jaxsk.special.elementary import materialize

Component: TypeAlias = Int[ArrayLike, "..."]
Components: TypeAlias = tuple[Component, Component]


def pick(value: Parameter, component: Component) -> Parameter:
    """A variable's entry. Selection, unlike indexing, vectorises and has no scatter in reverse."""
    if jnp.ndim(value) == 0:
        return value
    first, *others = (jnp.where(component == k, value[k], 0.0) for k in range(len(value)))
    return materialize(sum(others, first))


class MultivariateField(Field):
    """Several variables, each a field of one family, whose latent fields are correlated.

    `loc`, `scale`, `nugget`, `lengthscale` and the family's own parameters have one entry a
    variable; a single number stands for all. `beta` has shape (covariates, variables). Methods of
    two observations take `components=(i, j)`. The margin's methods broadcast over a last axis of
    variables.

    Attributes:
        cross: The latent correlation of two variables at one site: a number for two variables,
            else a matrix. At distance h it is `cross·ρ(h)`, with the mean of the two
            lengthscales, and each variable's nugget shrinks it by √(1 − nugget).
        separable: Whether a fit keeps one lengthscale for all variables.
    """

    cross: Parameter = parameter(0.0, Interval(-1.0, 1.0, "both"), null=0.0, chart=CrossChart())
    separable: bool = eqx.field(default=False, static=True, kw_only=True)

    is_multivariate: ClassVar[bool] = True
    per_variable: ClassVar[tuple[str, ...]] = ("loc", "scale", "nugget", "lengthscale")

    def __check_init__(self) -> None:
        sizes = self._sizes()
        if len(set(sizes.values())) > 1:
            raise InputError(f"The parameters disagree on the number of variables: {sizes}.")
        if not is_traced(self.cross):
            self._check_symmetric()
            if np.linalg.eigvalsh(symmetric(self._cross_entries()))[0] <= 0:
                raise InputError("cross must be positive definite: shrink it towards 0.")

    def _check_symmetric(self) -> None:
        cross, matrix = np.asarray(self.cross), symmetric(self._cross_entries())
        if cross.ndim and not (cross.shape == matrix.shape and np.allclose(cross, matrix)):
            raise InputError("cross is a number, or a symmetric matrix with a diagonal of 1.")

    def _sizes(self) -> dict[str, int]:
        """The number of variables, by each parameter that tells it."""
        params, names = self.params, self._by_variable
        for name in names:
            if jnp.ndim(params[name]) > 1:
                raise InputError(f"{name} is a number, or a list with one entry a variable.")
        for name, value in single_numbers(self).items():
            if name not in names and jnp.ndim(value):
                raise InputError(f"All variables share {name}: give it one number.")
        return {n: len(params[n]) for n in (*names, "cross") if jnp.ndim(params[n])}

    @property
    def _by_variable(self) -> list[str]:
        """Those of `per_variable` that this model has. A nested correlation serves all alike."""
        params = self.params
        return [name for name in self.per_variable if name in params]

    def _cross_entries(self) -> Float[np.ndarray, " n"]:
        count, cross = self.n_variables, np.asarray(self.cross)
        return above_diagonal(cross if cross.ndim == 2 else np.full((count, count), cross.flat[0]))

    @property
    def n_variables(self) -> int:
        """How many variables the parameters speak of; two if all of them are single numbers."""
        return next(iter(self._sizes().values()), 2)

    def for_variables(self, count: int) -> Self:
        if count < 2 or (self._sizes() and count != self.n_variables):
            raise InputError(
                f"This {type(self).__name__} models {self.n_variables} variables, but the data "
                f"have {count}: give one entry a variable, and name the data's variables."
            )
        if not is_traced(self.cross):  # `replace` checks supports alone
            self._check_symmetric()
        params, xp = self.params, jnp if is_traced(self) else np
        values = {name: params[name] * xp.ones(count) for name in self._by_variable}
        if self.separable and "lengthscale" in values:
            values["lengthscale"] = xp.asarray(xp.mean(params["lengthscale"]))
        if count > 2 and jnp.ndim(self.cross) == 0:
            values["cross"] = xp.where(np.eye(count, dtype=bool), 1.0, self.cross)
        return with_values(self, values)

    def check_space(self, space: Space) -> None:
        self.latent.check_space(space)
        check_cross(self._cross_entries(), self.latent, space)

    @abc.abstractmethod
    def marginal(self, component: Component | None) -> Field:
        """The field of one variable; with `None`, the margins of all, along a last axis."""

    def marginal_arguments(self, component: Component | None) -> dict[str, Any]:
        """The keywords that build `marginal(component)`."""
        if component is not None:
            self._check_positions(component)
        params, ones = self.params, np.ones(self.n_variables)
        values = {
            name: params[name] * ones if component is None else pick(params[name], component)
            for name in self._by_variable
        }
        latent = with_values(self.latent, {"lengthscale": values.pop("lengthscale", None)})
        return {"latent": latent, "nugget_on": self.nugget_on, **values}

    def logpdf(self, z: Numbers) -> Float[Array, "... variables"]:
        return self.marginal(None).logpdf(z)

    def cdf(self, z: Numbers) -> Float[Array, "... variables"]:
        return self.marginal(None).cdf(z)

    def quantile(self, p: Numbers) -> Float[Array, "... variables"]:
        return self.marginal(None).quantile(p)

    @property
    def mean(self) -> Float[Array, " variables"]:
        return self.marginal(None).mean

    @property
    def variance(self) -> Float[Array, " variables"]:
        return self.marginal(None).variance

    @abc.abstractmethod
    def covariance(self, h: Separation, components: Components = (0, 0)) -> Float[Array, "..."]:
        """The covariance of two different observations, of variables i and j."""

    def correlation(self, h: Separation, components: Components = (0, 0)) -> Float[Array, "..."]:
        first, second = (pick(self.variance, component) for component in components)
        return self.covariance(h, components) / jnp.sqrt(first * second)

    def variogram(self, h: Separation, components: Components = (0, 0)) -> Float[Array, "..."]:
        """Half the covariance of the two variables' increments: for i ≠ j, the cross-variogram."""
        i, j = components
        zero: Any = Lag(x=0.0) if self.latent.needs_lag else 0.0
        at_site = jnp.where(i == j, pick(self.variance, i), self.covariance(zero, components))
        return at_site - self.covariance(h, components)

    def log_scales(self, components: Components) -> Float[Array, "..."]:
        """log `scale[i]` + log `scale[j]`."""
        i, j = components
        return pick(jnp.log(self.scale), i) + pick(jnp.log(self.scale), j)

    def latent_between(self, components: Components) -> tuple[Parameter, Correlation]:
        """Two variables' latent correlation without the nugget, as a factor and a function of h."""
        i, j = components
        self._check_positions(i, j)
        own = getattr(self.latent, "lengthscale", 1.0)
        lengthscale = (pick(own, i) + pick(own, j)) / 2
        cross = self.cross
        if jnp.ndim(cross):
            low, high = jnp.minimum(i, j), jnp.maximum(i, j)
            cross = sum(
                jnp.where((low == a) & (high == b), cross[a, b], 0.0)
                for a, b in itertools.combinations(range(len(cross)), 2)
            )
        return jnp.where(i == j, 1.0, cross), with_values(self.latent, {"lengthscale": lengthscale})

    def base_correlation(
        self, h: Separation, components: Components = (0, 0)
    ) -> Float[Array, "..."]:
        factor, latent = self.latent_between(components)
        return factor * (1 - self._joint_nugget(components)) * latent(h)

    def auxiliary_correlation(
        self, h: Separation, components: Components = (0, 0)
    ) -> Float[Array, "..."]:
        return 1 - self.auxiliary_gap(h, components)

    def base_gap(self, h: Separation, components: Components = (0, 0)) -> Float[Array, "..."]:
        return self._gap(h, components, self._joint_nugget(components))

    def auxiliary_gap(self, h: Separation, components: Components = (0, 0)) -> Float[Array, "..."]:
        nugget = self._joint_nugget(components) if self.nugget_on == "all" else 0.0
        return self._gap(h, components, nugget)

    def _gap(
        self, h: Separation, components: Components, nugget: Parameter | float
    ) -> Float[Array, "..."]:
        factor, latent = self.latent_between(components)
        gap = 1 - factor + factor * (nugget + (1 - nugget) * latent.complement(h))
        return materialize(positive_gap(gap))

    def _joint_nugget(self, components: Components) -> Parameter:
        """1 − √((1 − nuggetᵢ)(1 − nuggetⱼ)), in a form that keeps the digits of small nuggets."""
        a, b = (pick(self.nugget, component) for component in components)
        return (a + b - a * b) / (1 + jnp.sqrt((1 - a) * (1 - b)))

    def _check_positions(self, *components: Component) -> None:
        """`pick` would give 0 for a variable that is not there."""
        limit = self.n_variables if self._sizes() else np.inf
        for each in () if is_traced(components) else map(np.asarray, components):
            if np.any((each < 0) | (each >= limit)):
                raise InputError(f"components must lie in 0 to {self.n_variables - 1}, not {each}.")
