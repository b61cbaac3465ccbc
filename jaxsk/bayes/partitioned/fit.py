"""Fits the threshold model by Markov chain Monte Carlo."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, as_list, expect
from jaxsk._core.errors import InputError, warn
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import check_names, check_supports, with_values
from jaxsk._core.parameters import as_parameter, is_traced
from jaxsk._core.progress import Progress
from jaxsk.bayes.partitioned import checks
from jaxsk.bayes.partitioned.chain import Chain, Plan
from jaxsk.bayes.partitioned.correlation_move import pair_distances
from jaxsk.bayes.partitioned.posterior import ExtremesPosterior
from jaxsk.bayes.partitioned.priors import Sizes, default_prior, describe
from jaxsk.bayes.partitioned.run import LEAST_DRAWS, run_chains
from jaxsk.bayes.partitioned.start import scattered, suggested
from jaxsk.bayes.partitioned.state import CensoredData, sampler_params
from jaxsk.bayes.partitioned.unknowns import Persistence, Unknowns
from jaxsk.bayes.priors import cut_off
from jaxsk.data import Data, check_fittable
from jaxsk.data.checks import warn_of_duplicates
from jaxsk.fitting.fit import prepare
from jaxsk.fitting.initial_guesses import detrend
from jaxsk.models import Gaussian, Model
from jaxsk.simulation.keys import generator


def fit_extremes(
    model: Model,
    data: Data,
    *,
    key: Any,
    threshold: float | None = None,
    threshold_quantile: float | None = None,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 2,
    fixed: Iterable[str] | Mapping[str, Any] | str = (),
    priors: Mapping[str, Any] | None = None,
    autoregressive: bool = False,
    start: Any = "pairwise",
    keep: int = 200,
    progress: bool | None = None,
) -> ExtremesPosterior:
    """Draws from the posterior of a field whose values at or below a threshold are censored.

    This is the model of Morris, Reich, Thibaud and Cooley (2017), with its full likelihood. Poor
    mixing gives a warning. Ctrl-C after the warm-up returns the draws so far.

    Args:
        model: A `PartitionedSkewT` or a `Gaussian`, with the values of the fixed parameters.
        data: One variable, with days as replicates. Missing values are imputed.
        key: A JAX random key, such as `jax.random.key(0)`.
        threshold: A value in the data's units. By default nothing is censored.
        threshold_quantile: In its place, a sample quantile of all the values, such as 0.9.
        draws: How many sweeps of each chain are kept.
        warmup: How many sweeps each chain first spends on tuning.
        chains: How many chains to run, on as many cores.
        fixed: The names of the parameters that keep the model's values, or a dict of values.
        priors: NumPyro distributions by name, such as `{"df": dist.Gamma(2.0, 0.1)}`. Each is cut
            off to the valid values. The defaults are weak, and follow the data's units.
        autoregressive: Whether the knots, z and σ follow an AR(1) from one replicate to the next.
        start: The chains start near a `"pairwise"` fit to the uncensored data, a `"quick"` guess,
            or a given model, fit or posterior.
        keep: At how many draws, over all chains, the whole state is kept for prediction.
        progress: Whether to show a progress bar. By default a long run does, in a terminal.
    """
    expect(data, Data, "read_csv(…, replicate='day') or Data(values, sites)")
    if is_traced((model, data)):
        raise InputError("fit_extremes runs on the host, not under jit, grad or vmap.")
    draws, warmup = as_count(draws, "draws", LEAST_DRAWS), as_count(warmup, "warmup", least=0)
    chains, keep, rng = as_count(chains, "chains"), as_count(keep, "keep"), generator(key)
    with own_settings():
        unknowns, names = make_unknowns(model, data, fixed, bool(autoregressive))
        layout = unknowns.layout(names)
        check_fittable(data, layout.size, intercept="loc" not in names)
        warn_of_duplicates(data)
        detrend(unknowns.model, data, names)
        level = checks.read_threshold(data, threshold, threshold_quantile)
        hidden = int(np.count_nonzero(~(data.values > level)))
        checks.check_memory(data, hidden, chains, min(keep, chains * draws))
        sizes = Sizes.of(data, level, has_intercept="loc" not in names)
        plan = make_plan(unknowns, names, data, level, priors, sizes)
        with Progress("Sampling", progress) as bar:
            bar.update(0.0, "starting")
            near = suggested(start, unknowns.model, data, names)
            draw = functools.partial(scattered, layout, plan.priors, sizes, near)
            started = [_chain(plan, unknowns.params | draw(own), own) for own in rng.spawn(chains)]
            entries, stats, states = run_chains(started, layout, warmup, draws, keep, bar)
    mean = with_values(unknowns, layout.unpack(entries.mean(axis=(0, 1))))
    stopped = [f"Interrupted after {entries.shape[1]:,} of {draws:,} draws."]
    posterior = ExtremesPosterior(
        model=mean.model,
        persistence=None if mean.persistence is None else mean.persistence.params,
        data=data,
        threshold=level if level > -np.inf else None,
        fixed=names,
        priors={name: describe(prior) for name, prior in plan.priors.items()},
        warmup=warmup,
        entries=entries,
        stats=stats,
        states=states,
        notes=tuple(stopped * (entries.shape[1] < draws)),
    )
    if faults := [*posterior.notes, *posterior.faults()]:
        warn(" ".join(faults))
    return posterior


def make_unknowns(
    model: Any, data: Data, fixed: Any, autoregressive: bool
) -> tuple[Unknowns, tuple[str, ...]]:
    """The checked model with its persistence, and the names of all that is fixed."""
    expect(model, Model, "PartitionedSkewT(Matern(), knots=5)")
    if data.variables is not None:
        raise InputError("fit_extremes models one variable: give Data without variables=.")
    checks.check_model(model, data, autoregressive)
    names = set(map(str, as_list(fixed)))
    persistence = Persistence() if autoregressive else None
    values = dict(fixed) if isinstance(fixed, Mapping) else {}
    check_names(Unknowns(model, persistence), names - {"beta"})
    unknowns = with_values(
        Unknowns(model, persistence), {name: as_parameter(x) for name, x in values.items()}
    )
    check_supports(unknowns)
    own = tuple(name for name in names if name in model.params or name == "beta")
    unknowns = Unknowns(prepare(unknowns.model, data, own, own), unknowns.persistence)
    checks.check_shapes(unknowns.model, names)
    if autoregressive:  # the data say nothing of what has no effect
        names |= {"persistence_knots"} if model.knots == 1 else set()
        names |= {"persistence_z"} if "skew" in names and unknowns.params["skew"] == 0 else set()
    if names >= unknowns.params.keys():
        raise InputError("Every parameter is fixed, which leaves none to draw: free one.")
    return unknowns, tuple(name for name in unknowns.params if name in names)


def make_plan(
    unknowns: Unknowns,
    fixed: tuple[str, ...],
    data: Data,
    threshold: float,
    priors: Mapping[str, Any] | None,
    sizes: Sizes,
) -> Plan:
    model: Any = unknowns.model
    layout, sites = unknowns.layout(fixed), data.sites
    chosen = cut_off(
        layout,
        model.latent.limits(sites.space),
        priors,
        lambda name: default_prior(name, layout.declarations[name], sizes),
    )
    distances = pair_distances(sites.space, sites.points)
    if "nugget" in fixed and model.nugget == 0:
        checks.check_twins(data, distances)
    return Plan(
        observed=jax.device_put(CensoredData.of(data.values, data.sites, threshold)),
        distances=jax.device_put(distances),
        layout=Layout.of(Gaussian(model.latent), fixed),
        priors=chosen,
        knots=model.knots if model.is_partitioned else 1,
        region=model.region if model.is_partitioned else None,
        sizes=sizes.steps("loc" in layout.free, "beta" in layout.free),
    )


def _chain(plan: Plan, params: Params, rng: np.random.Generator) -> Chain:
    chain = Chain(plan, sampler_params(params), rng)
    if not chain.refactor():
        raise InputError(
            "The posterior density is not finite at the start: check the priors and the fixed "
            "values. A very smooth correlation needs a nugget."
        )
    return chain
