"""What correlations that are built from others share."""

from typing import Any, ClassVar, Self

from jaxsk._core.errors import InputError
from jaxsk._core.modules import parts_of, surfaces_of, values_of, with_parts
from jaxsk._core.parameters import Parameter
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry.space import Space


class Composite(Correlation):
    """It has no lengthscale of its own. Its parts' parameters are attributes, by their names."""

    lengthscale: ClassVar[Any] = property(lambda self: self.__getattr__("lengthscale"))  # type: ignore[misc]

    def __getattr__(self, name: str) -> Parameter:
        # Python also asks for attributes of an object that is still being built.
        is_built = self.__dataclass_fields__.keys() - {"lengthscale"} <= vars(self).keys()
        if is_built and not name.startswith("_") and name in values_of(self):
            return (values_of(self) | surfaces_of(self))[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    @property
    def needs_direction(self) -> bool:
        return any(part.needs_direction for part, _ in parts_of(self))

    @property
    def needs_time(self) -> bool:
        return any(part.needs_time for part, _ in parts_of(self))

    @property
    def needs_lag(self) -> bool:
        own = self.needs_direction or self.needs_time
        return own or any(part.needs_lag for part, _ in parts_of(self))

    @property
    def in_every_dimension(self) -> bool:
        return all(part.in_every_dimension for part, _ in parts_of(self))

    def why_constant(self, name: str) -> str | None:
        """A part answers for its own parameters, unless it is one in time."""
        in_space = [
            role.named(values_of(part)) for part, role in parts_of(self) if not role.of_time
        ]
        if any(name in names for names in in_space):
            return None
        return "give it one number, and let the lengthscale in space vary"

    def check_axes(self, space: Space) -> None:
        for part, role in parts_of(self):
            part.check_axes(Space(1) if role.of_time else space)

    def check_space(self, space: Space) -> None:
        for part, role in parts_of(self):
            part.check_space(Space(1) if role.of_time else space)
        self._check_own(space)

    def _check_own(self, space: Space) -> None:
        """What this class asks of the space, beyond what its parts do."""

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        varying = surfaces_of(self)
        own = {name: ends for name, ends in self._own_limits(space).items() if name not in varying}
        return own | {
            role.name(name): ends
            for part, role in parts_of(self)
            for name, ends in part.limits(Space(1) if role.of_time else space).items()
        }

    def _own_limits(self, space: Space) -> dict[str, tuple[float, float]]:
        """The `limits` of the parameters that belong to no part."""
        return {}

    def canonical(self, free: Self, given: Self) -> Self:
        each = zip(*([part for part, _ in parts_of(x)] for x in (self, free, given)), strict=True)
        whole = with_parts(self, [part.canonical(*others) for part, *others in each])
        return whole._own_canonical(free, given)

    def _own_canonical(self, free: Self, given: Self) -> Self:
        """`canonical`, once the parts are."""
        return self


def check_part(part: Any, usage: str, direction: bool = True, time: bool = True) -> None:
    """Refuses what is no correlation, or depends on a direction or time where it may not."""
    if not isinstance(part, Correlation):
        found = f"the class {part.__name__}" if isinstance(part, type) else f"{part!r:.40}"
        raise InputError(f"Expected a correlation, as in {usage}, but got {found}.")
    for what, allowed in [("direction", direction), ("time", time)]:
        if getattr(part, f"needs_{what}") and not allowed:
            raise InputError(
                f"{part.title} already depends on {what}: give a plainer one, as in {usage}."
            )
