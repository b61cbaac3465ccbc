"""Runs NumPyro's NUTS one transition at a time, so that the host can refuse an invalid field."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsk.errors import InputError
from jaxsk.inference.bayes.target import Target
from jaxsk.inference.box import Vector
from jaxsk.inference.devices import Devices
from jaxsk.inference.lanes import tuning
from jaxsk.progress import Progress
from jaxsk.simulation.keys import generator

_ROUND = 20  # transitions between looks at the progress bar and at Ctrl-C
_LONG = 150  # a warm-up with room for NumPyro's whole schedule
_TRIES = 200  # for a start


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
    begin, step = (functools.partial(f, leaves) for f in _kernels(structure, warmup))
    starts = [_start(begin, is_valid, rng, target) for _ in range(chains)]
    states, entries = map(list, zip(*starts, strict=True))
    records: list[list[dict[str, Any]]] = [[] for _ in range(chains)]

    def advance(count: int, k: int) -> None:
        with jax.enable_x64():  # the setting is one thread's own
            for _ in range(count):
                state, proposal = step(old := states[k])
                if refused := not is_valid(np.asarray(proposal)):
                    kept = {"z": old.z, "z_grad": old.z_grad}
                    state = state._replace(**kept, potential_energy=old.potential_energy)
                states[k], entries[k] = state, entries[k] if refused else np.asarray(proposal)
                records[k].append(_figures(state) | {"entries": entries[k], "refused": refused})

    total = warmup + draws
    for done in range(0, total, _ROUND):
        devices.map(functools.partial(advance, min(_ROUND, total - done)), chains)
        bar.update(len(records[0]) / total, "warming up" if done < warmup else "")
    return {
        name: np.array([[each[name] for each in chain[warmup:]] for chain in records])
        for name in records[0][0]
    }


def _figures(state: Any) -> dict[str, Any]:
    """Under the names that ArviZ knows."""
    return {
        "diverging": bool(state.diverging),
        "energy": float(state.energy),
        "lp": -float(state.potential_energy),
        "n_steps": int(state.num_steps),
    }


def _start(
    begin: Callable, is_valid: Callable, rng: np.random.Generator, target: Target
) -> tuple[Any, Vector]:
    """A random point within about an error of the estimates, so that R-hat can tell something."""
    for _ in range(_TRIES):
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        state, entries = begin(rng.uniform(-1.5, 1.5, len(target.origin)), seed)
        energy = float(state.potential_energy) + np.asarray(state.z_grad).sum()
        if np.isfinite(energy) and is_valid(np.asarray(entries)):
            return state, np.asarray(entries)
    raise InputError(
        "No valid point near the estimates has a finite posterior density: check the priors."
    )


@functools.lru_cache(maxsize=32)
def _kernels(structure: Any, warmup: int) -> tuple[Callable, Callable]:
    """The first state and the transition. Both also give the entries of their new state."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    def nuts(target: Target, start: Any, seed: Any) -> tuple[Any, Callable]:
        initial, transition = hmc(target.potential)
        # A short warm-up would replace the fit's mass matrix by a worse one.
        options = {
            "adapt_mass_matrix": warmup >= _LONG,
            "step_size": 0.5,
            "trajectory_length": None,
        }
        return initial(start, warmup, rng_key=seed, **options), transition

    def begin(leaves: list, w: Vector, seed: Any) -> tuple[Any, Any]:
        target = structure.unflatten(leaves)
        return nuts(target, w, seed)[0], target.entries(w)

    def step(leaves: list, state: Any) -> tuple[Any, Any]:
        target = structure.unflatten(leaves)
        # A transition works only after its own `initial`, which computes nothing from these.
        known = ParamInfo(state.z, state.potential_energy, state.z_grad)
        state = nuts(target, known, state.rng_key)[1](state)
        return state, target.entries(state.z)

    options = tuning(jax.default_backend()).compiler_options
    return jax.jit(begin, compiler_options=options), jax.jit(step, compiler_options=options)
