"""How a field is made of its latent fields, in the terms that conditioning on data needs."""

from typing import Any, NamedTuple

from jaxsk._core.parameters import Parameter


class Sides(NamedTuple):
    """K is `above` > 0 where an auxiliary field is under `threshold`, and else `below` < 0.

    Attributes:
        symmetric: The field B in |B|·K. It has a `latent_form` with no slant, or is an odd
            transform of a Gaussian field.
    """

    symmetric: Any
    threshold: Any
    above: Parameter
    below: Parameter


class LatentForm(NamedTuple):
    """A field, less its location, as `scale`·(`slant`·|X| + Y)/√W, or with `sides` as |B|·K.

    Y is the base field, X an auxiliary one, and W the mean of `df` squared auxiliary fields. A
    part that is `None` is absent. With several variables, `scale` and `slant` have an entry each.
    """

    scale: Any = 1.0
    slant: Any = None
    df: Parameter | None = None
    sides: Sides | None = None
