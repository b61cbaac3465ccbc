"""The bound on a cross correlation that the spectra give, against routes that share no code."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.special import eval_legendre

from jaxsk.correlations import Askey, Cauchy, Exponential, Matern, Wendland
from jaxsk.correlations.spectra import _wendland_spectrum
from jaxsk.geometry import Space

SPHERE = Space(3, radius=2.0)


def with_mean(first, second):
    return np.array([first, (first + second) / 2, second])


def bound(log_spectra):
    return np.exp((log_spectra[0] + log_spectra[2]) / 2 - log_spectra[1]).min()


def rows(correlation, lengthscales, h):
    with jax.enable_x64():
        return np.asarray(correlation(h / lengthscales))


@pytest.mark.parametrize("correlation", [Exponential(), Matern(1, 1.5), Askey(), Wendland()])
def test_the_bound_is_where_a_covariance_matrix_turns_indefinite(correlation):
    line = np.arange(400) * 0.025  # fine enough that aliasing does not hide the binding frequency
    lengthscales = with_mean(0.4, 1.0)
    limit = bound(correlation.log_spectra(lengthscales, Space(1)))
    a, b, c = rows(correlation, lengthscales[:, None, None], np.abs(line[:, None] - line))
    inside, outside = (
        np.linalg.eigvalsh(np.block([[a, r * b], [r * b, c]]))[0] for r in (limit, 1.02 * limit)
    )
    assert outside < 0 < inside


@pytest.mark.parametrize("correlation", [Exponential(), Matern(1, 0.3), Askey()])
@pytest.mark.parametrize("pair", [(0.02, 0.05), (0.5, 0.6), (1.0, 9.0), (50.0, 200.0)])
def test_the_bound_on_the_sphere_matches_legendre_coefficients(correlation, pair):
    lengthscales = with_mean(*pair)
    end = np.minimum(
        np.pi, lengthscales[:, None] / 2 * (1 if isinstance(correlation, Askey) else 30)
    )
    nodes, weights = np.polynomial.legendre.leggauss(300)
    theta = end * (nodes + 1) / 2
    mass = rows(correlation, lengthscales[:, None], 2 * theta) * np.sin(theta) * weights * end
    degrees = np.unique(np.linspace(0, 120 / end.max() ** 0.9, 130).astype(int))
    spectra = np.sum(mass * eval_legendre(degrees[:, None, None], np.cos(theta)), axis=-1).T
    expected = bound(np.log(spectra))
    assert bound(correlation.log_spectra(lengthscales, SPHERE)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("correlation", [Exponential(), Matern(1, 0.3), Askey()])
def test_a_small_patch_of_the_sphere_is_the_plane(correlation):
    on_sphere, flat = (
        bound(correlation.log_spectra(with_mean(2e-5, 7e-5), space)) for space in (SPHERE, Space(2))
    )
    assert on_sphere == pytest.approx(flat, abs=1e-4)


@pytest.mark.parametrize(("smoothness", "power"), [(0, 3), (1, 4), (0.7, 5.3), (0, 12), (8.6, 12)])
def test_wendland_spectra_match_mpmath(smoothness, power):
    t, lam = np.array([0, 3, 11, 24.9, 25.1, 40, 300]), smoothness + 1.5
    lower = lam + power / 2
    exact = [float(mp.hyp1f2(lam, lower, lower + 0.5, -(v**2) / 4)) for v in t]
    np.testing.assert_allclose(_wendland_spectrum(t, lam, power), exact, rtol=1e-5)


@pytest.mark.parametrize("correlation", [Cauchy(), Askey(power=2), Wendland(smoothness=2)])
def test_no_spectrum_where_none_is_reliable(correlation):
    assert correlation.log_spectra(with_mean(1, 2), Space(2)) is None
