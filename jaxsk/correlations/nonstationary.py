"""Correlations whose parameters vary by site, in the form in which they are computed.

A correlation that holds surfaces cannot be called. `localize` gives one that holds none, and that
reads a few local quantities at the two ends of a `Lag`. `local_columns` works those out from the
surfaces' values, once for each site.

With a matrix Σ at each end and S their mean, the correlation of Paciorek and Schervish (2006) is
|Σ₁|^¼·|Σ₂|^¼·|S|^(−½)·ρ(√(dᵀS⁻¹d)). The code holds 1 less that factor, its deficit, so that 1 − ρ
keeps its digits at near sites.
"""

import abc
import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.modules import (
    PLAIN,
    Role,
    holding,
    parts_of,
    surfaces_of,
    with_parts,
    with_site_values,
)
from jaxsk._core.parameters import Parameter, is_traced, parameter
from jaxsk.correlations.anisotropic import Anisotropic
from jaxsk.correlations.composite import Composite
from jaxsk.correlations.correlation import Correlation
from jaxsk.correlations.warped import Warped, warped_distance
from jaxsk.geometry.lag import Lag
from jaxsk.geometry.space import Space

Columns: TypeAlias = dict[str, Float[Any, "..."]]
# The local quantities that are positive, by the last word of their names.
POSITIVE_COLUMNS = ("range", "xx", "yy", "area")


class _Local(Composite):
    """A stationary `correlation` at an effective distance, times a factor of at most 1.

    Attributes:
        key: What the names of its local quantities begin with.
        dim: The dimension of the space that the distance is taken in.
    """

    correlation: Correlation = holding()
    key: str = eqx.field(static=True, default="")
    dim: int = eqx.field(static=True, default=0)

    needs_lag = True
    is_stationary = False

    @abc.abstractmethod
    def split(self, h: Lag) -> tuple[Any, Any]:
        """The deficit of the factor, and the effective distance."""

    def __call__(self, h: Lag) -> Float[Array, "..."]:
        deficit, distance = self.split(h)
        return (1 - deficit) * self.correlation(distance)

    def complement(self, h: Lag) -> Float[Array, "..."]:
        deficit, distance = self.split(h)
        return _joined(deficit, self.correlation.complement(distance))

    def check_space(self, space: Space) -> None:
        """The correlation that it was made from has been checked."""

    def check_axes(self, space: Space) -> None:
        """Likewise."""

    def _at_ends(self, h: Lag, name: str) -> tuple[Array, Array]:
        return (h.ends or {})[self.key + name]


class LocalRange(_Local):
    """Σ = ℓ²·I, where the `range` ℓ is in units of the correlation's lengthscale."""

    def split(self, h: Lag) -> tuple[Array, Array]:
        deficit, inverse_root = _along_one_axis(*self._at_ends(h, "range"))
        if self.dim == 2:
            return deficit, h.distance * inverse_root
        root = _root(deficit)
        return root if self.dim == 1 else _joined(deficit, root), h.distance * inverse_root


class LocalEllipse(_Local):
    """Σ has the entries `xx`, `xy` and `yy`, with |Σ|^½ its `area`. Any z has its own `range`."""

    vertical_ratio: Parameter = parameter(None)

    needs_direction = True

    def split(self, h: Lag) -> tuple[Array, Array]:
        xx, xy, yy = (sum(self._at_ends(h, name)) / 2 for name in ("xx", "xy", "yy"))
        one, two = self._at_ends(h, "area")
        inverse = 1 / (xx * yy - xy * xy)
        x, y, z = (0.0 if each is None else each for each in (h.x, h.y, h.z))
        deficit = _root(jnp.maximum(1 - one * two * inverse, 0.0))
        square = (yy * x * x - 2 * xy * x * y + xx * y * y) * inverse
        if self.dim > 2:
            vertical, inverse_root = _along_one_axis(*self._at_ends(h, "range"))
            ratio = 1.0 if self.vertical_ratio is None else self.vertical_ratio
            deficit = _joined(deficit, _root(vertical))
            square = square + (z * ratio * inverse_root) ** 2
        is_zero = square <= 0
        return deficit, jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, square)))


class LocalWarp(_Local):
    """The distance between warped points, which have `dim` axes."""

    def split(self, h: Lag) -> tuple[float, Array]:
        ends = (self._at_ends(h, f"warp{k}") for k in range(self.dim))
        return 0.0, warped_distance([one - two for one, two in ends])


class LocalNugget(_Local):
    """A correlation times √((1 − n₁)(1 − n₂)), for the `nugget` n at each end.

    Where the ends carry an `identity` and share it, they are one observation, with no nugget.
    """

    def split(self, h: Lag) -> tuple[Array, Lag]:
        deficit = _root(_joined(*self._at_ends(h, "nugget")))
        if "identity" in (h.ends or {}):
            one, two = self._at_ends(h, "identity")
            deficit = jnp.where(one == two, 0.0, deficit)
        return deficit, h


def _along_one_axis(one: Array, two: Array) -> tuple[Array, Array]:
    """1 − ℓ₁ℓ₂/m and 1/√m, for the mean m of the squares of two ranges."""
    inverse_root = 1 / jnp.sqrt((one * one + two * two) / 2)
    return ((one - two) * inverse_root) ** 2 / 2, inverse_root


def _joined(one: Any, two: Any) -> Array:
    """The deficit of a product."""
    return one + (1 - one) * two


def _root(deficit: Array) -> Array:
    """The deficit of a square root."""
    return deficit / (1 + jnp.sqrt(1 - deficit))


def localize(correlation: Correlation, space: Space, units: Mapping[str, Any]) -> Correlation:
    """The correlation with no surfaces. A varying lengthscale counts in its `units`, or else 1."""
    return _localized(correlation, space, units, ())


def _localized(part: Any, space: Space, units: Mapping[str, Any], roles: tuple[Role, ...]) -> Any:
    if part.is_stationary:
        return part
    kind, key = _kind_of(part), _name("", roles) + ":"
    if kind is None:
        parts = [_localized(each, space, units, (role, *roles)) for each, role in parts_of(part)]
        return with_parts(part, parts)
    if kind is LocalWarp:
        return LocalWarp(correlation=part.correlation, key=key, dim=part.warp.n_outputs(space.dim))
    inner = part if kind is LocalRange else part.correlation
    if not inner.is_stationary:
        unit = units.get(_name("lengthscale", roles), np.ones(()))
        inner = with_site_values(inner, {"lengthscale": unit})
    if kind is LocalRange:
        return LocalRange(correlation=inner, key=key, dim=space.dim)
    return LocalEllipse(
        correlation=inner, key=key, dim=space.dim, vertical_ratio=part.vertical_ratio
    )


def local_columns(
    correlation: Correlation, space: Space, values: Mapping[str, Any], units: Mapping[str, Any]
) -> Columns:
    """The quantities that `localize` reads, from the values of the surfaces at some sites."""
    xp: Any = jnp if is_traced((correlation, values)) else np
    columns: Columns = {}
    for part, roles in _local_parts(correlation, ()):
        kind, key = _kind_of(part), _name("", roles) + ":"
        own = {name: values[_name(name, roles)] for name in surfaces_of(part)}
        length = own.get("lengthscale", 1.0) / units.get(_name("lengthscale", roles), 1.0)
        if kind is LocalWarp:
            found = {f"warp{k}": own["warp"][..., k] for k in range(own["warp"].shape[-1])}
        elif kind is LocalRange:
            found = {"range": length}
        else:
            turn = own.get("angle", part.angle) * (math.pi / 180)
            ratio = own.get("ratio", part.ratio)
            sine, cosine, along, across = (
                xp.sin(turn),
                xp.cos(turn),
                length**2,
                (length / ratio) ** 2,
            )
            found = {
                "xx": along * sine**2 + across * cosine**2,
                "xy": (along - across) * sine * cosine,
                "yy": along * cosine**2 + across * sine**2,
                "area": along / ratio,
            }
            found |= {"range": length} if space.dim > 2 else {}
        columns |= {key + name: column for name, column in found.items()}
    return columns


def _local_parts(part: Any, roles: tuple[Role, ...]) -> Iterator[tuple[Any, tuple[Role, ...]]]:
    if part.is_stationary:
        return
    if _kind_of(part) is not None:
        yield part, roles
        return
    for each, role in parts_of(part):
        yield from _local_parts(each, (role, *roles))


def _kind_of(part: Any) -> type[_Local] | None:
    """What computes this part of a correlation, or `None` if its own parts are left to."""
    if isinstance(part, Warped):
        return LocalWarp
    if isinstance(part, Anisotropic) and {"angle", "ratio"} & surfaces_of(part).keys():
        return LocalEllipse
    return None if parts_of(part) else LocalRange


def _name(own: str, roles: tuple[Role, ...]) -> str:
    """What the whole correlation calls a parameter of a part, whose nearest holder comes first."""
    for role in roles or (PLAIN,):
        own = role.name(own)
    return own
