"""One Markov chain: the order of its moves, their random numbers and their tuning.

Each move is compiled by itself, so that fits which differ in one respect share the rest.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxsk._backend.tuning import TunedJit
from jaxsk._core.layout import Layout, Params
from jaxsk.bayes.partitioned import cell_moves, cell_prior, correlation_move, impute, shared_moves
from jaxsk.bayes.partitioned.priors import Priors, normal_stand_in
from jaxsk.bayes.partitioned.state import Cells, CensoredData, State, SweepNoise
from jaxsk.bayes.partitioned.walk import reshaped
from jaxsk.bayes.priors import Prior
from jaxsk.models.families.partitioned.region import Region, nearest_knot

MANY = 10_000  # correlations, which then take longer to evaluate than to compile
_SETTLING = 15  # sweeps that fit the cells and the imputed values to the starting parameters
_GIVEN_CELLS, _CARRYING = 6, 4  # steps of these two walks in a sweep
_AIMS = {"variances": 0.44, "knots": 0.3, "cells": 0.35}


@functools.cache
def compiled(move: Callable, static: int = 0, hasty: bool = True) -> Callable:
    """The move under `jit`, with its first `static` arguments static. See `compiler_options`."""
    return TunedJit(move, static, "hasty" if hasty else "usual")


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the chains of a fit share.

    Attributes:
        layout: That of the correlation and the nugget.
        region: Where knots fall; `None` for a Gaussian field, which has no cells to update.
        sizes: A first guess at a step in `loc` and `beta`, as a matrix over those that are free.
    """

    observed: CensoredData
    distances: Any
    layout: Layout
    priors: Mapping[str, Prior]
    knots: int
    region: Region | None
    sizes: np.ndarray

    def free(self, *names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in self.priors)

    @functools.cached_property
    def packed(self) -> Priors:
        return Priors.of(self.priors)

    @functools.cached_property
    def stand_in(self) -> tuple[np.ndarray, np.ndarray]:
        return normal_stand_in([self.priors[name] for name in self.free("loc", "beta", "skew")])

    @functools.cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The parameters that each walk moves."""
        own = [name for name in self.layout.free if name not in ("loc", "beta", "scale")]
        censored = bool(np.asarray(self.observed.censored).any())
        given_cells = self.free("scale", "df", *cell_prior.PERSISTENCE, "skew")
        margin = self.free("loc", "beta", "scale", "skew", "df")
        return {
            "cell_prior": given_cells if self.region else (),
            "margin": margin if censored or not self.region else (),
            "correlation": self.free(*["loc"] * censored, "scale", *own),
        }

    def first_factor(self, names: tuple[str, ...], step: float) -> np.ndarray:
        """`loc` and `beta` come first in a block, and are the only ones with units."""
        factor = np.eye(sum(self.priors[name].lower.size for name in names))
        linear = sum(self.priors[name].lower.size for name in names if name in ("loc", "beta"))
        factor[:linear, :linear] = self.sizes[:linear, :linear]
        return step * factor


class Chain:
    """A state that `sweep` advances, once `refactor` has run. It needs float64 enabled."""

    def __init__(self, plan: Plan, params: Params, rng: np.random.Generator) -> None:
        self.plan, self.rng, self.observed = plan, rng, plan.observed
        self.rates: dict[str, Any] = {}
        days = plan.observed.level.shape[1]
        self._strides = {"variances": np.array(2.4), "knots": np.full(days, 0.1)}
        self._strides["cells"] = np.full(days, 1.5)
        self._factors = {
            block: plan.first_factor(names, 0.05) for block, names in plan.blocks.items()
        }
        self._hidden = 1 - np.asarray(plan.observed.seen).mean(axis=0)
        self.state = self._first_state(params)

    def settle(self) -> None:
        for _ in range(_SETTLING):
            self._move_days(0.5)

    def sweep(self, gain: float = 0.0) -> None:
        """Updates every unknown. A `gain` above 0 tunes the proposals, as only a warm-up may."""
        self._move_days(gain)
        plan = self.plan
        if names := plan.free("loc", "beta", "skew"):
            draw, noise = compiled(shared_moves.draw_linear, 1), self._noise(len(plan.stand_in[0]))
            params, self.rates["coefficients"] = draw(
                names, plan.packed, plan.stand_in, self.observed, self.state, noise
            )
            self._set(params=params)
        if names := plan.blocks[block := "cell_prior"]:
            (params, cells), self._factors[block], self.rates[block] = compiled(
                shared_moves.walk_given_cells, 1
            )(names, plan.packed, self.state, *self._walk(block, gain, _GIVEN_CELLS))
            self._set(params=params, cells=cells)
        if names := plan.blocks[block := "margin"]:
            (params, cells), values, self._factors[block], self.rates[block] = compiled(
                shared_moves.walk_carrying, 1
            )(names, plan.packed, self.observed, self.state, *self._walk(block, gain, _CARRYING))
            self._set(params=params, cells=cells, values=values)
        if plan.blocks[block := "correlation"]:
            factor = self._factors[block]
            moved = self._correlate(factor, gain / 3, self._noise(len(factor)))
            self.state, self._factors[block], self.rates[block], _ = moved

    def reshape(self, trust: float) -> None:
        """Fits the proposal of the correlation to the curvature here, by steps that are refused."""
        factor, never = np.asarray(self._factors["correlation"]), np.array(-np.inf)
        self._factors["correlation"] = reshaped(
            factor, lambda v: float(self._correlate(factor, 0.0, SweepNoise(v, never))[3]), trust
        )

    def refactor(self) -> bool:
        """Brings the matrices up to the parameters by a forced step of length 0, if they exist."""
        size = len(self._factors["correlation"])
        forced = SweepNoise(np.ones(size), np.array(np.inf))
        self.state, _, taken, _ = self._correlate(np.zeros((size, size)), 0.0, forced)
        return bool(taken)

    def _correlate(self, factor: Any, gain: float, noise: SweepNoise) -> Any:
        plan = self.plan
        move = compiled(correlation_move.update_correlation, 2, len(plan.distances) < MANY)
        shared = plan.layout, plan.blocks["correlation"], plan.packed, plan.distances
        return move(*shared, self.observed, self.state, factor, gain, noise)

    def _move_days(self, gain: float) -> None:
        (sites, days), knots = self.state.values.shape, self.plan.knots
        if self._hidden.any():
            noise = self._noise((sites, days), (sites, 2, days))
            self._set(values=compiled(impute.impute)(self.observed, self.state, noise))
        if self.plan.region is None:
            return
        turns = cell_moves.n_turns(self.state.params, knots)
        noise, stride = self._noise((turns, days), (turns, 3, days)), self._strides["variances"]
        cells, rates = compiled(cell_moves.update_cells)(self.observed, self.state, stride, noise)
        self._set(cells=cells)
        self.rates |= rates
        self._tune("variances", gain, np.asarray(rates["variances"]) - _AIMS["variances"])
        if knots > 1 or self._hidden.any():
            self._carry_cells(self._noise((turns, 3, days), (turns, days)), gain)

    def _carry_cells(self, noise: SweepNoise, gain: float) -> None:
        """Knots are proposed here, so that no compiled code depends on the region."""
        unit, shape = np.asarray(self.state.cells.unit), self.state.cells.a.shape
        size = self._strides["knots"] * np.exp(self.rng.standard_normal(shape))
        unit = unit + size[:, None] * self.rng.standard_normal(unit.shape)
        unit = np.abs((unit + 1) % 2 - 1)  # mirrored at the edges, which keeps it symmetric
        moves_knot = (self.rng.random(shape) >= self._hidden / 2) & (self.plan.knots > 1)
        cells, member, values, taken = compiled(cell_moves.carry_cells)(
            self.observed, self.state, (unit, self._place(unit)), moves_knot,
            self._strides["cells"], noise,
        )  # fmt: skip
        self._set(cells=cells, member=member, values=values)
        taken = np.asarray(taken)
        for name, tried in {"knots": moves_knot, "cells": ~moves_knot}.items():
            self._tune(name, gain, np.mean(tried * (taken - _AIMS[name]), axis=0))
            if tried.any():
                self.rates[name] = taken[tried].mean()

    def _tune(self, name: str, gain: float, excess: np.ndarray) -> None:
        most = 1.0 if name == "knots" else 10.0
        self._strides[name] = np.minimum(self._strides[name] * np.exp(gain * excess), most)

    def _walk(self, block: str, gain: float, steps: int) -> tuple[Any, float, SweepNoise]:
        factor = self._factors[block]
        return factor, gain, self._noise((steps + 1, len(factor)), steps + 1)

    def _noise(self, normal: Any, exponential: Any = ()) -> SweepNoise:
        return SweepNoise(
            self.rng.standard_normal(normal), self.rng.standard_exponential(exponential)
        )

    def _set(self, **fields: Any) -> None:
        self.state = self.state._replace(**fields)

    def _place(self, unit: np.ndarray) -> np.ndarray:
        if self.plan.region is None:
            return np.zeros((1, self.observed.points.shape[1], unit.shape[-1]))
        return self.plan.region.place(unit.swapaxes(1, 2)).swapaxes(1, 2)

    def _first_state(self, params: Params) -> State:
        """Typical cells around random knots, and imputed values that know nothing of the data's."""
        level, seen, _, _, points = map(np.asarray, self.observed)
        (sites, days), knots, region = level.shape, self.plan.knots, self.plan.region
        unit = self.rng.random((knots, len(region.limits) if region else 1, days))
        a, place = np.full((knots, days), 1 / params["scale"]), self._place(unit)
        member = [nearest_knot(points, each) for each in np.moveaxis(place, -1, 0)]
        values = np.where(seen, level, np.minimum(level - params["scale"] / 2, params["loc"]))
        cells, eye = Cells._make([a, np.full(a.shape, 0.8), unit, place]), np.eye(sites)
        parts = params, values, cells, np.array(member, np.int32).T, eye, eye
        return jax.device_put(State._make(parts))
