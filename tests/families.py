"""An example of every family. The contract tests fail for a family that has none."""

import inspect

import jaxsk as sk

COMMON = {"loc": 0.4, "scale": 1.3, "nugget": 0.15}
TWO = {"loc": [0.4, -1.0], "scale": [1.3, 0.7], "nugget": [0.15, 0.05], "cross": -0.6}
OWN = {
    "Gaussian": COMMON,
    "StudentT": COMMON | {"df": 7},
    "SkewGaussian": COMMON | {"skew": -1.8},
    "SkewT": COMMON | {"skew": 0.7, "df": 7},
    "PartitionedSkewT": COMMON | {"skew": 1.2, "df": 7.5},
    "ChiSquare": COMMON | {"df": 5},
    "TukeyH": COMMON | {"tail": 0.12},
    "TukeyGH": COMMON | {"skew": 0.4, "tail": 0.08},
    "TwoPieceGaussian": COMMON | {"skew": 0.4},
    "TwoPieceTukeyH": COMMON | {"skew": -0.3, "tail": 0.1},
    "TwoPieceT": COMMON | {"skew": 0.3, "df": 7},
    "MultivariateGaussian": TWO,
    "MultivariateSkewGaussian": TWO | {"skew": [1.5, -0.8]},
}
FAMILIES = [
    name
    for name, kind in vars(sk.models).items()
    if isinstance(kind, type) and issubclass(kind, sk.Field) and not inspect.isabstract(kind)
]


def example(name, **changes):
    """`name` is a family, perhaps followed by `/base`, or wrapped as `MomentMatched/family`."""
    first, _, rest = name.partition("/")
    if first == "MomentMatched":
        return sk.MomentMatched(example(rest, **changes))
    kind = getattr(sk, first)
    latent = sk.Exponential([0.9, 1.2] if kind.is_multivariate else 0.9)
    return kind(latent, nugget_on=rest or "all", **OWN[first]).replace(**changes)
