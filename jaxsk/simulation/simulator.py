"""`simulate`, and the set-up that many draws can share."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.batches import batches
from jaxsk._backend.memory import require_memory
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, as_names, counted, expect
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve, surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.conditioning.kernels import SignalKernel, latent_kernel
from jaxsk.data import Data, Sites
from jaxsk.data.binding import bind_to_data
from jaxsk.data.measurement import needs_gaussian_values
from jaxsk.latent.checks import check_targets
from jaxsk.latent.observations import normal_scores, values_at
from jaxsk.latent.stationary_form import StationaryForm
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family
from jaxsk.models.model import defines, lacking
from jaxsk.models.site_parameters import shape_varies
from jaxsk.simulation.extremal import ExtremalFunctions
from jaxsk.simulation.keys import as_key, generator
from jaxsk.simulation.latents import Draw, GaussianFields
from jaxsk.simulation.methods import METHODS, NEIGHBORS


def simulate(
    model: Model,
    sites: Sites,
    *,
    key: Any,
    draws: int | None = None,
    method: str = "auto",
    neighbors: int = NEIGHBORS,
    variables: Any = None,
) -> Data:
    """Draws the model's field at the sites. The same arguments give the same draw.

    Args:
        model: Any model that has a `construct`, or whose joint distributions are Gaussian.
        sites: Where to draw, with the covariates of the model.
        key: A JAX random key, such as `jax.random.key(0)`.
        draws: The number of independent replicates. `None` gives values with no axis of
            replicates or, where the covariates vary by replicate, one draw for each.
        method: `"cholesky"` is exact, for up to some thousands of sites. `"circulant"` is exact,
            for regular grids. `"sequential"` is approximate, for any sites in any number.
            `"auto"` takes the first of these that suits. Max-stable draws are always exact.
        neighbors: How many earlier sites `"sequential"` conditions each site on.
        variables: The names of the variables: `"value"`, or `"value_0"`, `"value_1"`, … by default.

    Returns:
        The simulated values at the sites, as data that `fit` takes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0)).values.shape
        (200,)
    """
    expect(sites, Sites, "Sites(x=…, y=…) or data.sites")
    key, draws = as_key(key), _count_draws(draws, sites)
    model, names = _named(model, variables)
    cube = Simulator(model, sites, method=method, neighbors=neighbors).draw(key, draws or 1)
    values = cube if draws else cube[0]
    if model.is_multivariate:
        return Data(values, sites, names)
    return Data(values[..., 0], sites, name=names[0])


class Simulator:
    """Factorises once, so that each later `draw` is cheap. The arguments are those of `simulate`.

    Attributes:
        model: The model, with one entry a variable.
        method: The method in use, which is never `"auto"`.
    """

    def __init__(
        self, model: Model, sites: Sites, method: str = "auto", neighbors: int = NEIGHBORS
    ) -> None:
        expect(sites, Sites, "Sites(x=…, y=…) or data.sites")
        if is_traced((model, sites)):
            raise InputError("Fields are drawn on the host: simulate outside jit, grad and vmap.")
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        neighbors = as_count(neighbors, "neighbors")
        with own_settings():
            self.model = model = bind_to_data(model, sites)
            has_construct = defines(model, "construct")
            if not (has_construct or model.is_gaussian):
                raise lacking(model, "construct")
            check_family(model, ["construct"] if has_construct else MOMENTS)
            check_targets(model, sites)
            if model.has_margin and sites.error is not None:
                raise needs_gaussian_values("A Copula")
            self._error, self._shift_and_stretch = sites.error, None
            self._period = sites.n_replicates or 1 if surfaces_of(model) else 1
            if StationaryForm.is_needed(model):
                form = StationaryForm(model, sites)
                self._shift_and_stretch = form.shift_and_stretch(sites)
                model, sites = form.model, form.sites(evolve(sites, error=None))
            rule, self._plain = model.location_rule, model
            self._has_margin = model.has_margin or shape_varies(model)
            self._drawn = rule.dependence if self._has_margin else model
            self._effect, self._exposure = rule.site_effect(sites), rule.exposure(sites)
            self._period = max(
                self._period, *map(len, jax.tree.leaves((self._effect, self._exposure)))
            )
            points = np.asarray(sites.points, np.float64)
            self._located = ~np.isnan(points).any(axis=1)
            self._fields: Any
            if model.is_max_stable:
                if method != "auto":
                    raise InputError(
                        "A max-stable field has one way to be drawn: leave method out."
                    )
                self._fields = ExtremalFunctions(self._drawn, points[self._located], sites.space)
                self._recipe: Any = ExtremalFunctions.draw
                self.method = self._fields.method
                return
            self._recipe = (
                _Constructed(self._drawn) if has_construct else _FromMoments(model, sites)
            )
            self._fields = GaussianFields(
                self._recipe.kernel, points[self._located], sites.space, method, neighbors
            )
        self.method = self._fields.sampler.method

    def draw(self, key: Any, draws: int = 1) -> Float[np.ndarray, "draws sites variables"]:
        """Independent draws, with NaN at a site that lacks a coordinate or a covariate.

        Where the covariates vary over R replicates, `draws` is a multiple of R, and draw k has
        those of replicate k mod R.
        """
        rng, draws, period = generator(key), as_count(draws, "draws"), self._period
        if draws % period:
            raise InputError(
                f"The covariates vary over {period:,} replicates: give a multiple of that as draws."
            )
        cube = _blank(draws, self._located.size, self._fields.shape[1])
        where = slice(None) if self._located.all() else self._located
        with own_settings():
            for part in batches(draws, self._fields.batch):
                cube[part, where] = self._batch(rng, part.stop - part.start)
            periods = cube.reshape(draws // period, period, *cube.shape[1:])
            if self._has_margin:
                return self._with_margin(periods).reshape(cube.shape)
            if self._plain.location_rule.uses_covariates:
                for each in periods:
                    each[...] = self._plain.location_rule.values(each, self._effect)
        if self._shift_and_stretch is not None:
            periods *= self._shift_and_stretch[1]
            periods += self._shift_and_stretch[0]
        if self._error is not None:
            cube += self._error[:, None] * rng.standard_normal(cube.shape)
        return cube

    def _batch(self, rng: np.random.Generator, count: int) -> np.ndarray:
        values = np.asarray(self._recipe(self._fields, rng, count))
        if not np.isfinite(values).all():
            raise InputError(
                f"{type(self.model).__name__} gave values that are not finite: check its "
                "parameters, and its `construct`."
            )
        return values

    def _with_margin(self, drawn: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The values that have the ranks of the drawn field."""
        g = drawn if self._drawn.is_gaussian else normal_scores(self._drawn, drawn)
        is_known = ~np.isnan(sum(jax.tree.leaves(self._effect), g)) & (self._exposure > 0)
        inputs = jax.tree.map(
            lambda column: np.broadcast_to(column, g.shape)[is_known],
            (g, self._effect, self._exposure),
        )
        values = np.full(g.shape, np.nan)
        values[is_known] = values_at(self._plain, *inputs)
        if not np.isfinite(values[is_known]).all():
            raise InputError(
                "The margin gave values that are not finite: check its parameters, and that "
                "loc + covariates @ beta is on the scale of its link."
            )
        return values


class _Constructed:
    """`loc` + the model's `construct`, which runs eagerly and so may hold any Python."""

    def __init__(self, model: Model) -> None:
        self._model, self.kernel = model, latent_kernel(model)

    def __call__(self, fields: GaussianFields, rng: np.random.Generator, count: int) -> np.ndarray:
        model, nugget = self._model, np.asarray(self._model.nugget)
        draw = Draw(fields, rng, count, nugget, nugget if model.nugget_on == "all" else 0.0)
        return model.location_rule.construct(draw).reshape(count, *fields.shape)


class _FromMoments:
    """The Gaussian field with the model's `mean`, `variance` and `covariance`."""

    def __init__(self, model: Model, sites: Sites) -> None:
        self.kernel = SignalKernel.of(model, sites.space)
        self._mean, variance = map(np.asarray, _moments(model))
        self._sd = np.sqrt(variance)
        self._nugget = np.maximum(1 - self.kernel.sill / variance, 0.0)

    def __call__(self, fields: GaussianFields, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._mean + self._sd * fields.draw(rng, count, self._nugget)


@eqx.filter_jit
def _moments(model: Model) -> tuple[Array, Array]:
    return model.mean, model.variance


def _blank(draws: int, sites: int, variables: int) -> np.ndarray:
    job = f"{counted(draws, 'draw')} at {counted(sites, 'site')}"
    way_out = "draw in batches, with simulation.Simulator"
    require_memory(8 * draws * sites * variables, job, way_out, share=1 / 3)
    return np.full((draws, sites, variables), np.nan)


def _count_draws(draws: int | None, sites: Sites) -> int | None:
    draws = None if draws is None else as_count(draws, "draws")
    replicates = sites.n_replicates
    if replicates is None:
        return draws
    if draws not in (None, replicates):
        raise InputError(
            f"The {'covariates' if sites.covariates.ndim == 3 else 'exposures'} have "
            f"{counted(replicates, 'replicate')}, but draws={draws:,}: leave draws out, or give "
            "one row of them a site."
        )
    return replicates


def _named(model: Model, variables: Any) -> tuple[Model, tuple[str, ...]]:
    """The names of the variables, which set their number where the parameters leave it open."""
    expect(model, Model, "StudentT(Exponential())")
    if variables is not None:
        names = as_names(variables, "variable")
        return model.for_variables(len(names)), names
    several = tuple(f"value_{k}" for k in range(model.n_variables))
    return model, several if model.is_multivariate else ("value",)
