"""Fits the threshold model by Markov chain Monte Carlo."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, as_list, expect
from jaxsk._core.errors import InputError
from jaxsk._core.modules import check_names, check_supports, with_values
from jaxsk._core.parameters import as_parameter, is_traced
from jaxsk._core.progress import Progress
from jaxsk.bayes.partitioned import checks
from jaxsk.bayes.partitioned.chain import Chain
from jaxsk.bayes.partitioned.checkpoint import Checkpoint
from jaxsk.bayes.partitioned.plan import make_plan
from jaxsk.bayes.partitioned.posterior import ExtremesPosterior, go_on, means_and_draws
from jaxsk.bayes.partitioned.priors import describe
from jaxsk.bayes.partitioned.run import LEAST_DRAWS, run_chains, sharing_cores
from jaxsk.bayes.partitioned.start import scattered, suggested
from jaxsk.bayes.partitioned.unknowns import Persistence, Unknowns
from jaxsk.data import Data, check_fittable
from jaxsk.data.checks import warn_of_duplicates
from jaxsk.fitting.fit import prepare
from jaxsk.fitting.initial_guesses import detrend
from jaxsk.models import Model
from jaxsk.simulation.keys import generator


class _Default(int):
    """A count that the caller did not choose, which can be told from the same count given."""


DEFAULT_DRAWS, DEFAULT_LIMIT = _Default(1000), 10_000


def fit_extremes(
    model: Model,
    data: Data,
    *,
    key: Any,
    threshold: float | None = None,
    threshold_quantile: float | None = None,
    draws: int = DEFAULT_DRAWS,
    warmup: int = 1000,
    chains: int = 2,
    fixed: Iterable[str] | Mapping[str, Any] | str = (),
    priors: Mapping[str, Any] | None = None,
    autoregressive: bool = False,
    start: Any = "pairwise",
    keep: int = 200,
    progress: bool | None = None,
    max_draws: int | None = None,
) -> ExtremesPosterior:
    """Draws from the posterior of a field whose values at or below a threshold are censored.

    This is the model of Morris, Reich, Thibaud and Cooley (2017), with its full likelihood. Unless
    `draws` is given, the run goes on until every R-hat is at most 1.05 and every effective sample
    size at least 100, or to 10,000 draws a chain. A run that falls short of that gives a warning,
    and its posterior can `extend` it. Ctrl-C after the warm-up returns the draws so far.

    Args:
        model: A `PartitionedSkewT` or a `Gaussian`, with the values of the fixed parameters.
        data: One variable, with days as replicates. Missing values are imputed.
        key: A JAX random key, such as `jax.random.key(0)`.
        threshold: A value in the data's units. By default nothing is censored.
        threshold_quantile: In its place, a sample quantile of all the values, such as 0.9.
        draws: How many sweeps of each chain are kept, at least.
        warmup: How many sweeps each chain first spends on tuning.
        chains: How many chains to run, on as many cores.
        fixed: The names of the parameters that keep the model's values, or a dict of values.
        priors: NumPyro distributions by name, such as `{"df": dist.Gamma(2.0, 0.1)}`. Each is cut
            off to the valid values. The defaults are weak, and follow the data's units.
        autoregressive: Whether the knots, z and σ follow an AR(1) from one replicate to the next.
        start: The chains start scattered about a `"pairwise"` fit of a censored Gaussian field, a
            `"quick"` guess, or a given model, fit or posterior. Their skews alternate in sign.
        keep: At how many draws, over all chains, the whole state is kept for prediction.
        progress: Whether to show a progress bar. By default a long run does, in a terminal.
        max_draws: The draws of each chain at which a run stops although it has not converged. By
            default that is `draws` if those are given, and else 10,000.

    Returns:
        The draws, with their checks, and with `predict` for the chances of exceedances.

    Example:
        >>> model, key = sk.Gaussian(sk.Exponential(3.0)), jax.random.key(0)
        >>> days = sk.simulate(model, sk.Sites(x=np.arange(12.0)), key=key, draws=10)
        >>> short = dict(warmup=10, draws=10, start="quick")  # too short to converge
        >>> posterior = sk.fit_extremes(model, days, key=key, threshold=0.0, **short)
        >>> posterior.samples["scale"].shape  # both chains
        (20,)
    """
    expect(data, Data, "read_csv(…, replicate='day') or Data(values, sites)")
    if is_traced((model, data)):
        raise InputError("fit_extremes runs on the host, not under jit, grad or vmap.")
    if isinstance(draws, _Default):
        max_draws = DEFAULT_LIMIT if max_draws is None else max_draws
        draws = min(draws, as_count(max_draws, "max_draws", LEAST_DRAWS))
    draws, warmup = as_count(draws, "draws", LEAST_DRAWS), as_count(warmup, "warmup", least=0)
    chains, keep, rng = as_count(chains, "chains"), as_count(keep, "keep"), generator(key)
    limit = checks.read_limit(max_draws, draws)
    with own_settings():
        unknowns, names = make_unknowns(model, data, fixed, bool(autoregressive))
        layout = unknowns.layout(names)
        level = checks.read_threshold(data, threshold, threshold_quantile)
        # All that follows sees the threshold in place of a censored value, and so cannot use one.
        floored = data.with_values(np.maximum(data.values, level))
        check_fittable(floored, layout.size, intercept="loc" not in names)
        warn_of_duplicates(floored)
        detrend(unknowns.model, floored, names)
        checks.check_memory(floored, level, chains, min(keep, chains * limit))
        plan = make_plan(unknowns, names, floored, level, priors)
        with sharing_cores(len(data.sites), chains), Progress("Sampling", progress) as bar:
            bar.update(0.0, "starting")
            near, started = suggested(start, unknowns.model, floored, level, names), []
            for k, own in enumerate(rng.spawn(chains)):
                params = scattered(layout, plan.priors, plan.sizes, near, k, own)
                started.append(Chain.starting_at(plan, unknowns.params | params, own))
            run = run_chains(started, layout, warmup, draws, keep, bar)
            posterior = ExtremesPosterior(
                **means_and_draws(unknowns, layout, run),
                data=data,
                threshold=level if level > -np.inf else None,
                fixed=names,
                priors={name: describe(prior) for name, prior in plan.priors.items()},
                warmup=warmup,
                notes=(),
                checkpoint=Checkpoint.of(started, layout, keep),
            )
            return go_on(posterior, started, draws, limit, bar, is_cut=run.entries.shape[1] < draws)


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
