"""Lags, and the correlations that are built from others, against their formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_difference, error, quick_jit

import jaxsk as sk
from jaxsk import Anisotropic, Exponential, Gneiting, InputError, Lag, Nested, Separable
from jaxsk.geometry import Space

pytestmark = pytest.mark.usefixtures("x64")

X, Y, U = np.random.default_rng(0).normal(size=(3, 40))
LAG, D = Lag(x=X, y=Y, time=U), np.hypot(X, Y)
SINE, COSINE = np.sin(np.radians(30)), np.cos(np.radians(30))
STRETCHED = np.hypot(X * SINE + Y * COSINE, 3 * (X * COSINE - Y * SINE))
PSI = 1 + (np.abs(U) / 2) ** 1.5
ELLIPSE = Anisotropic(Exponential(0.7), angle=30, ratio=3)
GNEITING = Gneiting(ELLIPSE, time_lengthscale=2, time_shape=1.5, interaction=0.8)
CASES = [
    (ELLIPSE, np.exp(-STRETCHED / 0.7)),
    (
        Nested(Exponential(0.1), ELLIPSE, sk.Cauchy(2), weights=[0.2, 0.3, 0.5]),
        0.2 * np.exp(-D / 0.1) + 0.3 * np.exp(-STRETCHED / 0.7) + 0.5 / (1 + D / 2),
    ),
    (Separable(Exponential(2), Exponential(3)), np.exp(-D / 2 - np.abs(U) / 3)),
    (GNEITING, np.exp(-STRETCHED / 0.7 / PSI**0.4) / PSI),
    (
        Anisotropic(Separable(Exponential(0.7), Exponential(3)), angle=210, ratio=3),
        np.exp(-STRETCHED / 0.7 - np.abs(U) / 3),
    ),
]


@pytest.mark.parametrize(("correlation", "expected"), CASES)
def test_formula(correlation, expected):
    value, gap = quick_jit(lambda c, h: (c(h), c.complement(h)))(correlation, LAG)
    assert error(value, expected) < 1e-14
    assert error(gap, 1 - expected) < 1e-14


def test_the_complement_keeps_its_digits_and_derivatives_hold_at_lag_zero():
    model = sk.Gaussian(Nested(GNEITING, Exponential(2.0)))
    leaves, structure = jax.tree.flatten(model.latent)
    h = Lag([0.0, 0.0, 1e-12, 0.8], direction=30, time=[0.0, 1.0, 0.0, 2.5])

    def gap(flat):
        *scalars, first, second = flat
        return jax.tree.unflatten(structure, [*scalars, jnp.stack([first, second])]).complement(h)

    flat, compiled = np.hstack(leaves), quick_jit(gap)
    assert compiled(flat)[2] == pytest.approx(1e-12 * (0.5 / 0.7 + 0.5 / 2), rel=1e-9, abs=0)
    assert error(quick_jit(jax.jacrev(gap))(flat), central_difference(compiled, flat)) < 1e-8


def test_gneiting_with_no_interaction_is_separable():
    plain = Gneiting(Exponential(2), time_lengthscale=3, time_shape=0.7, interaction=0)
    both = quick_jit(lambda *each: [c(LAG) for c in each])
    assert error(*both(plain, Separable(Exponential(2), sk.Cauchy(3, 0.7, 0.7)))) < 1e-14


def test_matrices_are_positive_definite():
    points = np.random.default_rng(1).random((150, 3)) * [1, 1, 6]
    extreme = Gneiting(Anisotropic(sk.Matern(0.2, 2.5), ratio=5), time_shape=2, interaction=1)
    h = extreme.lag(points[:, None], points, Space(2, timed=True))
    assert np.linalg.eigvalsh(quick_jit(extreme)(h))[0] > 0


def test_a_plain_correlation_takes_the_distance_of_a_lag():
    class Bell(sk.Correlation):
        def __call__(self, h):
            return np.exp(-((h / self.lengthscale) ** 2))

    lag, space = Lag(x=3, y=4, time=9), Space(2)
    assert Bell(5)(lag) == pytest.approx(np.exp(-1)) == Exponential(5)(lag)
    assert sk.Gaussian(Bell(5), scale=2).variogram(lag) == pytest.approx(4 - 4 * np.exp(-1))
    points = np.eye(2)
    assert isinstance(Nested(Bell(), Bell()).lag(points, 0 * points, space), np.ndarray)
    assert Bell().search_points(points, space) is points


def test_a_lag_by_keywords():
    east = Lag([1.0, 2.0], direction=90, time=np.timedelta64(36, "h"))
    assert error([east.x, east.y, east.time], [[1, 2], [0, 0], [1.5, 1.5]]) < 1e-15
    assert (east.shape, east[1].distance, Lag(time=2).distance) == ((2,), 2, 0)
    assert Lag(x=1, y=2, z=2).distance == 3


def test_names_reach_every_part():
    model = sk.Gaussian(Separable(Nested(Exponential(), Anisotropic(sk.Matern())), Exponential()))
    assert list(model.params)[3:] == [
        "weights", "lengthscale_1", "angle_2", "ratio_2", "lengthscale_2", "smoothness_2",
        "time_lengthscale",
    ]  # fmt: skip
    latent = model.replace(lengthscale_2=7, time_lengthscale=4, weights=[0.1, 0.9]).latent
    first, second = latent.space.parts
    assert (first.lengthscale, second.correlation.lengthscale, latent.time.lengthscale) == (1, 7, 4)
    assert (latent.lengthscale_2, second.lengthscale) == (7, 7)
    assert latent.limits(Space(2, timed=True)).keys() == {"ratio_2", "smoothness_2"}


def test_search_points_measure_as_the_correlation_does():
    correlation = Separable(ELLIPSE, Exponential(5.0))
    mapped = correlation.search_points(np.column_stack([X, Y, U]), Space(2, timed=True))
    unit = np.hypot(mapped[:, 0], mapped[:, 1]) / (STRETCHED / 0.7)
    assert error(unit / np.abs(mapped[:, 2] / (U / 5)), 1) < 1e-6


PLANE, LINE = sk.Sites(x=[0, 1], y=0), sk.Sites(x=[0, 1])
TIMED = sk.Sites(x=[0, 1], y=0, time=0)


def on_globe(metric, time=None):
    return sk.Sites(lon=[0, 1], lat=0, time=time, metric=metric)


@pytest.mark.parametrize(
    ("correlation", "sites", "words"),
    [
        (Exponential(), TIMED, r"Separable.*Gneiting.*replicate="),
        (Gneiting(Exponential()), PLANE, "give them time="),
        (ELLIPSE, LINE, "a line"),
        (ELLIPSE, on_globe("great-circle"), "project"),
        (Nested(Exponential(), ELLIPSE), on_globe("chordal"), "project"),
        (Gneiting(Exponential()), on_globe("great-circle", 0), 'metric="chordal"'),
        (Gneiting(Exponential(), interaction=0.7), on_globe("chordal", 0), "at most 2/3"),
        (Separable(sk.Matern(1, 2), Exponential()), on_globe("great-circle", 0), "chordal"),
        (Separable(Exponential(), sk.Askey(power=0.5)), TIMED, "a line"),
        (Nested(Exponential([1, 2]), Exponential()), PLANE, "one lengthscale_1"),
    ],
)
def test_sites_that_do_not_suit_are_refused(correlation, sites, words):
    with pytest.raises(InputError, match=words):
        sk.simulate(sk.Gaussian(correlation), sites, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Nested(Exponential()), "two or more"),
        (lambda: Nested(Exponential(), Exponential), "the class Exponential"),
        (lambda: Nested(Exponential(), Exponential(), weights=[1, 1]), "sum of 1"),
        (lambda: Nested(Exponential(), Exponential(), weights=[1]), "each of the 2"),
        (lambda: Nested(Exponential(), Exponential(), weights=[2, -1]), "outside its support"),
        (lambda: Anisotropic(Nested(Exponential(), ELLIPSE)), "already depends on direction"),
        (lambda: Anisotropic(Exponential(), ratio=0), "outside its support"),
        (lambda: Separable(Gneiting(Exponential()), Exponential()), "already depends on time"),
        (lambda: Gneiting(Nested(Exponential(), sk.Askey())), "every dimension"),
        (lambda: ELLIPSE(0.5), "direction"),
        (lambda: Lag(1.0, x=1.0), "or else"),
        (lambda: Lag(-1.0), "negative"),
        (lambda: Lag(x=[1, 2], y=[1, 2, 3]), "broadcast"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(InputError, match=words):
        build()
