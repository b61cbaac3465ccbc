"""What a fit gives back."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsk._core.errors import warn
from jaxsk._core.layout import Layout
from jaxsk._core.modules import surfaces_of
from jaxsk._core.tables import Report, Table
from jaxsk.data import Data, Sites
from jaxsk.likelihoods.likelihood import Likelihood
from jaxsk.likelihoods.loglik import as_likelihood
from jaxsk.likelihoods.vecchia.likelihood import Vecchia
from jaxsk.models import Model
from jaxsk.pairs import Pairs
from jaxsk.prediction import Prediction, predict, simulate_conditional
from jaxsk.prediction.methods import DEFAULT_METHOD
from jaxsk.surfaces.evaluation import site_values


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` returns: a fitted model, with what it was fitted to and how the fit ended.

    Attributes:
        model: The model at the estimates.
        data: The observations.
        pairs: Their pairs; `None` under a joint likelihood. On several hosts, this host's own.
        loglik: The log likelihood at the estimates.
        converged: Whether the estimates are a maximum. If not, `message` says why.
        message: Why the fit stopped.
        n_pairs: How many pairs each replicate has; 0 under the full and Vecchia likelihoods.
        likelihood: `"pairwise"`, `"conditional"`, `"full"` or `"vecchia"`.
        fixed: The names of the parameters that were not estimated.
        on_bound: The parameters that ended on a bound, with `"lower"` or `"upper"`.
        unidentified: The parameters that the data seem not to determine.
        notes: All of that in words, with advice.
        steps: How many steps the optimiser took.
        neighbors: How many each observation is given under the Vecchia likelihood, else `None`.
        doubts: Those of the notes which say that the fit predicts badly, and what would cure it.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> result.converged, result.likelihood, list(result.params)
        (True, 'pairwise', ['loc', 'scale', 'nugget', 'lengthscale'])
    """

    model: Model
    data: Data
    pairs: Pairs | None
    loglik: float
    converged: bool
    message: str
    n_pairs: int
    likelihood: str
    fixed: tuple[str, ...]
    on_bound: dict[str, str]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    steps: int
    neighbors: int | None = None
    doubts: tuple[str, ...] = ()

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter by name, fixed ones too: a float, or an array if it has entries."""
        params = self.model.params.items()
        return {name: np.array(value) if np.ndim(value) else float(value) for name, value in params}

    @property
    def kind(self) -> Likelihood:
        """The likelihood as an object."""
        return as_likelihood(self.likelihood) if self.neighbors is None else Vecchia(self.neighbors)

    @functools.cached_property
    def terms(self) -> Any:
        """What that likelihood sums over, as its pure value takes them."""
        return self.kind.terms(self.model, self.data, self.pairs, self.fixed)

    def predict(
        self,
        sites: Sites,
        method: str = DEFAULT_METHOD,
        neighbors: int | str | None = None,
        key: PRNGKeyArray | None = None,
        *,
        particles: int | None = None,
        progress: bool | None = None,
        noise: bool = True,
        uncertainty: Any = None,
        dtype: Any = "float64",
        devices: Any = None,
    ) -> Prediction:
        """`predict` at these sites, with the fitted model and its data. It repeats any `doubts`."""
        arguments = self.model, self.data, sites, method, neighbors, key
        law: dict[str, Any] = dict(particles=particles, noise=noise, uncertainty=uncertainty)
        found = predict(*arguments, **law, progress=progress, dtype=dtype, devices=devices)
        self.warn_of_doubts()
        return dataclasses.replace(found, notes=(*found.notes, *self.doubts))

    def warn_of_doubts(self) -> None:
        for doubt in self.doubts:
            warn(doubt)

    def simulate_conditional(
        self,
        sites: Sites,
        *,
        key: PRNGKeyArray,
        draws: int | None = None,
        neighbors: int | None = None,
        particles: int | None = None,
        progress: bool | None = None,
    ) -> Data:
        """`simulate_conditional` at these sites, with the fitted model and its data."""
        self.warn_of_doubts()
        effort: dict[str, Any] = dict(neighbors=neighbors, particles=particles, progress=progress)
        return simulate_conditional(self.model, self.data, sites, key=key, draws=draws, **effort)

    def summary(self) -> Report:
        """The fit as text, which shows as a table in a notebook."""
        status = "converged" if self.converged else "NOT CONVERGED"
        return Report(
            [*self.heading(), f"Log likelihood {self.loglik:.4f}, {status} in {self.steps} steps"],
            Table(("parameter", "estimate", ""), self.rows()),
            [*([] if self.converged else [self.message]), *self.notes],
        )

    def heading(self) -> list[str]:
        """Two lines on the model and the data."""
        data = self.data
        counts = [f"{data.n_observed:,} observations", f"{len(data.sites):,} sites"]
        if data.n_replicates > 1:
            counts.append(f"{data.n_replicates:,} replicates")
        if data.n_missing:
            counts.append(f"{data.n_missing:,} missing")
        if data.n_censored:
            counts.append(f"{data.n_censored:,} censored")
        if self.n_pairs:
            counts.append(f"{self.n_pairs:,} pairs")
        if self.neighbors is not None:
            counts.append(f"{self.neighbors} neighbours each")
        return [
            f"{self.model.title}, by {self.likelihood} likelihood",
            f"{' and '.join(data.variables or [data.name])}: {', '.join(counts)}",
        ]

    def rows(self) -> list[tuple[str, float, str]]:
        """The label, value and remarks of each entry of each parameter."""
        return parameter_rows(self.model, self.data, self.fixed)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def parameter_rows(
    model: Model, data: Data, fixed: tuple[str, ...]
) -> list[tuple[str, float, str]]:
    layout, sites = Layout.of(model), data.sites
    labels = layout.labels(sites.covariate_names, data.variables)
    values, rows, surfaces = layout.vector(model.params), [], surfaces_of(model)
    for name, where in layout.slices.items():
        declaration = layout.declarations[name]
        unit = {"distance": sites.unit, "time": sites.time_unit}.get(declaration.units or "", "")
        remarks = [unit, "fixed" if name in fixed else "", declaration.note]
        if name in surfaces and not surfaces[name].is_parametric:
            rows.append(_surface_row(model, name, sites, remarks[1]))
            continue
        if name in surfaces and surfaces[name].linked.name != "identity":
            remarks[0] = f"{surfaces[name].linked.name} link"
        remark = "; ".join(filter(None, remarks))
        rows += [(a, float(b), remark) for a, b in zip(labels[where], values[where], strict=True)]
    return rows


def _surface_row(model: Model, name: str, sites: Sites, remark: str) -> tuple[str, float, str]:
    """One row for a surface whose coefficients mean little: its median and range at the sites."""
    surface, count = surfaces_of(model)[name], np.size(model.params[name])
    if surface.gives_points:
        return name, count, "; ".join(filter(None, ["the number of weights", remark]))
    some = sites[:: 1 + len(sites) // 20_000]
    low, median, high = np.quantile(site_values(model, some, [name])[name], [0, 0.5, 1])
    remarks = [f"median of {surface.title}, from {low:.3g} to {high:.3g}", remark]
    return name, float(median), "; ".join(filter(None, remarks))
