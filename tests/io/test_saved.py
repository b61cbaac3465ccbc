import dataclasses
import datetime
import hashlib
import inspect
import json
import shutil
import zipfile
from decimal import Decimal
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxsk as sk
from jaxsk.correlations.composite import Composite
from jaxsk.data.binding import bind_to_data
from jaxsk.io import load, save
from jaxsk.io.records import built_in_classes

VERSION_1 = Path(__file__).with_name("version-1.jaxsk")


def result_of(model, labels=(1, 2), pairs=True, **where):
    """A result as a fit would give it, without the cost of one."""
    rng, count = np.random.default_rng(0), model.n_variables
    where = where or {"x": rng.random(9), "y": rng.random(9)}
    sites = sk.Sites(**where, covariates={"höhe": rng.random((2, 9)), "../a": rng.random(9)})
    values = rng.normal(size=(2, 9, count))
    values[0, 3] = np.nan
    names = ["a", "b"] if count > 1 else None
    data = sk.Data(values if names else values[..., 0], sites, names, replicate_labels=labels)
    model = bind_to_data(model.replace(beta=rng.normal(size=(2, count))), data)
    chosen = sk.Nearest(2, weight=lambda h: 1 / (1 + h)).select(data) if pairs else None
    ending = "pairwise", ("nugget",), {"scale": "lower"}, ("loc",), ("A note…",), 7
    return sk.FitResult(model, data, chosen, -np.pi, False, "Stopped.", 12, *ending)


def assert_same(a, b):
    for field in dataclasses.fields(a):
        (ours, shape), (theirs, other) = (jax.tree.flatten(getattr(r, field.name)) for r in (a, b))
        assert shape == other
        for x, y in zip(ours, theirs, strict=True):
            assert type(x) is type(y)
            np.testing.assert_array_equal(x, y, strict=True)


def round_trip(result, folder, **options):
    save(result, folder / "fit.jaxsk")
    return load(folder / "fit.jaxsk", **options)


def rewrite(path, change, sign=True):
    """Changes the members of a saved file, and gives the manifest its right checksum or not."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest, members)
    members["manifest.json"] = json.dumps(manifest, indent=1).encode()
    if sign:
        members["manifest.sha256"] = hashlib.sha256(members["manifest.json"]).hexdigest()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def concrete(base):
    kinds = built_in_classes().values()
    return [kind for kind in kinds if issubclass(kind, base) and not inspect.isabstract(kind)]


MODELS = [
    *(kind(sk.Exponential(0.3), scale=1 / 3) for kind in concrete(sk.Field)),
    *(
        sk.Gaussian(kind(0.3))
        for kind in concrete(sk.Correlation)
        if not issubclass(kind, Composite)
    ),
    sk.Gaussian(sk.Nested(sk.Anisotropic(sk.Askey(0.7), angle=30, ratio=2), sk.Exponential(0.1))),
    sk.MomentMatched(sk.StudentT(sk.Askey(0.7, power=3), df=4.5, nugget_on="base")),
    sk.MomentMatched(sk.MultivariateGaussian(sk.Exponential(), cross=0.4, separable=True)),
]


@pytest.fixture
def path(tmp_path):
    save(result_of(sk.Gaussian(sk.Exponential())), tmp_path / "fit.jaxsk")
    return tmp_path / "fit.jaxsk"


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.title)
def test_every_model_comes_back(tmp_path, model):
    result = result_of(model)
    assert_same(round_trip(result, tmp_path), result)


@pytest.mark.parametrize(
    "where",
    [
        {"z": np.arange(9)},
        {"lon": np.linspace(170, 359.9, 9), "lat": np.linspace(-90, 3, 9)},
        {"lon": np.arange(9), "lat": 1 / 3, "radius": 1, "metric": "chordal"},
    ],
)
def test_every_space_comes_back(tmp_path, where):
    result = result_of(sk.Gaussian(sk.Exponential()), None, pairs=False, **where)
    assert_same(round_trip(result, tmp_path), result)


@pytest.mark.parametrize(
    "labels",
    [
        ["=a", "2005-01-01"],
        [0.5, np.inf],
        [(2005, "a"), (2005, "b")],
        pd.date_range("2011-07-01 00:00:00.000000001", periods=2),
        pd.date_range("2011-03-27", periods=2, tz="Europe/Dublin"),
        pd.period_range("2011-07", periods=2, freq="M"),
        pd.to_timedelta([-1.5, 2], unit="h"),
        [datetime.date(1961, 1, 1), datetime.time(12, 30)],
    ],
)
def test_labels_come_back(tmp_path, labels):
    result = result_of(sk.Gaussian(sk.Exponential()), labels)
    again, before = round_trip(result, tmp_path).data.replicate_labels, result.data.replicate_labels
    assert (again, list(map(str, again))) == (before, list(map(str, before)))


def test_other_labels_become_text(tmp_path):
    result = result_of(sk.Gaussian(sk.Exponential()), [Decimal("1.5"), Decimal(2)])
    with pytest.warns(sk.InputWarning, match="saved as text"):
        assert round_trip(result, tmp_path).data.replicate_labels == ("1.5", "2")


@pytest.mark.parametrize("neighbors", [None, 3])
def test_a_loaded_result_predicts_bit_for_bit(tmp_path, neighbors):
    result = result_of(sk.SkewGaussian(sk.Exponential(0.3), skew=1 / 3, nugget=0.1), pairs=False)
    targets = result.data.sites[:4]
    # A selection of sites has arrays that lie otherwise in memory than those of a loaded result.
    result = dataclasses.replace(result, data=result.data.at([8, 2, 3, 5, 6, 7]))
    ours, theirs = (
        r.predict(targets, neighbors=neighbors) for r in (result, round_trip(result, tmp_path))
    )
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), check_exact=True)


def test_a_file_of_version_1_loads(x64):
    result = load(VERSION_1)
    inner, data = result.model.model, result.data
    assert (type(inner), inner.latent.power, inner.separable) == (sk.MultivariateGaussian, 3, True)
    assert (data.variables, data.sites.covariate_names) == (("low", "high"), ("height",))
    assert data.replicate_labels == tuple(pd.date_range("2011-07-01", periods=3))
    assert (data.values.shape, data.n_missing, result.fixed) == ((3, 20, 2), 1, ("nugget",))
    again = jax.jit(sk.loglik)(result.model, data, result.pairs)
    assert again == pytest.approx(result.loglik, rel=1e-10)


def test_a_file_of_version_1_keeps_its_dates_and_the_meaning_of_its_correlations():
    result = load(VERSION_1.with_name("space-time-1.jaxsk"))
    sites, pairs, params = result.data.sites, result.pairs, result.params
    assert sites.axis_names == ("east", "north", "when")
    times = pd.date_range("1969-12-30 06:00", periods=8, freq="12h")
    assert np.array_equal(sites.time, times.repeat(6))
    lag = sk.Lag(0.4, direction=120, time=2)
    expected = 0.7 * np.exp(-(2**-0.4)) / 2 + 0.3 * np.exp(-2) / 9
    assert float(jax.jit(result.model.latent)(lag)) == pytest.approx(expected, rel=1e-5)

    x, y, u = (sites.points[pairs.i] - sites.points[pairs.j]).T
    psi, stretched = 1 + np.abs(u / 2) ** 1.5, np.hypot(x / 2 + y * 0.75**0.5, x * 3**0.5 - y)
    r = 0.7 * np.exp(-stretched / 0.8 / psi**0.4) / psi
    r += 0.3 * np.exp(-pairs.distance / 0.2) * np.maximum(1 - np.abs(u) / 3, 0) ** 2
    first, second = result.data.values[[pairs.i, pairs.j]] - params["loc"]
    terms = stats.norm.logpdf(first, 0, params["scale"])
    terms += stats.norm.logpdf(second, r * first, params["scale"] * np.sqrt(1 - r * r))
    assert terms.sum() == pytest.approx(result.loglik, rel=1e-10)


def test_a_vecchia_fit_of_version_1_loads():
    result = load(VERSION_1.with_name("vecchia-1.jaxsk"))
    assert (result.likelihood, result.neighbors, result.pairs) == ("vecchia", 3, None)
    assert (type(result.model), result.model.skew, result.model.tail) == (sk.TukeyGH, 0.5, 0.1)


class Exponential(sk.Correlation):
    """A user's own class, with the name of a built-in one."""

    settings: tuple = eqx.field(static=True, default=(1, "a"))

    def __call__(self, h):
        return 1 / (1 + self.scaled(h))


class Halved(sk.Correlation):
    def __init__(self, lengthscale):
        self.lengthscale = lengthscale / 2

    __call__ = Exponential.__call__


def test_an_own_class_must_be_given(tmp_path):
    result = result_of(sk.Gaussian(Exponential(2.0, (3, None))))
    with pytest.raises(sk.InputError, match=r"'Exponential'.*classes="):
        round_trip(result, tmp_path)
    assert_same(round_trip(result, tmp_path, classes=[Exponential]), result)


@pytest.mark.parametrize(
    ("latent", "message"), [(Halved(1.0), "constructors"), (Exponential(1, (abs,)), "cannot hold")]
)
def test_a_model_that_would_not_come_back_is_not_saved(path, latent, message):
    before = path.read_bytes()
    with pytest.raises(sk.InputError, match=message):
        save(result_of(sk.Gaussian(latent)), path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "sign", "message"),
    [
        (lambda m, _: m.update(format_version=4), False, "newer"),
        (lambda m, _: m.update(kind="later"), True, "upgrade"),
        (lambda m, _: m["result"].update(loglik=0.0), False, "altered"),
        (lambda _, z: z.update({"arrays/data.sites.x.bin": bytes(72)}), True, "altered"),
        (lambda _, z: z.update({"other": b""}), True, "altered"),
        (lambda _, z: z.update({"arrays/pairs.i.bin": bytes(2**25)}), True, "max_bytes"),
        (lambda m, _: m["arrays"]["pairs.i"].update(dtype="object"), True, "altered"),
        (lambda m, _: m["arrays"]["pairs.i"].update(shape=[10**12]), True, "damaged"),
        (lambda m, _: m["result"]["model"].update({"class": "os.system"}), True, "lacks"),
        (lambda m, _: m["result"]["model"]["arguments"].update(scale=-1), True, "support"),
        (lambda m, _: m["result"].update(fixed=["sill"]), True, "no parameter"),
        (lambda m, _: m["result"].update(notes=["\ud800"]), True, "damaged"),
        (lambda m, _: m["result"].update(data=None), True, "wrong type"),
    ],
)
def test_a_changed_file_is_refused(path, change, sign, message):
    rewrite(path, change, sign)
    with pytest.raises(sk.InputError, match=message):
        load(path)


def test_a_file_that_was_only_compressed_loads(path):
    before = load(path)
    rewrite(path, lambda *_: None, sign=False)
    assert_same(load(path), before)
    with pytest.raises(sk.InputError, match="limit of 100"):
        load(path, max_bytes=100)


def test_damaged_bytes_give_the_same_result_or_a_refusal(path):
    good, result, rng = path.read_bytes(), load(path), np.random.default_rng(0)
    refused = 0
    for trial in range(1500):
        content, at = bytearray(good), rng.integers(len(good))
        if trial % 3:
            content[at] ^= rng.integers(1, 256)
        else:
            content[at : at + rng.choice([0, 1, 50, len(good)])] = rng.bytes(rng.integers(2))
        path.write_bytes(content)
        try:
            assert_same(load(path), result)
        except sk.InputError as error:
            assert "\n" not in str(error)
            refused += 1
    assert refused > 1000


def places_in(record):
    """Each container of a manifest, with each of its keys."""
    for key in range(len(record)) if isinstance(record, list) else record:
        yield record, key
        if isinstance(record[key], list | dict):
            yield from places_in(record[key])


SCRAPS = [None, True, -1, 1.5, 10**30, "a\nb", [], [[1, 2]], {}, {"float": "nan"}]
SCRAPS += [{"numbers": [[0.5, 2]]}, {"array": "pairs.i"}, {"class": "Field", "arguments": {}}]
SPOILERS = [np.ravel, np.transpose, np.negative, np.zeros_like, np.bool_, np.int8, np.float32]
SPOILERS += [lambda a: a[:0], lambda a: a[1:], lambda a: a[None], lambda a: a + np.nan]


@settings(max_examples=150)
@given(draws=st.data())
def test_a_changed_file_with_right_checksums_gives_a_result_or_a_refusal(path, draws):
    def change_an_entry(manifest, _):
        record, key = draws.draw(st.sampled_from(list(places_in(manifest["result"]))))
        record[key] = draws.draw(st.sampled_from(SCRAPS))

    def change_an_array(manifest, members):
        name, about = draws.draw(st.sampled_from(list(manifest["arrays"].items())))
        array = np.frombuffer(members[f"arrays/{name}.bin"], about["dtype"]).reshape(about["shape"])
        with np.errstate(invalid="ignore"):
            array = draws.draw(st.sampled_from(SPOILERS))(array)
        members[f"arrays/{name}.bin"] = array.tobytes()
        digest = hashlib.sha256(array.tobytes()).hexdigest()
        about.update(dtype=array.dtype.name, shape=array.shape, sha256=digest)

    changed = shutil.copy(path, path.with_name("changed.jaxsk"))
    rewrite(changed, draws.draw(st.sampled_from([change_an_entry, change_an_array])))
    try:
        result = load(changed)
    except sk.InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(np.isfinite(value).all() for value in result.params.values())
        assert len(result.data.to_frame()) == result.data.values.size


@pytest.mark.parametrize("name", ["missing.jaxsk", ".", __file__])
def test_what_is_not_a_saved_result_is_refused(tmp_path, name):
    with pytest.raises(sk.InputError, match="is not a"):
        load(tmp_path / name)


def test_a_file_of_version_2_keeps_its_margin_limits_classes_and_crs():
    result = load(VERSION_1.with_name("copula-2.jaxsk"))
    data, model = result.data, result.model
    assert (type(model.margin), type(model.margin.margin)) == (
        sk.margins.ZeroInflated,
        sk.margins.Poisson,
    )
    assert (data.sites.crs.to_epsg(), data.sites.levels) == (32633, {"soil": ("peat", "clay")})
    assert data.censored.tolist() == [0, 0, 1] + [0] * 9 and result.doubts == ("A doubt.",)
    np.testing.assert_array_equal(data.sites.exposure, 1 + np.arange(12) % 3)
    assert result.params["zero"] == 0.25 and result.params["vertical_ratio"] == 10
    mean = data.sites.exposure * np.exp(0.5 - 0.3 * (np.arange(12) % 2))
    far = sk.Sites(
        x=4.1e5, y=5e6, z=1e3, covariates={"soil": ["clay"]}, exposure=data.sites.exposure[1]
    )
    with pytest.warns(sk.InputWarning):
        assert result.predict(far).mean[0] == pytest.approx(0.75 * mean[1], rel=1e-3)


@pytest.mark.parametrize("name", ["auto", "errors"])
def test_files_of_version_2_predict_what_they_did(name):
    """The numbers are those of the release that wrote the files."""
    prediction = load(VERSION_1.with_name(f"{name}-2.jaxsk")).predict(sk.Sites(x=[0.3], y=[0.6]))
    expected = {"auto": [2.02578539, 2.56048227], "errors": [-0.18830118, 0.48628666]}[name]
    np.testing.assert_allclose([*prediction.mean, *prediction.quantile(0.9)], expected, rtol=1e-6)
