"""The margins, trends and correlations that suit some data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsk import margins
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve
from jaxsk.correlations import Anisotropic, Correlation, Exponential, Matern, Nested, Separable
from jaxsk.data import Data, Sites
from jaxsk.data.covariates import CovariateTable
from jaxsk.data.kinds import Kind, kind_of
from jaxsk.data.trends import Trends
from jaxsk.geometry.longitudes import in_one_piece
from jaxsk.gis.extra import is_installed
from jaxsk.models import Copula, Gaussian, Model, TukeyGH
from jaxsk.prediction.targets import without_covariates
from jaxsk.selection.gaps import is_grid_with_gaps
from jaxsk.surfaces import Linear, Smooth

_WIDEST_REGION = 6500.0  # km, across which a projection keeps lengths within about 5%
_SMALL_SHARES = 0.1  # below which values are more likely concentrations
_FINE_COUNTS = 20  # the median from which positive whole numbers pass for rounded amounts
# The observations that it takes to try a second parameter of shape, and a second scale.
_FOR_SHAPES, _FOR_NESTING = 40, 100
_FOR_VARYING = {"linearly": 200, "smoothly": 1000}  # sites
_KNOTS, _PENALTY = 4, 1.0  # of a smooth surface, whose coefficients all count as parameters


def _copula(margin: Callable[[], margins.Margin]) -> Callable[[Correlation], Model]:
    return lambda latent: Copula(latent, margin())


def _with_zeros(margin: Callable[[], margins.Margin]) -> Callable[[Correlation], Model]:
    return _copula(lambda: margins.ZeroInflated(margin()))


MARGINS: dict[str, Callable[[Correlation], Model]] = {
    "Gaussian": Gaussian,
    "Tukey g-and-h": TukeyGH,
    "log-normal": _copula(margins.LogNormal),
    "gamma": _copula(margins.Gamma),
    "Box-Cox": _copula(margins.BoxCox),
    "beta": _copula(margins.Beta),
    "Poisson": _copula(margins.Poisson),
    "negative binomial": _copula(margins.NegativeBinomial),
    "binomial": _copula(margins.Binomial),
    "zero-inflated gamma": _with_zeros(margins.Gamma),
    "zero-inflated log-normal": _with_zeros(margins.LogNormal),
    "zero-inflated beta": _with_zeros(margins.Beta),
    "zero-inflated negative binomial": _with_zeros(margins.NegativeBinomial),
}
CORRELATIONS: dict[str, Callable[[], Correlation]] = {
    "exponential": Exponential,
    "Matérn 3/2": lambda: Matern(smoothness=1.5),
    "Matérn 5/2": lambda: Matern(smoothness=2.5),
    "Matérn 3/2 + exponential": lambda: Nested(Matern(smoothness=1.5), Exponential(10.0)),
}


class Choice(NamedTuple):
    """One model, by the names of its parts."""

    margin: str
    covariates: bool = False
    slopes: bool = False
    correlation: str = "exponential"
    is_anisotropic: bool = False
    varying: str = ""  # "linearly" or "smoothly", for the spread and the range

    @property
    def trend(self) -> str:
        parts = ["covariates"] * self.covariates + ["coordinates"] * self.slopes
        return " and ".join(parts) or "constant"

    @property
    def dependence(self) -> str:
        varying = f"{self.varying} varying " if self.varying else ""
        return varying + ("anisotropic " if self.is_anisotropic else "") + self.correlation


def read_kind(data: Data, stated: Any) -> Kind:
    """The kind that the user states, or else that which the values show."""
    found, values = kind_of(data), data.values[~np.isnan(data.values)]
    if stated is not None:
        names = [kind.name.lower() for kind in Kind]
        if stated not in names:
            raise unknown_name("kind of values", stated, names)
        return Kind[stated.upper()]
    if data.sites.error is not None:  # with which any value can be measured
        return Kind.REAL
    is_fine = values.min() > 0 and np.median(values) >= _FINE_COUNTS
    if found is Kind.COUNTS and data.sites.exposure is None and is_fine:
        return Kind.POSITIVE
    return Kind.POSITIVE if found is Kind.SHARES and values.max() < _SMALL_SHARES else found


class Candidates:
    """What may be tried on data of this kind. In each list the simpler come first."""

    def __init__(self, data: Data, kind: Kind) -> None:
        self.kind, self._data = kind, data
        self._values = data.values[~np.isnan(data.values)]

    @property
    def first(self) -> Choice:
        """With any covariates; and in a volume, with its own range along z."""
        sites = self._data.sites
        in_volume = sites.radius is None and sites.space.dim == 3 and self.may_be_anisotropic
        return Choice(self.margins[0], bool(sites.covariate_names), is_anisotropic=in_volume)

    @property
    def margins(self) -> list[str]:
        values, is_large = self._values, len(self._values) >= _FOR_SHAPES
        real = ["Gaussian"] + (["Tukey g-and-h"] if is_large else [])
        positive = ["log-normal", "gamma"] + (["Box-Cox"] if is_large else [])
        # Small concentrations lie between 0 and 1 too, but stay clear of 1.
        may_exceed_one = values.max() < 0.5
        match self.kind:
            case Kind.REAL:
                return real if self._data.sites.error is None else real[:1]
            case Kind.POSITIVE:
                return positive + real * bool(values.min() > 1.5 * values.std())
            case Kind.SHARES if values.min() > 0:
                return ["beta", *positive * bool(may_exceed_one)]
            case Kind.ZEROS | Kind.SHARES:
                amounts = ["zero-inflated gamma", "zero-inflated log-normal", "Box-Cox"]
                is_share = self.kind is Kind.SHARES or 0.5 <= values.max() < 1
                return ["zero-inflated beta"] if is_share else amounts
            case Kind.PRESENCE:
                return ["binomial"]
        return self._of_counts()

    def _of_counts(self) -> list[str]:
        exposure, z = self._data.sites.exposure, self._data.cube[..., 0]
        counts = ["Poisson", "negative binomial"]
        if np.mean(self._values == 0) > 0.2 and len(self._values) >= _FOR_SHAPES:
            counts.append("zero-inflated negative binomial")
        are_trials = exposure is not None and np.array_equal(exposure, np.round(exposure))
        if not are_trials or np.any(z > exposure):
            return counts
        # Rare successes never come near their trials, whichever margin is taken.
        return ["binomial", *counts[1:2] * bool(np.nanmax(z / exposure) < 0.25)]

    @property
    def correlations(self) -> list[str]:
        names = list(CORRELATIONS)
        return names if len(self._values) >= _FOR_NESTING else names[:-1]

    @property
    def may_be_anisotropic(self) -> bool:
        sites = self._data.sites
        if len(self._values) < _FOR_SHAPES:
            return False
        if sites.radius is None:
            return {"x", "y"} <= set(sites.coordinates)
        is_regional = np.linalg.norm(np.ptp(sites.positions, axis=0)) < _WIDEST_REGION
        # A covariate that repeats a coordinate would no longer do so in a projection.
        return bool(
            is_regional and sites.unit == "km" and not Trends(sites).axes and is_installed("pyproj")
        )

    @property
    def ways_to_vary(self) -> list[str]:
        """Counts, zeros and limits say too little of a range, and take too long."""
        data, coordinates = self._data, self._data.sites.without_time.coordinates
        is_exact = data.censored is None and self.kind in (Kind.REAL, Kind.POSITIVE, Kind.SHARES)
        is_flat = len(coordinates) <= 2 and np.ptp(coordinates.get("lon", [0])) < 180
        if not (is_exact and is_flat and self._values.all()) or data.sites.covariates.ndim == 3:
            return []
        if is_grid_with_gaps(data):  # what wins a little between near sites can lose more in those
            return []
        return [way for way, fewest in _FOR_VARYING.items() if len(data.sites) >= fewest]

    @property
    def may_have_slopes(self) -> bool:
        return len(self._values) >= _FOR_SHAPES / 2 and bool(_slopes(self._data.sites, True))


def build(choice: Choice, data: Data) -> tuple[Model, Data, tuple[str, ...]]:
    """The model, the data as it needs them, and the names that stay fixed."""
    sites, latent = data.sites, CORRELATIONS[choice.correlation]()
    if choice.is_anisotropic:
        sites = sites if sites.radius is None else _projected(sites)
        latent = Anisotropic(latent, vertical_ratio=1.0 if sites.space.dim == 3 else None)
    if sites.space.timed:
        latent = Separable(latent, Exponential())
    if sites.radius is not None and (choice.correlation != "exponential" or choice.varying):
        # A smooth field on the sphere is known to exist for the chord alone.
        columns: dict[str, Any] = sites.coordinates | {"axis_names": sites.axis_names}
        sites = sites.moved_to(
            Sites(**columns, radius=sites.radius, metric="chordal", crs=sites.crs_text)
        )
    slopes = _slopes(sites, choice.covariates) if choice.slopes else {}
    sites = sites if choice.covariates else without_covariates(sites)
    if slopes:
        table = CovariateTable.of_columns(sites.table.columns() | slopes, len(sites))
        sites = sites.with_table(table)
    model = MARGINS[choice.margin](latent)
    if choice.varying:
        spread = "scale" if "scale" in model.params else "concentration"
        length = "lengthscale" if "lengthscale" in model.params else "lengthscale_1"
        model = model.replace(**dict.fromkeys([spread, length], surface_of(choice.varying, sites)))
    if sites.error is not None and not model.is_gaussian:
        raise InputError("Known errors need kind='real', since they can lead to any value.")
    fixed = tuple(name for name in model.params if name.startswith("smoothness"))
    return model, evolve(data, sites=sites), fixed


def surface_of(way: str, sites: Sites) -> Linear | Smooth:
    """Linear in the covariates and coordinates, or else smooth in the coordinates."""
    axes = [name for name, x in sites.without_time.coordinates.items() if np.ptp(x) > 0]
    if way == "smoothly":
        return Smooth(*axes, knots=_KNOTS, penalty=_PENALTY)
    repeated = {*Trends(sites).axes.values(), *sites.covariate_names}
    return Linear(*sites.covariate_names, *(axis for axis in axes if axis not in repeated))


def _projected(sites: Sites) -> Sites:
    """In kilometres, on the azimuthal equidistant projection about their middle."""
    x, y, z = sites.positions.mean(axis=0)
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return sites.to_crs(f"+proj=aeqd +lon_0={lon:.2f} +lat_0={lat:.2f} +datum=WGS84 +units=km")


def _slopes(sites: Sites, has_covariates: bool) -> dict[str, np.ndarray]:
    """The coordinates that a trend may be linear in, under names that no covariate has."""
    columns = sites.without_time.coordinates
    if "lon" in columns:
        columns["lon"] = in_one_piece(columns["lon"])
        if np.ptp(columns["lon"]) > 180:  # round the globe, no slope joins its own end
            del columns["lon"]
    known = Trends(sites).axes.values() if has_covariates else ()
    return {
        axis + ("_" if axis in sites.table.columns() else ""): column
        for axis, column in columns.items()
        if axis not in known and np.ptp(column) > 0
    }
