"""The posterior of a fitted model, by NUTS on its adjusted likelihood."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, expect
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk._core.progress import Progress
from jaxsk.bayes.adjustment import KINDS, Adjustment, refuse_jumps, refuse_penalties
from jaxsk.bayes.chains import run_chains
from jaxsk.bayes.posterior import Posterior
from jaxsk.bayes.priors import choose_priors
from jaxsk.bayes.target import Target
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.result import FitResult
from jaxsk.models.model import defines
from jaxsk.simulation.keys import as_key
from jaxsk.uncertainty import Uncertainty, godambe
from jaxsk.uncertainty.estimate import Estimate
from jaxsk.uncertainty.godambe import DEFAULT_METHOD
from jaxsk.uncertainty.scores import FEW


def sample_posterior(
    result: FitResult,
    *,
    key: Any,
    priors: Mapping[str, Any] | None = None,
    draws: int = 500,
    warmup: int = 200,
    chains: int = 4,
    adjust: str | None = "curvature",
    uncertainty: Uncertainty | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draws a fit's free parameters from their posterior, by NUTS in float64.

    The chains start near the estimates, with the fit's curvature as their mass matrix. Poor mixing
    and divergences give a warning.

    Args:
        result: What `fit` returned.
        key: A JAX random key, such as `jax.random.key(0)`.
        priors: NumPyro distributions by name, such as `{"scale": dist.HalfNormal(5.0)}`. Each is
            cut off to the valid values. The defaults are weak, and follow the data's units.
        draws: How many draws each chain keeps.
        warmup: How many transitions each chain first spends on tuning.
        chains: How many chains to run.
        adjust: `"curvature"` or `"magnitude"`, as for `Adjustment`. With `None` a pairwise
            posterior is far too narrow. The full and Vecchia likelihoods need none.
        uncertainty: What `godambe` or `bootstrap` returned for this fit. By default `godambe` runs.
        progress: Whether to show a progress bar. By default a long run does, in a terminal.

    Returns:
        The draws, with intervals, R-hat, effective sample sizes and a summary.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> posterior = sk.sample_posterior(result, key=jax.random.key(1), draws=200, chains=1)
        >>> posterior.samples["lengthscale"].shape
        (200,)
    """
    if adjust is not None and adjust not in KINDS:
        raise unknown_name("adjustment", adjust, [*KINDS, "None"])
    draws, warmup = as_count(draws, "draws", least=4), as_count(warmup, "warmup", least=0)
    chains, (first, second) = as_count(chains, "chains"), jax.random.split(as_key(key))
    with own_settings():
        estimate = Estimate(result)
        refuse_penalties(estimate.layout)
        chosen = choose_priors(estimate, priors)
        if adjust != "curvature":
            refuse_jumps(estimate)
        adjustment, notes = _adjustment(result, adjust, uncertainty, first, progress)
        target = Target.of(estimate, adjustment, chosen)

        def is_valid(entries: Vector) -> bool:
            model = estimate.layout.model(target.params | estimate.layout.unpack(entries))
            try:
                model.check_space(result.data.sites.space)
            except InputError:
                return False
            return True

        with Progress("Sampling", progress) as bar:
            stats = run_chains(target, is_valid, second, chains, warmup, draws, bar)
    share = np.mean(stats["refused"])
    if share:
        notes.append(f"{share:.1%} of the proposals were not valid fields, and were refused.")
    if not result.converged:
        notes.append(f"The fit did not converge. {result.message}")
    laws = {name: prior.law for name, prior in chosen.items()}
    kind = adjustment.kind if adjustment else None
    posterior = Posterior(result, stats.pop("entries"), stats, laws, kind, tuple(notes))
    faults = posterior.faults()
    if faults:
        warn(" ".join(faults))
    return posterior


def _adjustment(
    result: FitResult, kind: str | None, given: Uncertainty | None, key: Any, progress: bool | None
) -> tuple[Adjustment | None, list[str]]:
    """The adjustment, and in words what it rests on."""
    if given is not None:
        expect(given, Uncertainty, "godambe(result, key=key)")
        ours, theirs = result, given.result
        if any(getattr(ours, n) != getattr(theirs, n) for n in ("loglik", "fixed", "likelihood")):
            raise InputError("uncertainty belongs to another fit: give godambe(result, key=key).")
    if result.kind.is_joint and result.model.source is result.model and given is None:
        return None, [f"The {result.likelihood} likelihood of this field needs no adjustment."]
    if kind is None:
        return None, ["With no adjustment, these intervals are likely to be far too narrow."]
    uncertainty = given or godambe(result, key=key, method=_method(result), progress=progress)
    adjustment = Adjustment(uncertainty, kind)
    notes = [f"The adjustment comes from {uncertainty.source}.", *adjustment.notes]
    if adjustment.map is None:
        notes.append(f"The log likelihood is multiplied by {adjustment.magnitude:.3g}.")
    return adjustment, notes


def _method(result: FitResult) -> str:
    """A family that cannot be simulated takes J from the data themselves."""
    if defines(result.model.source, "construct"):
        return DEFAULT_METHOD
    return "replicates" if result.data.n_replicates >= FEW else "subsample"
