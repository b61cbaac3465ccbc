"""The t and skew-t pair densities, against brute force and against their limits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_difference, error
from scipy import stats
from slow_pair import slow_pair_logpdf

from jaxsk.correlations import Exponential
from jaxsk.models import StudentT
from jaxsk.special.skew_normal import skew_normal_pair_logpdf
from jaxsk.special.skew_student_pair import skew_student_pair_logpdf
from jaxsk.special.student_pair import student_pair_logpdf

pytestmark = pytest.mark.usefixtures("x64")

# x, y, α, gap_x, gap_y and df.
TYPICAL = np.array([[0.7, -0.4, 1.2, 0.3, 0.5, 5.0], [-1.5, -1.1, -0.6, 0.1, 0.1, 9.0]])
HARD = np.array(
    [
        [1100.0, -1100.0, 22.0, 1e-12, 1e-12, 2.01],
        [50.0, 50.0, 0.5, 1e-12, 0.99, 3.0],
        [-1100.0, -300.0, 22.0, 0.4, 0.6, 1e6],
        [-8.0, 2.0, -3.0, 1.0, 1.0, 2.5],
        [0.3, 0.3, 2.0, 1e-9, 1e-9, 40.0],
    ]
)
_jet = jax.jit(jax.vmap(jax.value_and_grad(lambda row: skew_student_pair_logpdf(*row))))


def jet(rows):
    """Values and gradients, in batches of one size, which compile once."""
    found = _jet(np.resize(rows, (256, 6)))
    return tuple(np.asarray(each)[: len(rows)] for each in found)


@jax.jit
def skew_normal(x, y, alpha, gap_x, gap_y):
    return skew_normal_pair_logpdf(x, y, alpha, alpha, gap_x, gap_y)


def brute_force(x, y, alpha, gap_x, gap_y, df):
    def given_w(u, v):
        blocks = (np.resize(each, (-(-u.size // 625), 625)) for each in (u, v))
        values = [skew_normal(*two, alpha, gap_x, gap_y) for two in zip(*blocks, strict=True)]
        return np.concatenate(values)[: u.size].reshape(u.shape)

    return slow_pair_logpdf(given_w, x, y, gap_x, df)


@pytest.mark.parametrize(("rows", "limit"), [(TYPICAL, 1e-7), (HARD, 1e-5)])
def test_matches_brute_force(rows, limit):
    assert error(jet(rows)[0], [brute_force(*row) for row in rows]) < limit


def test_no_skew_is_the_t_density():
    rows = np.r_[TYPICAL, HARD] * [1, 1, 0, 1, 1, 1]
    x, y, _, gap_x, gap_y, df = rows.T
    assert error(jet(rows)[0], student_pair_logpdf(x, y, gap_y, df, gap_x)) < 1e-5


def test_tends_to_the_skew_gaussian_with_the_right_slope_in_the_inverse_of_df():
    rows = np.c_[TYPICAL[:, :5], [1e6, 1e6]]
    values, slopes = jet(rows)
    limit = [skew_normal(*row[:5]) for row in rows]
    assert error(-slopes[:, 5] * 1e12, (values - limit) * 1e6) < 1e-4


def test_gradient_matches_differences():
    for row in TYPICAL:
        differences = central_difference(lambda at: jet(at[None])[0][0], row)
        assert error(jet(row[None])[1][0], differences) < 1e-6


def test_is_finite_at_the_extremes():
    values = [(0, 0), (1100, 1100), (-1100, -1100), (1100, -1100), (-1100, 0)]
    gaps = [(1e-30, 1e-30), (1e-30, 0.99), (1e-12, 1e-12), (1, 1)]
    cases = itertools.product(values, [0, 22], gaps, [2.01, 1e6])
    found = jet(np.array([[*z, alpha, *gap, df] for z, alpha, gap, df in cases]))
    assert all(np.isfinite(each).all() for each in found)


def test_broadcasts_a_large_array_in_float32():
    x, y = np.linspace(-3, 3, 50, dtype="float32"), np.linspace(-2, 4, 45, dtype="float32")
    with jax.enable_x64(False):
        single = skew_student_pair_logpdf(x[:, None], y, 1.2, 0.3, 0.5, 5.0)
        far = np.full_like(x, 1118.3)[:, None], np.full_like(y, 1118.3)
        assert np.isfinite(skew_student_pair_logpdf(*far, 22.344, 1e-12, 0.99, 2.01)).all()
    rows = np.array([[x[-1], each, 1.2, 0.3, 0.5, 5.0] for each in y])
    assert (single.shape, single.dtype) == ((50, 45), jnp.float32)
    assert error(single[-1], jet(rows)[0]) < 1e-4


@pytest.mark.parametrize(
    ("x", "y", "h", "nugget", "df"),
    [(0.7, -0.4, 0.3, 0.2, 5.0), (50.0, -50.0, 1e-12, 0.99, 2.01), (9.0, 8.0, 2.0, 0.01, 1e6)],
)
def test_t_field_with_the_nugget_on_its_base(x, y, h, nugget, df):
    model = StudentT(Exponential(1.0), df=df, nugget=nugget, nugget_on="base")
    r = (1 - nugget) * np.exp(-h)

    def given_w(u, v):
        return stats.norm.logpdf(u) + stats.norm.logpdf(v, r * u, np.sqrt(1 - r * r))

    assert (
        error(model.pair_logpdf(x, y, h), slow_pair_logpdf(given_w, x, y, -np.expm1(-h), df)) < 1e-8
    )
