"""Any margin on any field."""

from typing import Any

import numpy as np

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk._core.modules import (
    evolve,
    surfaces_of,
)
from jaxsk._core.parameters import Varying, as_required, is_traced
from jaxsk.correlations import Correlation
from jaxsk.margins import Margin
from jaxsk.models.families.gaussian import Gaussian
from jaxsk.models.field import Field
from jaxsk.models.location import standardized
from jaxsk.models.with_margin import WithMargin, needs_gaussian


class Copula(WithMargin):  # type: ignore[misc]
    """F⁻¹(U(s)): values with the distribution F of `margin`, at the ranks U of another field.

    The covariates act through the margin's link, on η = `loc + covariates @ beta`. `params` has
    the plain names of both parts. `logpdf`, `cdf`, the moments and the like are those of a site
    where the covariates are 0 and the exposure is 1.

    Args:
        dependence: A correlation, which gives the Gaussian copula; or a field such as
            `StudentT(Exponential())`, whose own `loc` and `scale` drop out. Counts, zeros and
            censored values need the Gaussian.
        margin: One from `jaxsk.margins`, or a subclass of `Margin`.
        beta: One coefficient a covariate, or `None` for no covariate effect.
        nugget: That of the latent fields. Left at 0, it is that of a field given as `dependence`.

    Example:
        >>> model = sk.Copula(sk.Exponential(3.0), sk.margins.Poisson(loc=1.0), nugget=0.1)
        >>> list(model.params), round(float(model.mean), 3)
        (['loc', 'nugget', 'lengthscale'], 2.718)
    """

    def __init__(
        self, dependence: Correlation | Field, margin: Margin, beta: Any = None, nugget: Any = 0.0
    ) -> None:
        field = Gaussian(dependence) if isinstance(dependence, Correlation) else dependence
        if not isinstance(field, Field) or field.is_multivariate:
            raise InputError(
                "The first argument of Copula is a correlation such as Exponential(), or a field "
                f"of one variable such as StudentT(Exponential()), not {dependence!r:.80}."
            )
        expect(margin, Margin, "margins.Gamma()")
        if field.beta is not None:
            raise InputError("Covariates act on the margin: give beta to Copula, not to its field.")
        if margin.is_discrete and not field.transforms_gaussian:
            raise needs_gaussian("Counts", field)
        if isinstance(nugget, Varying) or is_traced(nugget) or np.any(as_required(nugget)):
            field = field.replace(nugget=as_required(nugget))
        if {"loc", "scale"} & surfaces_of(field).keys():
            raise InputError(
                "The loc and scale of a Copula's field drop out: give their surfaces to the margin."
            )
        self._field = evolve(standardized(field), loc=None, scale=None)
        self.margin, self.beta = margin, beta
