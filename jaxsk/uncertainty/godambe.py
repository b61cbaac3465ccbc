"""Standard errors and information criteria from the Godambe matrix HJ⁻¹H."""

from collections.abc import Iterable
from typing import Any

from jaxsk._backend.devices import Devices
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import Unstated
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.layout import Layout
from jaxsk._core.progress import Progress
from jaxsk.fitting.result import FitResult
from jaxsk.fitting.surfaces.free import count_unrestrained
from jaxsk.uncertainty.bootstrap import check_draws, from_refits
from jaxsk.uncertainty.estimate import Estimate
from jaxsk.uncertainty.report import report, with_calibration
from jaxsk.uncertainty.result import Uncertainty
from jaxsk.uncertainty.sandwich import Sandwich
from jaxsk.uncertainty.scores import FEW, from_replicates, from_simulation
from jaxsk.uncertainty.windows import from_windows

METHODS = ("simulate", "subsample", "replicates")
DEFAULT_METHOD: str = Unstated("simulate")  # but a max-stable fit takes its errors from the years


def method_for(method: str, results: Iterable[Any]) -> str:
    """The method that is named, or else that which suits these fits of the same data."""
    fits = [each for each in results if isinstance(each, FitResult)]
    if method is not DEFAULT_METHOD or not any(each.model.is_max_stable for each in fits):
        return method
    most = max(count_unrestrained(Layout.of(each.model, each.fixed)) for each in fits)
    return "replicates" if fits[0].data.n_replicates >= max(2 * most, FEW // 2) else "simulate"


def godambe(
    result: FitResult,
    *,
    key: Any = None,
    draws: int = 200,
    method: str = DEFAULT_METHOD,
    progress: bool | None = None,
    calibrate: bool = True,
    devices: Any = None,
) -> Uncertainty:
    """Standard errors of a fit, from the Godambe (sandwich) covariance H⁻¹JH⁻¹.

    H is minus the Hessian of the log likelihood, and J the variance of its gradient. Pairs overlap,
    so J is much larger than H. Where the likelihood jumps in `loc` and `beta`, as for two-piece
    fields, derivatives say nothing true of them, and the result is that of `bootstrap`.

    Args:
        result: What `fit` returned, or `as_result` for a model that was fitted elsewhere.
        key: A JAX random key, such as `jax.random.key(0)`. Only `"simulate"` needs one.
        draws: How many fields to simulate. With 200, an error is itself good to about 5%.
        method: Where J comes from. `"simulate"`: fields drawn from the fitted model.
            `"subsample"`: spatial windows of the data, for a region many times wider than the
            range. `"replicates"`: the data's independent replicates, which is the default for a
            max-stable fit of 15 or more, and of twice as many as it has parameters.
        progress: Whether to show a progress bar. By default a long run does, in a terminal.
        calibrate: On a region only a few ranges wide, whether `"simulate"` corrects the intervals
            by up to 100 refits. They are made when an interval is first asked for.
        devices: As for `fit`. With those of several hosts, every host must make the same call.

    Returns:
        The standard errors and intervals, with the information criteria PLIC and BLIC.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> list(sk.godambe(result, key=jax.random.key(1)).std_errors)
        ['loc', 'scale', 'nugget', 'lengthscale']
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    method = method_for(method, [result])
    with own_settings(), Progress("Standard errors", progress) as bar:
        if method == "subsample" and Devices.of(devices).n_hosts > 1:
            raise InputError("method='subsample' runs on one host: use method='simulate'.")
        estimate = Estimate(result, method == "subsample", devices)
        if method == "simulate":
            key, draws = check_draws(estimate, key, draws)
            if estimate.has_jumps:
                found = from_refits(estimate, key, draws, bar)
                return with_calibration(found, key, draws, progress) if calibrate else found
            variability = from_simulation(estimate, key, draws, bar)
        elif estimate.has_jumps:
            raise InputError(
                f"The likelihood of {type(result.model).__name__} jumps in loc and beta, which "
                f"method={method!r} cannot see: use method='simulate', which refits, or fix them."
            )
        else:
            variability = (from_windows if method == "subsample" else from_replicates)(
                estimate, bar
            )
        if estimate.share < 1:
            count = len(estimate.problem.pairs)
            variability.notes.append(
                f"H comes from a random sample of {count:,} pairs, and from all where it is weak."
            )
        found = report(estimate, variability, Sandwich.of(estimate, variability))
    is_calibrated = calibrate and method == "simulate"
    return with_calibration(found, key, draws, progress) if is_calibrated else found
