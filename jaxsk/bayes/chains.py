"""Runs NumPyro's NUTS so that the host can refuse an invalid field.

A CPU takes one transition at a time, with a chain on each core. An accelerator takes a round of
transitions of all chains at once, which is repeated step by step only if a proposal was invalid.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsk._backend.devices import Devices
from jaxsk._backend.tuning import TunedJit
from jaxsk._core.errors import InputError
from jaxsk._core.progress import Progress
from jaxsk.bayes.target import Target
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.simulation.keys import generator

_ROUND = 20  # transitions between looks at the progress bar and at Ctrl-C
_LONG = 150  # a warm-up with room for NumPyro's whole schedule
_TRIES = 200  # for a start
_UNKNOWN = 1e12  # a potential above that of any posterior


def run_chains(
    target: Target,
    is_valid: Callable[[Vector], bool],
    key: Any,
    chains: int,
    warmup: int,
    draws: int,
    bar: Progress,
) -> dict[str, np.ndarray]:
    """The `entries` of each draw and the sampler's figures, with chains and draws as first axes.

    A transition to a point that is not valid is refused, and the chain stays. NUTS is reversible,
    so that this is a Metropolis step for the posterior on the valid region.
    """
    leaves, structure = jax.tree.flatten(target)
    leaves, rng, devices = jax.device_put(leaves), generator(key), Devices.of(None)
    together = None if devices.platform == "cpu" else _Together(structure, leaves, warmup, chains)
    step = together.step if together else functools.partial(_transition(structure, warmup), leaves)
    starts = [_start(step, is_valid, rng, len(target.origin), warmup) for _ in range(chains)]
    states, entries = map(list, zip(*starts, strict=True))
    records: list[list[dict[str, Any]]] = [[] for _ in range(chains)]

    def advance(count: int, k: int) -> None:
        for _ in range(count):
            old = states[k]
            state, proposal = step(old)
            refused = not is_valid(np.asarray(proposal))
            if refused:
                state = _moved(state, to=old)
            states[k], entries[k] = state, entries[k] if refused else np.asarray(proposal)
            records[k].append(_figures(state) | {"entries": entries[k], "refused": refused})

    def advance_together(rounds: _Together, count: int) -> list[int]:
        """Returns the chains that must take these transitions again."""
        ends, proposals, figures = rounds.advance(states, count)
        valid = [k for k in range(chains) if all(map(is_valid, proposals[k]))]
        for k in valid:
            states[k], entries[k] = ends[k], proposals[k][-1]
            for each, proposal in zip(figures[k], proposals[k], strict=True):
                records[k].append(each | {"entries": proposal, "refused": False})
        return [k for k in range(chains) if k not in valid]

    total = warmup + draws
    for done in range(0, total, _ROUND):
        count = min(_ROUND, total - done)
        if together is None:
            devices.map(functools.partial(advance, count), chains)
        else:
            for k in advance_together(together, count):
                advance(count, k)
        bar.update(len(records[0]) / total, "warming up" if done < warmup else "")
    return {
        name: np.array([[each[name] for each in chain[warmup:]] for chain in records])
        for name in records[0][0]
    }


class _Together:
    """All chains side by side in one compiled call."""

    def __init__(self, structure: Any, leaves: list, warmup: int, chains: int) -> None:
        self._run, self._chains = functools.partial(_rounds(structure, warmup), leaves), chains

    def advance(self, states: list[Any], count: int) -> tuple[list, np.ndarray, list[list[dict]]]:
        """Each chain's last state, and the entries and figures of its `count` transitions."""
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
        ends, (visited, proposals) = jax.device_get(self._run(stacked, count))

        def at(tree: Any, *index: int) -> Any:
            return jax.tree.map(lambda leaf: leaf[index], tree)

        chains = range(self._chains)
        figures = [[_figures(at(visited, k, step)) for step in range(count)] for k in chains]
        return [at(ends, k) for k in chains], proposals[:, :count], figures

    def step(self, state: Any) -> tuple[Any, Vector]:
        """One transition of one chain, with nothing more to compile."""
        ends, proposals, _ = self.advance([jax.device_get(state)] * self._chains, 1)
        return ends[0], proposals[0, 0]


def _figures(state: Any) -> dict[str, Any]:
    """Under the names that ArviZ knows."""
    return {
        "diverging": bool(state.diverging),
        "energy": float(state.energy),
        "lp": -float(state.potential_energy),
        "n_steps": int(state.num_steps),
    }


def _moved(state: Any, to: Any) -> Any:
    return state._replace(z=to.z, z_grad=to.z_grad, potential_energy=to.potential_energy)


def _start(
    step: Callable, is_valid: Callable, rng: np.random.Generator, size: int, warmup: int
) -> tuple[Any, Vector]:
    """A state one transition from a random point near the estimates.

    That point is given a potential so high that the chain leaves it. Its true one would take a
    second compilation of the likelihood.
    """
    for _ in range(_TRIES):
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        first = _first_state(warmup, rng.uniform(-1.5, 1.5, size), seed)
        state, entries = step(first)
        if float(state.potential_energy) < _UNKNOWN and is_valid(np.asarray(entries)):
            return _moved(first._replace(rng_key=state.rng_key), to=state), np.asarray(entries)
    raise InputError(
        "No valid point near the estimates has a finite posterior density: check the priors."
    )


def _nuts(potential: Callable, warmup: int, w: Any, seed: Any) -> tuple[Any, Callable]:
    """A first state at w, and the transition. Neither has evaluated the potential yet."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    initial, transition = hmc(potential)
    state = initial(
        ParamInfo(w, np.float64(_UNKNOWN), w),
        warmup,
        step_size=0.5,
        adapt_step_size=warmup >= _LONG,
        adapt_mass_matrix=warmup >= _LONG,
        trajectory_length=None,
        rng_key=seed,
    )
    return state, transition


def _tuned(state: Any, warmup: int) -> Any:
    """A Robbins–Monro update of the step size alone, for a short warm-up.

    NumPyro would replace the fit's mass matrix by a worse one, and take the step size from the
    last tenth of the transitions. That often leaves one so long that the chain stands still.
    """
    gain = jnp.where(state.i <= warmup, state.i**-0.6, 0.0)
    step_size = state.adapt_state.step_size * jnp.exp(gain * (state.accept_prob - 0.85))
    return state._replace(adapt_state=state.adapt_state._replace(step_size=step_size))


@functools.partial(jax.jit, static_argnums=0)
def _first_state(warmup: int, w: Vector, seed: Any) -> Any:
    return _nuts(jnp.sum, warmup, w, seed)[0]


def _step(structure: Any, warmup: int, leaves: list, state: Any) -> tuple[Any, Any]:
    """From a target's leaves and a state, to the next state and its entries."""
    target = structure.unflatten(leaves)
    state = _nuts(target.potential, warmup, state.z, state.rng_key)[1](state)
    return state if warmup >= _LONG else _tuned(state, warmup), target.entries(state.z)


@functools.lru_cache(maxsize=32)
def _transition(structure: Any, warmup: int) -> Callable:
    return TunedJit(functools.partial(_step, structure, warmup))


@functools.lru_cache(maxsize=32)
def _rounds(structure: Any, warmup: int) -> Callable:
    """From the states of all chains and a count, to the last states and to a round's steps."""

    def of_chain(leaves: list, state: Any, count: Any) -> Any:
        step = jax.jit(functools.partial(_step, structure, warmup, leaves))

        def advance(k: Any, found: Any) -> Any:
            state, entries = step(found[0])
            return state, jax.tree.map(lambda x, new: x.at[k].set(new), found[1], (state, entries))

        shapes = step.eval_shape(state)
        blank = jax.tree.map(lambda x: jnp.zeros((_ROUND, *x.shape), x.dtype), shapes)
        return jax.lax.fori_loop(0, count, advance, (state, blank))

    return TunedJit(jax.vmap(of_chain, (None, 0, None)))
