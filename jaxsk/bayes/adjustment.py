"""What makes a pairwise likelihood as wide as a posterior needs it to be."""

from typing import Any

import jax
import numpy as np

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk._core.layout import Layout
from jaxsk._core.parameters import is_traced
from jaxsk.bayes.curvature import CurvatureMap
from jaxsk.data import Data
from jaxsk.fitting.discontinuous.search import jumping_names
from jaxsk.fitting.surfaces.free import smooths_in
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.uncertainty import Uncertainty
from jaxsk.uncertainty.estimate import Estimate

KINDS = ("curvature", "magnitude")


class Adjustment:
    """The correction that widens a pairwise likelihood, so that a posterior has the right errors.

    Pairs overlap, so their likelihood counts each observation many times. An adjustment makes its
    curvature match the standard errors of one fit. It belongs to that fit's family, data, pairs and
    kind of likelihood, and refuses any other. Pass it to `factor`.

    Args:
        uncertainty: What `godambe` or `bootstrap` returned.
        kind: `"curvature"` gives every parameter its own error. `"magnitude"` multiplies the log
            likelihood by p / tr(H⁻¹J), which is right only on average over the parameters.

    Attributes:
        kind: The kind in use: `"magnitude"` where a singular H leaves no curvature to match.
        magnitude: p / tr(H⁻¹J), whichever kind is in use.
        notes: In words, where it departs from the plain adjustment.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> sk.Adjustment(sk.godambe(result, key=jax.random.key(1))).kind
        'curvature'
    """

    def __init__(self, uncertainty: Uncertainty, kind: str = "curvature") -> None:
        expect(uncertainty, Uncertainty, "godambe(result, key=key)")
        if kind not in KINDS:
            raise unknown_name("adjustment", kind, KINDS)
        refuse_penalties(uncertainty.layout)
        self.result, self.layout, self.kind = uncertainty.result, uncertainty.layout, kind
        self.notes: list[str] = []
        counted = set(uncertainty.names) - {*uncertainty.on_bound, *uncertainty.undetermined}
        self.magnitude = max(len(counted), 1) / (uncertainty.effective_parameters or 1.0)
        with own_settings():
            estimate = Estimate(self.result)
            self.map = self._curvature(uncertainty, estimate) if kind == "curvature" else None
        if self.map is None:
            refuse_jumps(estimate)

    def _curvature(self, uncertainty: Uncertainty, estimate: Estimate) -> CurvatureMap | None:
        names, jumping = jumping_names(estimate.problem, ()), np.zeros(self.layout.size, bool)
        for name in names:
            jumping[self.layout.slices[name]] = True
        try:
            if uncertainty.undetermined:
                raise np.linalg.LinAlgError
            found = CurvatureMap.of(uncertainty, estimate, jumping)
        except np.linalg.LinAlgError:
            which = uncertainty.undetermined or self.result.unidentified or uncertainty.names
            fault = f"H or J is singular in {', '.join(which)}, so that no curvature can be matched"
            if names:
                raise InputError(f"{fault}: fix a parameter, or use a simpler model.") from None
            self.kind = "magnitude"
            self.notes.append(
                f"{fault}. The magnitude is adjusted instead, which leaves some intervals too "
                "narrow: fix a parameter, or use a simpler model."
            )
            warn(self.notes[-1])
            return None
        if names:
            self.notes.append(
                f"The likelihood jumps in {' and '.join(names)}, so that it is replaced there by "
                "the normal law of the refits. The other parameters keep their own likelihood."
            )
        self.notes += [
            f"The estimate of {label} is on its {side} bound, where the adjustment is rough."
            for label, side in uncertainty.on_bound.items()
        ]
        return found

    def check(self, model: Model, data: Data, pairs: Any) -> None:
        """Refuses a bound model, data or pairs other than those of the fit."""
        fit, way_out = self.result, "fit these, and take the adjustment from that fit"
        arrays = (
            (d.values, d.censored, d.sites.covariates, d.sites.exposure, d.sites.error)
            for d in (data, fit.data)
        )
        if not _same(*arrays):
            raise InputError(f"The adjustment comes from a fit of other data: {way_out}.")
        if isinstance(pairs, VecchiaTerms) and pairs.n_neighbors == fit.neighbors:
            pairs.check(data)
        elif not _same(pairs, fit.pairs):
            raise InputError("The adjustment comes from a fit of other pairs: give result.pairs.")
        found = Layout.of(model)
        if (found.structure, found.shapes) != (self.layout.structure, self.layout.shapes):
            raise InputError(
                f"The adjustment comes from a {fit.model.title}, with {', '.join(fit.params)}: "
                "build the model as result.model.replace(…)."
            )
        for name in fit.fixed:
            value = model.params[name]
            if is_traced(value) or not np.allclose(value, fit.params[name], rtol=1e-6, atol=0):
                raise InputError(
                    f"The adjustment comes from a fit with {name} fixed at {fit.params[name]}, "
                    "and holds for no other value: keep that one, or fit again with it free."
                )

    def __repr__(self) -> str:
        return f"Adjustment of the {self.kind}, for a {self.result.model.title}"


def refuse_jumps(estimate: Estimate) -> None:
    if estimate.has_jumps:
        raise InputError(
            f"The likelihood of {type(estimate.result.model).__name__} jumps in loc and beta, "
            "which gradients do not see: use the curvature adjustment, or fix them in the fit."
        )


def refuse_penalties(layout: Layout) -> None:
    if smooths_in(layout):
        raise InputError(
            f"The penalty of {' and '.join(smooths_in(layout))} is no prior, and H holds it too: "
            "fit again from result.model with that fixed, or give its coefficients a prior in a "
            "NumPyro model of your own, with sk.factor and the Vecchia likelihood."
        )


def _same(ours: Any, theirs: Any) -> bool:
    """Whether two trees hold the same arrays. Of traced ones only the shapes are known."""
    first, second = jax.tree.leaves(ours), jax.tree.leaves(theirs)
    return len(first) == len(second) and all(
        a is b
        or (
            np.shape(a) == np.shape(b)
            and (is_traced(a) or np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True))
        )
        for a, b in zip(first, second, strict=True)
    )
