"""Runs the chains side by side, and keeps their draws."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsk._backend.devices import Devices
from jaxsk._core.layout import Layout
from jaxsk._core.progress import Progress
from jaxsk.bayes.partitioned.chain import Chain

LEAST_DRAWS = 4  # for a split R-hat
_LONG = 50  # a warm-up with room to reshape a proposal
_RESHAPES = (1, 2, 4, 6, 9, 12)  # in twentieths of the warm-up
_ROUND = 0.25  # seconds between looks at the progress bar


class States(NamedTuple):
    """The whole state at some of the draws, which is what prediction needs.

    Attributes:
        rows: Which draws, counted through one chain after another.
        sigma, z: Those of each cell.
        knots: Their Cartesian coordinates, as in `Sites.points`.
        imputed: The censored and missing values, in the order of the data's.
    """

    rows: Int[np.ndarray, " kept"]
    sigma: Float[np.ndarray, "kept days knots"]
    z: Float[np.ndarray, "kept days knots"]
    knots: Float[np.ndarray, "kept days knots dim"]
    imputed: Float[np.ndarray, "kept hidden"]


class _Recorder:
    """A chain with its draws so far."""

    def __init__(self, chain: Chain, layout: Layout, warmup: int, kept: set[int]) -> None:
        self.chain, self._layout, self._warmup, self._kept = chain, layout, warmup, kept
        self.sweeps = 0
        self.draws: list[tuple[np.ndarray, dict[str, float]]] = []
        self.states: dict[int, tuple[np.ndarray, ...]] = {}

    def advance(self) -> None:
        if not self.sweeps:
            self.chain.settle()
        if self._warmup >= _LONG and self.sweeps in (self._warmup * k // 20 for k in _RESHAPES):
            self.chain.reshape(1.0 if 5 * self.sweeps <= self._warmup else 0.5)
        # The tuning fades out, and stops with the warm-up.
        self.chain.sweep(max(1 - self.sweeps / self._warmup, 0.0) ** 2 if self._warmup else 0.0)
        if (draw := self.sweeps - self._warmup) >= 0:
            if draw in self._kept:
                self.states[draw] = self._whole_state()
            params = {name: np.asarray(x) for name, x in self.chain.state.params.items()}
            rates = {name: float(rate) for name, rate in self.chain.rates.items()}
            self.draws.append((self._layout.vector(params), rates))
        self.sweeps += 1

    def _whole_state(self) -> tuple[np.ndarray, ...]:
        a, u, _, place = map(np.asarray, self.chain.state.cells)
        values, seen = np.asarray(self.chain.state.values), np.asarray(self.chain.observed.seen)
        return (1 / a).T, (u / a).T, np.moveaxis(place, -1, 0).copy(), values.T[~seen.T]


def run_chains(
    chains: Sequence[Chain], layout: Layout, warmup: int, draws: int, keep: int, bar: Progress
) -> tuple[Float[np.ndarray, "chains draws p"], dict[str, np.ndarray], States]:
    """The draws, the share of each kind of step that each sweep took, and `keep` whole states.

    After Ctrl-C there are fewer draws, unless there would be too few to use.
    """
    each = min(-(-keep // len(chains)), draws)
    kept = set((np.arange(each) * draws // each).tolist())
    recorders = [_Recorder(chain, layout, warmup, kept) for chain in chains]
    try:
        _advance_all(recorders, warmup, warmup + draws, bar)
    except KeyboardInterrupt:
        if (draws := min(len(recorder.draws) for recorder in recorders)) < LEAST_DRAWS:
            raise
    found = [recorder.draws[:draws] for recorder in recorders]
    stats = {
        name: np.array([[rates.get(name, np.nan) for _, rates in chain] for chain in found])
        for name in found[0][-1][1]
    }
    states: Any = [
        (k * draws + draw, *recorder.states[draw])
        for k, recorder in enumerate(recorders)
        for draw in sorted(kept)
        if draw < draws
    ]
    entries = np.array([[entries for entries, _ in chain] for chain in found])
    return entries, stats, States(*map(np.array, zip(*states, strict=True)))


def _advance_all(recorders: Sequence[_Recorder], warmup: int, total: int, bar: Progress) -> None:
    def advance(k: int) -> None:
        while recorders[k].sweeps < goal:
            recorders[k].advance()

    devices, goal = Devices.of(None), 1
    advance(0)  # compiles, which two threads would do twice
    while (done := recorders[-1].sweeps) < total:
        began = time.monotonic()
        devices.map(advance, len(recorders))
        bar.update(goal / total, "warming up" if goal < warmup else "")
        pace = _ROUND / max(time.monotonic() - began, _ROUND / 2)
        goal = min(goal + max(int((goal - done) * pace), 1), total)
