"""A stationary correlation between warped points (Sampson and Guttorp, 1992)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.modules import holding, surfaces_of
from jaxsk._core.parameters import Parameter, parameter
from jaxsk.correlations.composite import Composite, check_part
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.surfaces.warp import Warp


class Warped(Composite):
    """A correlation of the distance between warped points, for a field that is not stationary.

    It is ρ(|w(p) − w(q)|), where a `module` w maps each point into a space of any dimension. It is
    valid wherever `correlation` is valid in that space, and so on the sphere too. A fit trains the
    module's weights, which `params` holds as `warp`, until the likelihood of held-out sites no
    longer rises. A module that starts near the identity, such as p + MLP(p), does best.

    Args:
        correlation: One of distance alone. Its lengthscale is in the units of the warped space.
        module: An Equinox module of a row of `sites.positions`, which on the sphere has three
            Cartesian axes. Called on a distance, the correlation takes that as a warped one.

    Example:
        >>> warped = sk.Warped(sk.Exponential(), jax.numpy.square)
        >>> sites = sk.Sites(x=[1.0, 2.0])
        >>> round(float(warped(warped.lag(sites.points[0], sites.points[1], sites.space))), 4)
        0.0498
    """

    correlation: Correlation = holding()
    warp: Parameter = parameter(None)

    def __init__(self, correlation: Correlation, module: Any) -> None:
        check_part(correlation, "Warped(Exponential(), module)", direction=False, time=False)
        self.correlation, self.warp = correlation, Warp(module)

    @property
    def module(self) -> Any:
        """The module, with the weights that the correlation now has."""
        return self.warp.module

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return self.correlation(h)

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return self.correlation.complement(h)

    def lag(self, p: Any, q: Any, space: Space) -> Float[Array, "..."]:
        """The distance between the warped points."""
        one, two = (
            self.warp(jnp.reshape(end[..., : space.dim], (-1, space.dim))).reshape(
                *end.shape[:-1], -1
            )
            for end in (p, q)
        )
        return warped_distance([*jnp.moveaxis(one - two, -1, 0)])

    def why_constant(self, name: str) -> str | None:
        if name == "warp" and not surfaces_of(self.correlation):
            return None
        return "the warp already varies the range, so give the correlation in it plain numbers"

    def check_axes(self, space: Space) -> None:
        self.correlation.check_axes(self._warped(space))

    def check_space(self, space: Space) -> None:
        self.correlation.check_space(self._warped(space))

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        return self.correlation.limits(self._warped(space))

    def starting_values(self, distance: Any, time: float) -> list[dict[str, Any]]:
        """Over a wide span, since the warp may change the unit of distance."""
        return [
            guess
            for factor in (1.0, 30.0, 1 / 30, 1 / 1000)
            for guess in self.correlation.starting_values(factor * distance, time)
        ]

    @property
    def title(self) -> str:
        return f"warped {self.correlation.title}"

    def _warped(self, space: Space) -> Space:
        return Space(self.warp.n_outputs(space.dim))


def warped_distance(offsets: list[Array]) -> Float[Array, "..."]:
    """The length of an offset, with a slope of 0 where it vanishes."""
    square = sum((offset * offset for offset in offsets), jnp.zeros(()).astype(offsets[0].dtype))
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))
