"""What separates two observations: a distance, and where they matter a direction and a time.

Code that holds two arrays of points never builds a `Lag` itself. It asks the correlation:

    h = model.latent.lag(p, q, sites.space)  # for `pair_logpdf`, `covariance`, `latent(h)`, …
    tree = KDTree(model.latent.search_points(sites.points, sites.space))

`p` and `q` are rows of `sites.points`, whose last column is the time if the sites have one. `h` is
a plain array of distances for an isotropic correlation in space, and else a `Lag`. Both have
`shape`, `len` and indexing; anything else, such as a reshape, goes through `jax.tree.map`.
"""

import datetime
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError
from jaxsk._core.parameters import Numbers, is_traced


class Lag(eqx.Module):
    """The step from one observation to another, with its direction or its time lag.

    It stands for a distance wherever a correlation needs more than one. The arguments broadcast,
    and every attribute that is not `None` has their common shape.

    Args:
        distance: The distance in space. By default it is the length of the offset, or 0.
        x, y, z: The offset along each axis of the sites. Of `x` and `y`, one left out is 0.
        direction: With a distance, in place of the offset: degrees clockwise from north (y).
        time: The time lag, in the unit of the sites' times, which for dates is days.

    Example:
        >>> float(sk.Lag(x=3.0, y=4.0, time=1.0).distance)
        5.0
    """

    distance: Float[Any, "..."]
    x: Float[Any, "..."] | None
    y: Float[Any, "..."] | None
    z: Float[Any, "..."] | None
    time: Float[Any, "..."] | None
    # Under a non-stationary correlation, each of its local quantities at the two ends.
    ends: dict[str, tuple[Any, Any]] | None

    def __init__(
        self,
        distance: Any = None,
        *,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        direction: Any = None,
        time: Any = None,
    ) -> None:
        given = distance, x, y, z, direction, time
        xp: Any = jnp if is_traced(given) else np
        distance, x, y, z, direction, time = arrays = [_as_floats(each, xp) for each in given]
        try:
            shape = np.broadcast_shapes(*(each.shape for each in arrays if each is not None))
        except ValueError:
            raise InputError("The arguments of a Lag must have shapes that broadcast.") from None
        offset = [each for each in (x, y, z) if each is not None]
        if (distance is not None and offset) or (distance is None and direction is not None):
            raise InputError("A Lag takes x= and y=, or else a distance and its direction=.")
        if xp is np and distance is not None and np.any(distance < 0):
            raise InputError("A Lag's distance is negative: an offset with a sign goes in x=, y=.")
        if direction is not None:
            x, y = (distance * part(xp.radians(direction)) for part in (xp.sin, xp.cos))
        elif distance is None:
            distance = xp.sqrt(sum(each * each for each in offset))
            x, y = (0 * distance if each is None else each for each in (x, y))
        parts, self.ends = (distance, x, y, z, time), None
        self.distance, self.x, self.y, self.z, self.time = (
            None if each is None else xp.broadcast_to(each, shape) for each in parts
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.distance.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return len(self.distance)

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda part: part[index], self)

    def __repr__(self) -> str:
        parts = {name: getattr(self, name) for name in _PARTS}
        return f"Lag({', '.join(f'{k}={v}' for k, v in parts.items() if v is not None)})"


Separation: TypeAlias = Numbers | Lag
_PARTS = ("distance", "x", "y", "z", "time")


def make_lag(**parts: Any) -> Lag:
    """A lag of these attributes, and `None` for the others. Nothing is converted or checked."""
    lag = object.__new__(Lag)
    for name in (*_PARTS, "ends"):
        object.__setattr__(lag, name, parts.get(name))
    return lag


def distance_of(h: Separation) -> Any:
    """The distance in space."""
    return h.distance if isinstance(h, Lag) else h


def time_of(h: Separation) -> Any:
    """The size of the time lag, which is 0 where none is given."""
    if isinstance(h, Lag) and h.time is not None:
        return jnp.abs(h.time)
    return jnp.zeros(np.shape(distance_of(h)))


def in_days(span: Any, name: str) -> Float[np.ndarray, "..."]:
    """A `timedelta`, or NumPy's in any shape, as days."""
    if isinstance(span, datetime.timedelta):
        return np.array(span / datetime.timedelta(days=1))
    try:
        return np.asarray(span) / np.timedelta64(1, "D")
    except TypeError:
        raise InputError(f"{name} is in months or years, whose lengths vary: give days.") from None


def _as_floats(value: Any, xp: Any) -> Any:
    if value is None:
        return None
    if xp is jnp:
        return jnp.asarray(value) * 1.0
    try:
        kind = "m" if isinstance(value, datetime.timedelta) else np.asarray(value).dtype.kind
    except ValueError:
        kind = "O"
    if kind == "m":
        return in_days(value, "A Lag")
    if kind in "biuf":
        return np.asarray(value) * 1.0
    raise InputError(f"A Lag takes numbers, or arrays of them, not {value!r:.60}.")
