"""Runs the chains side by side, and keeps their draws."""

import contextlib
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsk._backend.blas import one_blas_thread
from jaxsk._backend.devices import Devices
from jaxsk._backend.threads import n_cores
from jaxsk._core.layout import Layout
from jaxsk._core.progress import Progress
from jaxsk.bayes.partitioned.chain import Chain
from jaxsk.bayes.partitioned.warmup import Warmup

LEAST_DRAWS = 4  # for a split R-hat
_ROUND = 0.25  # seconds between looks at the progress bar
_WORTH_THREADS = 600  # sites, from which spare cores speed up the algebra of their matrix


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


class Run(NamedTuple):
    """The draws, the share of each kind of step that each sweep accepted, and some whole states."""

    entries: Float[np.ndarray, "chains draws p"]
    stats: dict[str, np.ndarray]
    states: States


class _Recorder:
    """A chain with its draws so far."""

    def __init__(self, chain: Chain, layout: Layout, warmup: int, kept: set[int]) -> None:
        self._chain, self._layout, self._kept = chain, layout, kept
        self.warmup, self._first = Warmup(chain, warmup), warmup
        self.sweeps = 0
        self.draws: list[tuple[np.ndarray, dict[str, float]]] = []
        self.states: dict[int, tuple[np.ndarray, ...]] = {}

    def advance(self) -> None:
        chain, draw = self._chain, self.sweeps - self._first
        if draw < 0:
            self.warmup.sweep()
        else:
            chain.sweep()
            if draw in self._kept:
                self.states[draw] = self._whole_state()
            self.draws.append((self._layout.vector(chain.state.params), chain.rates))
        self.sweeps += 1

    def _whole_state(self) -> tuple[np.ndarray, ...]:
        a, u, _, place = map(np.asarray, self._chain.state.cells)
        imputed = self._chain.plan.imputed(self._chain.state.values)
        return (1 / a).T, (u / a).T, np.moveaxis(place, -1, 0).copy(), imputed


def sharing_cores(sites: int, chains: int) -> contextlib.AbstractContextManager[None]:
    """The context for a whole run, in which BLAS has threads only if they would help.

    Their number changes the rounding, so that the start of a chain belongs inside it too.
    """
    has_spare_cores = n_cores() >= 2 * chains
    if has_spare_cores and sites >= _WORTH_THREADS:
        return contextlib.nullcontext()
    return one_blas_thread()


def run_chains(
    chains: Sequence[Chain], layout: Layout, warmup: int, draws: int, keep: int, bar: Progress
) -> Run:
    """So many draws of each chain after its warm-up, with `keep` whole states over all chains.

    After Ctrl-C there are fewer draws, unless there would be too few to use.
    """
    kept = _spread(-(-keep // len(chains)), draws).tolist()
    recorders = [_Recorder(chain, layout, warmup, set(kept)) for chain in chains]
    try:
        _advance_all(recorders, warmup, warmup + draws, bar)
    except KeyboardInterrupt:
        draws = min(len(recorder.draws) for recorder in recorders)
        if draws < LEAST_DRAWS:
            raise
    found = [recorder.draws[:draws] for recorder in recorders]
    stats = {
        name: np.array([[rates[name] for _, rates in chain] for chain in found])
        for name in found[0][0][1]
    }
    states = [
        (k * draws + draw, *recorder.states[draw])
        for k, recorder in enumerate(recorders)
        for draw in kept
        if draw < draws
    ]
    entries = np.array([[entries for entries, _ in chain] for chain in found])
    return Run(entries, stats, States(*map(np.array, zip(*states, strict=True))))


def joined(first: Run, second: Run, keep: int) -> Run:
    """One run after the other, with `keep` of their states that are about evenly spaced."""
    entries = np.concatenate([first.entries, second.entries], axis=1)
    (chains, total, _), before = entries.shape, first.entries.shape[1]

    def by_chain(run: Run, offset: int) -> list[np.ndarray]:
        chain, draw = np.divmod(run.states.rows, run.entries.shape[1])
        states = run.states._replace(rows=chain * total + offset + draw)
        return [part.reshape(chains, len(part) // chains, *part.shape[1:]) for part in states]

    both = zip(by_chain(first, 0), by_chain(second, before), strict=True)
    pooled = [np.concatenate(parts, axis=1) for parts in both]
    draws = pooled[0][0]  # every chain keeps the same ones
    wanted = _spread(min(-(-keep // chains), len(draws)), total)
    nearest = np.searchsorted((draws[1:] + draws[:-1]) / 2, wanted)
    # Where several want the same state, the later ones take those that follow it.
    ranks = np.arange(len(wanted))
    chosen = ranks + np.clip(np.maximum.accumulate(nearest - ranks), 0, len(draws) - len(wanted))
    states = States(*(np.concatenate(part[:, chosen]) for part in pooled))
    stats = {name: np.hstack([first.stats[name], second.stats[name]]) for name in second.stats}
    return Run(entries, stats, states)


def _spread(count: int, length: int) -> Int[np.ndarray, " count"]:
    """So many evenly spaced positions below `length`, or all if there are fewer."""
    count = min(count, length)
    return np.arange(count) * length // count


def _advance_all(recorders: Sequence[_Recorder], warmup: int, total: int, bar: Progress) -> None:
    def advance(k: int) -> None:
        while recorders[k].sweeps < goal:
            recorders[k].advance()

    warmups = [recorder.warmup for recorder in recorders]
    devices, goal, wide = Devices.of(None), 1, warmups[0].wide
    advance(0)  # compiles, which two threads would do twice
    while (done := recorders[-1].sweeps) < total:
        began = time.monotonic()
        devices.map(advance, len(recorders))
        if goal == wide:
            for each in warmups:
                each.narrow(warmups)
        bar.update(goal / total, "warming up" if goal < warmup else "")
        pace = _ROUND / max(time.monotonic() - began, _ROUND / 2)
        stop = wide if goal < wide else total
        goal = min(goal + max(int((goal - done) * pace), 1), stop)
