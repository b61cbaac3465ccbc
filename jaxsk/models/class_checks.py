"""Checks of a family that a user wrote, for the slips that would give a wrong number in silence.

The pair density defines the field. Where a shift or a stretch of the values leaves it unchanged,
every other member must follow suit, which a few probes tell. They run once for each class.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import declarations_of, in_units, with_values
from jaxsk._core.parameters import Parameter, is_traced
from jaxsk.geometry import Lag
from jaxsk.surfaces.evaluation import stationary

MOMENTS = ("mean", "variance", "covariance")
_PROPERTIES = ("mean", "variance", "latent_form")
_METHODS = ("logpdf", "cdf", "quantile", "covariance", "construct")
_SHIFT, _STRETCH = 0.37, 1.7
_VALUES = np.array([-7.3, -2.1, -0.83, 0.11, 0.47, 0.93, 1.31, 1.79, 2.9, 6.7, 23.0])
_ROUGH = 0.02  # a slip is far larger than this, and the error of a quadrature smaller
_DRAWS = 4000


class _Findings(NamedTuple):
    adds: bool
    faults: dict[str, str]  # by member
    stretches: bool = True  # as far as is known


_FOUND: dict[Any, _Findings] = {}


def location_adds(model: Any) -> bool:
    """Whether a shift of `loc` shifts the values by as much."""
    return _findings(model).adds


def shifts_and_stretches(model: Any) -> bool:
    """Whether `loc` and `scale` act on the values as those of our families do."""
    found = _findings(model.source)
    return found.adds and found.stretches


def check_shift_and_stretch(model: Any) -> None:
    """Refuses a family whose `loc` and `scale` could not vary by site as those of ours do."""
    found, family = _findings(model.source), type(model.source).__name__
    if not found.adds:
        raise InputError(
            f"The loc of {family} is no shift of the values, so loc and scale cannot vary by site: "
            "write it as a Margin in a Copula, or fit the logarithms."
        )
    if not found.stretches:
        raise InputError(
            f"The scale of {family} is no stretch of the values, so loc and scale cannot vary by "
            "site: declare its other parameters in the values' unit with units='value'."
        )


def check_family(model: Any, needs: Collection[str], warn_of_others: bool = False) -> None:
    """Refuses a family with a fault in a member that the caller needs. Traced, it is not probed."""
    model = model.source
    faults = _wrong_kinds(type(model)) if is_traced(model) else _findings(model).faults
    for name, fault in faults.items():
        if name in needs:
            raise InputError(fault)
        if warn_of_others:
            warn(fault)
    if "construct" in needs and not is_traced(model) and not location_adds(model):
        _check_draws(stationary(model))


def with_settings(model: Any, fixed: Collection[str]) -> tuple[str, ...]:
    """The fixed names, and those of plain `int` and `bool` fields, which no fit should move."""
    declared = declarations_of(model)
    settings = [name for name in declared if declared[name].is_setting and name not in fixed]
    for name in settings:
        warn(
            f"{name} is a plain int or bool in its class, so it is kept at "
            f"{np.asarray(model.params[name]).tolist()} and not estimated. Declare it with "
            "eqx.field(static=True, default=…) as a setting, or with sk.parameter(…) to fit it."
        )
    return (*fixed, *settings)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxsk.")


def _is_written(kind: type, name: str) -> bool:
    """Whether the user wrote this member, and did not inherit ours."""
    return not _is_ours(next(each for each in kind.__mro__ if name in vars(each)))


def _findings(model: Any) -> _Findings:
    if _is_ours(type(model)):
        return _Findings(True, {})
    model = stationary(model)
    key = jax.tree.structure(model)
    if key not in _FOUND:
        with own_settings():
            _FOUND[key] = _probe(model.location_rule.without_covariates())
    return _FOUND[key]


def _wrong_kinds(kind: type) -> dict[str, str]:
    faults = {}
    for name in (*_PROPERTIES, *_METHODS):
        member, owner = getattr(kind, name), f"{kind.__name__}.{name}"
        if name in _PROPERTIES and callable(member):
            faults[name] = f"{owner} is a method, but must be a property: put @property above it."
        if name in _METHODS and isinstance(member, property):
            faults[name] = f"{owner} is a property, but must be a method: remove @property."
    return faults


def _probe(model: Any) -> _Findings:
    """Compares each member at handy values, with `loc` shifted, and with all values stretched."""
    kind, ones = type(model), np.ones(np.shape(model.loc))
    plain = with_values(model, {"loc": 0.6 * ones, "scale": 1.1 * np.ones(np.shape(model.scale))})
    shifted = with_values(plain, {"loc": plain.loc + _SHIFT})
    stretched = with_values(plain, {n: x * _STRETCH for n, x in in_units(plain, "value").items()})
    cases = [(plain, 0.0, 1.0), (shifted, _SHIFT, 1.0), (stretched, 0.0, _STRETCH)]

    def follows(name: str, cases: list[tuple[Any, float, float]]) -> list[bool] | None:
        """Whether each later case agrees with the first; `None` if the probe tells nothing."""
        try:
            first, again, *others = (_undone(name, *case) for case in (cases[0], *cases))
        except Exception:  # the member's own error will meet the caller who needs it
            return None
        if not (np.isfinite(first).any() and np.array_equal(first, again, equal_nan=True)):
            return None
        tolerance = 1e-5 if name == "pair_logpdf" else _ROUGH
        return [np.allclose(x, first, tolerance, tolerance, equal_nan=True) for x in others]

    faults = _wrong_kinds(kind)
    known = follows("pair_logpdf", cases)
    adds, stretches = known or (True, False)
    for name in ("mean", "variance", *_METHODS):
        if name in faults or not _is_written(kind, name):
            continue
        with_loc, with_scale = follows(name, cases) or (True, True)
        if name == "mean" and not adds:
            unmoved = [cases[0], (shifted, 0.0, 1.0)]
            with_loc = follows(name, unmoved) != [True] or follows("pair_logpdf", unmoved) == [True]
        elif not adds:
            with_loc = True
        if not with_loc:
            faults[name] = _loc_fault(kind, name)
        elif stretches and not with_scale:
            faults[name] = (
                f"{kind.__name__}.{name} does not change with scale as pair_logpdf does: write it "
                "in the units of the values, with self.scale."
            )
    return _Findings(adds, faults, stretches or known is None)


def _loc_fault(kind: type, name: str) -> str:
    if name == "construct":
        way_out = "leave self.loc out of it, since simulate adds that"
    elif name in ("variance", "covariance"):
        way_out = "leave self.loc out of it"
    elif name in ("mean", "quantile"):
        way_out = "it must include self.loc"
    else:
        way_out = "take self.standardize(z), which subtracts self.loc"
    return f"{kind.__name__}.{name} does not change with loc as pair_logpdf does: {way_out}."


def _undone(name: str, model: Any, shift: float, stretch: float) -> np.ndarray:
    """A member of the field `shift + stretch·Z`, put back in the terms of Z."""
    if name == "construct":  # which runs eagerly, and may hold any Python
        return np.asarray(model.construct(_Independent(model, 16))) / stretch
    z = shift + stretch * _VALUES
    found = np.asarray(_member(name, model, z, _some_lag(model, 0.7)))
    if name in ("mean", "quantile"):
        return (found - shift) / stretch
    if name in ("variance", "covariance"):
        return found / stretch**2
    return found + {"pair_logpdf": 2, "logpdf": 1, "cdf": 0}[name] * math.log(stretch)


@eqx.filter_jit
def _member(name: str, model: Any, z: Array, h: Any) -> Array:
    if name in _PROPERTIES:
        return getattr(model, name)
    if name == "pair_logpdf":
        return jax.vmap(model.pair_logpdf, (0, 0, None))(z, jnp.roll(z, 1), h)
    arguments = {"covariance": h, "quantile": jnp.array([[0.2], [0.7]])}
    return getattr(model, name)(arguments.get(name, z[:, None]))


def _some_lag(model: Any, lengthscales: float) -> Any:
    """So many of the longest lengthscale, in space and in any time."""
    distance, time = (
        np.asarray(lengthscales * max(map(np.max, in_units(model, unit).values()), default=1.0))
        for unit in ("distance", "time")
    )
    return Lag(x=distance, time=time) if model.latent.needs_lag else distance


def _check_draws(model: Any) -> None:
    """Where `loc` does not add, `loc + construct` must still have the pair density's own law.

    Under that law the density's slope in `loc` has a mean of 0.
    """
    if model.is_multivariate or not _is_written(type(model), "construct"):
        return
    with own_settings():
        z1, z2 = model.location_rule.construct(_Independent(model, _DRAWS)).T
        slopes = np.asarray(_slopes_in_loc(model, z1, z2, _some_lag(model, 1e9)))
    is_outside = np.mean(~np.isfinite(slopes)) > 0.01
    slopes = slopes[np.isfinite(slopes)]
    if is_outside or abs(slopes.mean()) > 0.1 * slopes.std():
        raise InputError(
            f"Draws of {type(model).__name__} do not follow its pair_logpdf. simulate adds loc to "
            "what construct returns, and this family's loc is no shift: subtract self.loc there."
        )


@eqx.filter_jit
def _slopes_in_loc(model: Any, z1: Array, z2: Array, h: Any) -> Array:
    def density(loc: Array, z1: Array, z2: Array) -> Array:
        return with_values(model, {"loc": loc}).pair_logpdf(z1, z2, h)

    return jax.vmap(jax.grad(density), (None, 0, 0))(model.loc, z1, z2)


class _Independent:
    """`Latents` at two sites that are not correlated, with the same numbers each time."""

    def __init__(self, model: Any, count: int) -> None:
        self._shape = (count, 2, model.n_variables) if model.is_multivariate else (count, 2)
        self.rng, self.points = np.random.default_rng(0), np.array([[0.0, 0.0], [1e9, 1e9]])

    def base(self) -> Array:
        return jnp.asarray(self.rng.standard_normal(self._shape))

    auxiliary = base

    def mean_square(self, df: Parameter) -> Array:
        return jnp.asarray(self.rng.chisquare(df, self._shape) / df)
