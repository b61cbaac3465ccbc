import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from helpers import ROOT
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsk as sk
from jaxsk import plots

RNG = np.random.default_rng(0)
SITES = sk.Sites(x=RNG.random(200), y=RNG.random(200), covariates={"height": RNG.random(200)})
NOISE = RNG.normal(3, 2, 200)
NOISE[7] = 20
DATA = sk.Data(NOISE + 10 * SITES.covariates[:, 0], SITES, name="$ a $^")
MODEL = sk.Gaussian(sk.Exponential(0.2), loc=3, scale=2, nugget=0.25, beta=[10])


def result_of(model=MODEL, data=DATA):
    return sk.FitResult(model, data, None, 0.0, True, "", 0, "full", (), {}, (), (), 0)


def predicted(**where):
    data = sk.Data([1, 2, 4], sk.Sites(**{axis: [0.1, 0.5, 0.7] for axis in where}))
    return sk.predict(MODEL.replace(beta=None), data, sk.Sites(**where))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_package_loads_matplotlib_only_for_plots_and_pyplot_only_for_new_figures():
    code = (
        "import sys, jaxsk as sk; assert not {'matplotlib', 'xarray'} & set(sys.modules);"
        "qq = sk.plots.qq; assert 'matplotlib.pyplot' not in sys.modules;"
        "import matplotlib; matplotlib.use('agg');"
        "assert qq(sk.Data([1, 2], sk.Sites(x=[0, 1]))).figure.number == 1"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_page_is_written_and_no_setting_changes(tmp_path):
    before = matplotlib.rcParams.copy()
    with plots.figure_file(tmp_path / "page.PNG") as figure:
        assert plots.overview(result_of(), figure) is figure
    assert (tmp_path / "page.PNG").read_bytes().startswith(b"\x89PNG")
    assert [bool(ax.get_xlabel() and ax.get_ylabel()) for ax in figure.axes] == [True] * 5
    assert dict.__eq__(before, matplotlib.rcParams)


def test_the_margin_is_that_of_the_residuals(ax):
    z, density = plots.histogram(result_of(), ax).lines[-1].get_data()
    assert_allclose(density, stats.norm.pdf(z, 3, 2))
    expected, values = plots.qq(result_of(), ax).lines[-2].get_data()
    assert_allclose(expected, stats.norm.ppf((np.arange(200) + 0.5) / 200, 3, 2))
    assert_allclose(values, np.sort(NOISE))


def test_rounded_values_fill_the_bins_evenly(ax):
    data = sk.Data(np.arange(5000) % 30 / 10, sk.Sites(x=np.arange(5000)))
    assert_allclose(plots.histogram(data, ax).patches[0].get_data().values, 1 / 3, rtol=0.01)


def test_far_values_are_counted_and_do_not_squeeze_the_histogram(ax):
    data = sk.Data(np.append(RNG.random(999), 1e6), sk.Sites(x=np.arange(1000)))
    bars = plots.histogram(data, ax).patches[0]
    assert (bars.get_data().edges[-1] < 2, bars.get_label()) == (True, "1 value beyond the axis")


def test_the_variogram_shows_the_table_and_the_model(ax):
    h, curve = plots.variogram(result_of(), ax, bins=5).lines[0].get_data()
    assert_allclose(curve, 4 * (1 - 0.75 * np.exp(-h / 0.2)))
    table = sk.variogram(result_of(), 5)[["distance", "semivariance"]]
    assert_array_equal(ax.collections[0].get_offsets(), table)


def test_each_variable_and_each_pair_has_its_own_curve(ax):
    data = sk.Data(RNG.normal(size=(200, 2)), SITES, ["a", "b"])
    result = result_of(sk.MultivariateGaussian(sk.Exponential(), scale=[1, 3], cross=-0.5), data)
    for options, sill in [({"variable": "b"}, 9), ({"components": ("a", "b")}, -1.5)]:
        h, curve = plots.variogram(result, ax, **options).lines[-1].get_data()
        assert_allclose(curve, sill * -np.expm1(-h), atol=1e-14)


def test_contours_enclose_what_they_say(ax):
    data = sk.Data(NOISE, sk.Sites(x=np.arange(200)))
    plots.h_scatter(result_of(sk.Gaussian(sk.Exponential(50.0), loc=3, scale=2), data), ax, order=1)
    r = np.exp(-1 / 50)
    for mass, path in zip([0.99, 0.9, 0.5], ax.collections[0].get_paths(), strict=True):
        x, y = (path.vertices.T - 3) / 2
        squares = (x * x - 2 * r * x * y + y * y) / (1 - r * r)
        assert_allclose(squares, stats.chi2.ppf(mass, 2), rtol=0.03)


def test_a_family_without_a_margin_shows_the_data_alone(ax):
    class Bare(sk.Field):
        def pair_logpdf(self, z1, z2, h):
            return -(z1**2 + z2**2) / 2

    with pytest.warns(sk.InputWarning, match="no `quantile`"):
        plots.qq(result_of(Bare(sk.Exponential())), ax)
    assert ax.get_xlabel() == "quantile of the Gaussian"


def test_the_map_rings_the_outliers_of_its_replicate(ax):
    data = sk.Data([np.roll(NOISE, 1), NOISE], SITES, replicate_labels=["wet", "dry"])
    points, rings = plots.data_map(data, ax, replicate="dry").collections
    assert_array_equal(points.get_array(), NOISE)
    assert_array_equal(rings.get_offsets(), SITES.points[[7]])


def test_a_region_across_the_date_line_stays_whole_and_true_to_scale(ax):
    data = sk.Data([-1, 0, 1.5], sk.Sites(lon=[170, -175, 179], lat=[55, 60, 65]))
    points = plots.data_map(data, ax).collections[0]
    assert_array_equal(points.get_offsets()[:, 0], [170, 185, 179])
    assert (ax.get_aspect(), points.get_clim()) == (pytest.approx(2), (-1.5, 1.5))


def test_a_grid_in_any_order_and_with_gaps_is_a_mesh(ax):
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(5) / 10, np.arange(4) / 3))
    kept = RNG.permutation(np.flatnonzero(x != 0.2))[:-1]
    prediction = predicted(x=x[kept], y=y[kept])
    for plot, values in [(plots.prediction, "mean"), (plots.prediction_error, "sd")]:
        mesh, table = plot(prediction, ax).collections[-1], np.full(20, np.nan)
        table[kept] = getattr(prediction, values)
        assert isinstance(mesh, QuadMesh)
        assert_array_equal(mesh.get_array().filled(np.nan), table.reshape(4, 5))


@pytest.mark.parametrize("n", [1, 3, 50])
@pytest.mark.parametrize("axes", ["xy", "xyz", ("lon", "lat")])
def test_scattered_targets_are_points(ax, axes, n):
    prediction = predicted(**{axis: RNG.random(n) for axis in axes})
    points = plots.prediction(prediction, ax).collections[0]
    assert isinstance(points, PathCollection)
    assert_array_equal(points.get_array(), prediction.mean)


def test_a_line_has_a_curve_and_a_band(ax):
    prediction = predicted(x=[0.9, 0.2, 0.4])
    plots.prediction(prediction, ax, level=0.8)
    assert_array_equal(ax.lines[0].get_ydata(), prediction.mean[[1, 2, 0]])
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    ends = stats.norm.interval(0.8, prediction.mean, prediction.sd)
    assert_allclose(band, np.sort(ends, axis=None))


def test_pit_takes_a_prediction_scores_or_values():
    prediction = predicted(x=[0.9, 0.2, 0.4, 0.3])
    z = prediction.quantile(np.array([0.1, 0.2, 0.3, 0.9]))
    scored = sk.scores(prediction, z)
    for given in [(prediction, z), (scored,), ([*scored["pit"], np.nan],)]:
        bars = plots.pit(*given, ax=Figure().add_subplot(), bins=2).containers[0]
        assert bars.datavalues.tolist() == [1.5, 0.5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: plots.prediction(DATA, ax), "Expected a Prediction"),
        (lambda ax: plots.prediction(predicted(x=[]), ax), "no site"),
        (lambda ax: plots.prediction(predicted(x=[1]), ax, level=90), "chance"),
        (lambda ax: plots.histogram(DATA.with_values(np.ones(200)), ax), "all equal"),
        (lambda ax: plots.histogram(DATA, ax, bins=-1), "bins takes"),
        (lambda ax: plots.qq(DATA, ax.figure), "Axes"),
        (lambda ax: plots.pit([0.5, 2], ax), "from 0 to 1"),
        (lambda ax: plots.figure_file("page.pgn").__enter__(), "png"),
    ],
)
def test_bad_arguments_are_refused(ax, call, message):
    with pytest.raises(sk.InputError, match=message):
        call(ax)
