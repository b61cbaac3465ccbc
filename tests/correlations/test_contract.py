"""What every correlation promises: its formula, its digits, its derivatives and its validity."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import central_difference, error, reference
from hypothesis import given
from hypothesis import strategies as st

from jaxsk._core.errors import InputError
from jaxsk._core.modules import values_of
from jaxsk.correlations import (
    Askey,
    Cauchy,
    Dagum,
    Exponential,
    Matern,
    PoweredExponential,
    Spherical,
    SquaredExponential,
    Wendland,
)
from jaxsk.geometry import Space

SPHERE = Space(3, radius=1.0)
SPACES = [Space(1), Space(2), Space(3), SPHERE]


def wendland(x, kappa, mu=4):
    if x >= 1:
        return mp.mpf(0)
    front = (1 - x) ** (kappa + mu) * (2 * x) ** kappa * mp.beta(kappa + 1, mu)
    series = mp.hyp2f1(-kappa, kappa + 1, kappa + mu + 1, (x - 1) / (2 * x))
    return front * series / mp.beta(2 * kappa + 1, mu)


FORMULAS = {
    Exponential: lambda x: mp.exp(-x),
    Askey: lambda x: max(1 - x, 0) ** 4,
    Matern: lambda x, s: 2 ** (1 - s) / mp.gamma(s) * x**s * mp.besselk(s, x),
    Wendland: wendland,
    Cauchy: lambda x, a, b: (1 + x**a) ** (-b / a),
    Dagum: lambda x, a, b: 1 - (x**a / (1 + x**a)) ** (b / a),
    PoweredExponential: lambda x, a: mp.exp(-(x**a)),
    SquaredExponential: lambda x: mp.exp(-(x**2)),
    Spherical: lambda x: 1 - 3 * x / 2 + x**3 / 2 if x < 1 else mp.mpf(0),
}
SHAPES = {
    Exponential: [()],
    Askey: [()],
    Matern: [(0.02,), (0.5,), (0.8,), (1.0,), (2.0,), (2.5,), (6.3,), (30.0,)],
    Wendland: [(0.0,), (0.3,), (0.5,), (1.0,), (1.5,), (2.9,)],
    Cauchy: [(0.1, 3.0), (1.0, 1.0), (2.0, 0.4)],
    Dagum: [(0.1, 1.7), (1.0, 1.0), (2.0, 0.4)],
    PoweredExponential: [(0.1,), (1.0,), (1.4,), (2.0,)],
    SquaredExponential: [()],
    Spherical: [()],
}
LENGTHSCALE = 2.0
H = np.array([1e-9, 1e-4, 0.02, 0.25, 0.33, 0.9, 1.9, 2.001, 3.99, 4.01, 9.0, 50.0])
EXTREMES = np.array([0, 1e-36, 1e-20, 1e-9, 2.0, 4.0, 1e4, 1e30])
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
every_family = pytest.mark.parametrize("family", FORMULAS, ids=lambda family: family.__name__)


@functools.cache
def exact(family, shape):
    """ρ and 1 − ρ at `H`."""
    with mp.workdps(45):
        values = [FORMULAS[family](mp.mpf(h) / LENGTHSCALE, *map(mp.mpf, shape)) for h in H]
        return np.array([values, [1 - value for value in values]], float)


def both(correlation, h):
    return jnp.stack([correlation(h), correlation.complement(h)])


@functools.cache
def traced(family):
    """ρ and 1 − ρ for a vector of traced parameters."""
    return quick_jit(lambda p, h: both(family(*p), h))


def derivatives(build):
    """For each distance, the Hessian and the gradient of 1 − ρ in the parameters and then h."""

    def gradient(point):
        return (jax.grad(lambda p: build(*p[:-1]).complement(p[-1]))(point),) * 2

    function = quick_jit(jax.vmap(jax.jacfwd(gradient, has_aux=True)))
    return lambda p, h: function(np.column_stack([np.tile(p, (len(h), 1)), h]))


@every_family
@pytest.mark.parametrize(("double", "rtol"), [(True, 1e-11), (False, 2e-4)], ids=["64", "32"])
def test_value_and_complement_keep_their_digits(family, double, rtol):
    with jax.enable_x64(double):
        for shape in SHAPES[family]:
            p = np.array([LENGTHSCALE, *shape])
            values = traced(family)(p, np.r_[0, H])
            assert values.dtype == (np.float64 if double else np.float32)
            np.testing.assert_array_equal(values[:, 0], [1, 0])
            np.testing.assert_allclose(values[:, 1:], exact(family, shape), rtol=rtol, atol=1e-37)


@pytest.mark.parametrize(
    ("family", "smoothness"),
    [(Matern, s) for s in (0.5, 0.8, 1.5, 2.5, 7.5)] + [(Wendland, s) for s in (0, 0.3, 1, 2, 3)],
)
def test_fixed_smoothness(x64, family, smoothness):
    def function(lengthscale):
        return both(family(lengthscale, smoothness), H)

    values = quick_jit(function)(np.full_like(H, LENGTHSCALE))
    np.testing.assert_allclose(values, exact(family, (smoothness,)), rtol=1e-11)


@every_family
def test_derivatives_match_differences(x64, family):
    function, h = derivatives(family), H[2:]
    for shape in SHAPES[family]:
        p = np.array([LENGTHSCALE, *shape])
        hessian, gradient = function(p, h)
        slopes = central_difference(lambda p: traced(family)(p, np.r_[0, H])[1, 3:], p, 1e-5)
        assert error(gradient[:, :-1], slopes) < 1e-6
        assert error(gradient[:, -1] * h, -gradient[:, 0] * LENGTHSCALE) < 1e-12
        assert error(hessian[..., :-1], central_difference(lambda p: function(p, h)[1], p)) < 1e-5


@pytest.mark.parametrize(
    ("build", "shapes"),
    [
        *SHAPES.items(),
        (functools.partial(Matern, smoothness=7.5), [()]),
        (functools.partial(Wendland, smoothness=2), [()]),
    ],
)
def test_derivatives_are_finite_at_the_extremes_in_float32(build, shapes):
    function = derivatives(build)
    for shape in shapes:
        hessian, gradient = function([LENGTHSCALE, *shape], EXTREMES)
        assert np.isfinite(gradient).all()
        assert np.isfinite(hessian[:, :-1, :-1]).all()
        np.testing.assert_array_equal(gradient[0, :-1], 0)


def test_reference_table(x64):
    table = reference("correlations")
    matern, rest = table[table.family == "Matern"], table[table.family == "Wendland"]
    function = quick_jit(jax.vmap(lambda s, h: Matern(1.0, s)(h)))
    assert error(function(matern.smoothness.to_numpy(), matern.h.to_numpy()), matern.value) < 1e-12
    values = [Wendland(1.0, row.smoothness, row.power)(row.h) for row in rest.itertuples()]
    assert error(values, rest.value) < 1e-12


@pytest.mark.parametrize(
    ("family", "space"),
    [each for each in itertools.product(FORMULAS, SPACES) if each != (SquaredExponential, SPHERE)],
    ids=str,
)
def test_corners_of_the_limits_are_positive_definite(x64, family, space):
    points = np.random.default_rng(0).normal(size=(150, space.dim))
    if space.radius:
        points = np.r_[points[:75], -points[:75]]
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    h = space.distance(points[:, None], points)
    family().check_space(space)
    limits = family().limits(space)
    longest = limits.get("lengthscale", (0, 20.0))[1]
    names = list(values_of(family()))[1:]
    for p in itertools.product([0.5, longest], *(limits.get(name, (0.1, 5.0)) for name in names)):
        family(*p).check_space(space)
        assert np.linalg.eigvalsh(traced(family)(np.array(p), h)[0])[0] > -1e-10


@pytest.mark.parametrize(
    ("correlation", "space", "way_out"),
    [
        (Matern(smoothness=0.6), SPHERE, 'metric="chordal"'),
        (Cauchy(shape=1.2), SPHERE, 'metric="chordal"'),
        (PoweredExponential(shape=1.2), SPHERE, "shape at most 1"),
        (SquaredExponential(), SPHERE, 'metric="chordal"'),
        (Spherical(), Space(4), "Askey"),
        (Dagum(decay=1.2), SPHERE, "decay at most 1"),
        (Dagum(shape=1.2), SPHERE, "shape at most 1"),
        (Wendland(lengthscale=[1, 4]), SPHERE, "lengthscale at most 3.14"),
        (Wendland(smoothness=2.6), Space(2), "power=4.1 or more, or smoothness=2.5"),
        (Askey(power=1.9), SPHERE, "power=2 or more"),
        (Askey(power=1.4), Space(2), "power=1.5 or more"),
    ],
)
def test_refusals_give_the_way_out(correlation, space, way_out):
    with pytest.raises(InputError, match=way_out):
        correlation.check_space(space)


@pytest.mark.parametrize("power", [0, -1, np.nan, "four", [3, 4]])
def test_a_power_is_one_positive_number(power):
    with pytest.raises(InputError, match="power"):
        Wendland(power=power)


@given(st.floats(0.01, 100), st.floats(1e-6, 30))
def test_matern_falls_with_distance_and_rises_with_smoothness(smoothness, scale):
    with jax.enable_x64():
        rough, smooth = (
            np.asarray(traced(Matern)(np.array([scale, s]), np.r_[0, H]))
            for s in (0.9 * smoothness, smoothness)
        )
    assert np.all(np.diff(smooth[1]) >= 0)
    assert np.all(smooth[1] <= rough[1])
    np.testing.assert_allclose(smooth.sum(axis=0), 1, rtol=1e-15)


@pytest.mark.parametrize(
    ("ours", "name", "options"),
    [
        (PoweredExponential(2.0, 1.4), "Stable", {"alpha": 1.4}),
        (SquaredExponential(2.0), "Gaussian", {"rescale": 1.0}),
        (Spherical(2.0), "Spherical", {}),
    ],
)
def test_against_gstools(x64, ours, name, options):
    theirs = getattr(pytest.importorskip("gstools"), name)(dim=2, len_scale=2.0, **options)
    assert error(ours(H), theirs.correlation(H)) < 1e-14
