"""The Tukey-h and two-piece fields."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import error, reference
from hypothesis import given
from hypothesis import strategies as st

from jaxsk._core.modules import with_values
from jaxsk.correlations import Exponential
from jaxsk.models import TukeyH, TwoPieceGaussian, TwoPieceTukeyH
from jaxsk.special.owen import central_quantile, owen_part

pair_logpdf = jax.jit(lambda model, *arguments: model.pair_logpdf(*arguments))
margin = jax.jit(lambda model, z: (model.cdf(z), model.quantile(model.cdf(z))))


@pytest.mark.parametrize("family", [TukeyH, TwoPieceGaussian, TwoPieceTukeyH])
def test_reference_densities(x64, family):
    rows = reference("pair_logpdf").query(f"family == '{family.__name__}'")
    columns = {name: rows[name].to_numpy(float) for name in ("skew", "tail", "nugget")}
    model = with_values(family(Exponential()), columns)
    assert error(pair_logpdf(model, *rows[["z1", "z2", "h"]].to_numpy().T), rows.logpdf) < 1e-7


@pytest.mark.parametrize("opposite", [True, False])
@pytest.mark.parametrize(
    ("gap", "skew"),
    [*itertools.product([1e-25, 1e-6, 0.4, 0.999], [0.0, -0.6, 1 - 1e-6, -1 + 1e-8]), (1.3, -0.6)],
)
def test_chances_of_signs_keep_their_digits(x64, gap, skew, opposite):
    with mpmath.workdps(25):
        q, a = mpmath.sqrt(2) * mpmath.erfinv(skew), mpmath.sqrt(gap / (2 - mpmath.mpf(gap)))
        ends = [0, a] if opposite else [a, 1]
        exact = mpmath.quad(lambda t: mpmath.exp(-q * q * t * t / 2) / (1 + t * t), ends)
        exact = float(exact * mpmath.exp(-q * q / 2) / mpmath.pi)
    ours = owen_part(central_quantile(jnp.asarray(skew)), gap, opposite)
    assert abs(ours / exact - 1) < 1e-8


def test_a_positive_skew_leans_left_and_the_location_counts_as_above(x64):
    model = TwoPieceGaussian(Exponential(), loc=32.7, skew=0.4)
    assert model.mean < model.loc
    on, above, below = pair_logpdf(model, 32.7 + np.array([0, 1e-12, -1e-12]), 33.0, 0.1).tolist()
    assert on == pytest.approx(above)
    assert on > below + 0.5


def test_the_base_nugget_leaves_the_signs_alone(x64):
    """Both values are above with chance ¼ + arcsin(ρ)/2π, where ρ has no nugget."""
    t, weight = np.polynomial.legendre.leggauss(40)
    model = TwoPieceGaussian(Exponential(), nugget=0.5, nugget_on="base")
    density = np.exp(pair_logpdf(model, 4 + 4 * t[:, None], 4 + 4 * t, 0.2))
    chance = 16 * weight @ density @ weight
    assert chance == pytest.approx(0.25 + np.arcsin(np.exp(-0.2)) / (2 * np.pi), rel=1e-9)


@given(st.floats(-0.5, 0.5), st.floats(0, 0.49), st.floats(-2, 2))
def test_quantile_inverts_cdf(skew, tail, z):
    with jax.enable_x64():
        model = TwoPieceTukeyH(Exponential(), skew=skew, tail=tail, loc=0.3, scale=1.2)
        p, back = map(float, margin(model, z))
        assert (p >= (1 + skew) / 2 - 1e-15) if z >= 0.3 else (p <= (1 + skew) / 2 + 1e-15)
        assert back == pytest.approx(z, abs=1e-9)


@pytest.mark.parametrize("double", [True, False])
def test_two_derivatives_stay_finite_at_the_edges(double):
    model = TwoPieceTukeyH(Exponential())
    names = ("loc", "scale", "nugget", "skew", "tail", "lengthscale")

    def density(x, z1, z2, h):
        return with_values(model, dict(zip(names, x, strict=True))).pair_logpdf(z1, z2, h)

    def gradient(*arguments):
        value, slope = jax.value_and_grad(density)(*arguments)
        return slope, (value, slope)

    z1, z2, h = np.reshape(np.meshgrid([0, 1, 50.0], [0, 1, -50.0], [0, 1e-9, 1, 1e4]), (3, -1))
    with jax.enable_x64(double):
        each = jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True), (None, 0, 0, 0)))
        for nugget, skew, tail in [(0, 0, 0), (0.2, 0.9, 0), (0, -0.5, 0.45)]:
            found = each(np.array([0.0, 1, nugget, skew, tail, 1]), z1, z2, h)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
