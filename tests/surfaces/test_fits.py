"""Fits of surfaces, and all that takes such a fit."""

import dataclasses
import functools
import shlex
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from nonstationary import linear, moments, sites_of

import jaxsk as sk
from jaxsk.cli import main

KEY = jax.random.key(0)
SITES = sk.Sites(**sites_of(900).coordinates)
X, Y = SITES.points.T
LOC, SCALE = 1000 + 300 * np.sin(4 * X), 100 * np.exp(0.8 * np.cos(4 * Y))
PLAIN = sk.Gaussian(sk.Exponential())


@functools.cache
def stationary_data():
    return sk.simulate(sk.Gaussian(sk.Exponential(0.02), nugget=0.1), SITES, key=KEY)


@functools.cache
def varying_data():
    return stationary_data().with_values(LOC + SCALE * stationary_data().values)


def network(seed, activation=jnp.tanh):
    mlp = eqx.nn.MLP(2, "scalar", 16, 1, activation, key=jax.random.key(seed))
    return sk.Network(mlp, "x", "y")


NETWORKS = PLAIN.replace(loc=network(0), scale=network(1))
SMOOTH = PLAIN.replace(loc=sk.Smooth("x", "y", knots=4), scale=sk.Smooth("x", "y", knots=4))


@functools.cache
def fitted(model):
    return sk.fit(model, varying_data())


def assert_recovers(result):
    """A flat surface would leave all of each one's spread."""
    found = result.model.at(SITES)
    assert result.converged
    assert np.std(found["loc"] - LOC) < 0.25 * LOC.std()
    assert np.std(np.log(found["scale"] / SCALE)) < 0.3 * np.log(SCALE).std()


def test_linear_slopes_in_awkward_units_and_their_errors():
    """Coordinates in metres of UTM, and an identity link that starts from its default."""
    sites = sk.Sites(x=5e5 + 1e4 * X, y=5e6 + 1e4 * Y, covariates={"height": 2000 + 500 * Y})
    scale = linear(-3.0, 0.002, names=("height",), link="identity")
    truth = sk.Gaussian(sk.Exponential(linear(-45.0, 1e-4)), scale=scale, beta=[0.01], nugget=0.1)
    data = sk.simulate(truth, sites, key=KEY)
    model = PLAIN.replace(lengthscale=sk.Linear("x"), scale=sk.Linear("height", link="identity"))
    result = sk.fit(model, data)
    errors = sk.godambe(result, key=KEY, draws=60)
    assert result.converged and "scale[height]" in str(errors)
    for name in ("scale", "lengthscale"):
        assert np.all(
            np.abs(result.params[name] - truth.params[name]) < 3 * errors.std_errors[name]
        )
    assert errors.std_errors["scale"][1] < 0.0005 and errors.std_errors["lengthscale"][1] < 1e-4
    design = np.c_[np.ones(len(sites)), sites.covariates]
    weighted = np.linalg.solve(moments(truth, sites)[1], design).T
    best = np.linalg.solve(weighted @ design, weighted @ data.values)[
        1
    ]  # generalised least squares
    assert abs(result.params["beta"] - best) < errors.std_errors["beta"]
    table = sk.compare({"varying": errors, "plain": sk.fit(PLAIN, data)}, key=KEY, draws=60)
    assert table.index[0] == "varying"
    wider = result.predict(sites[:3], uncertainty=errors)
    assert np.allclose(wider.sd, result.predict(sites[:3]).sd, rtol=0.2)


def test_a_constant_surface_gives_the_stationary_estimates_and_errors():
    data, flat = stationary_data(), {"scale": linear(0.0, 0.0), "nugget": linear(-2.0, 0.0)}
    numbers = {"scale": 1.0, "nugget": 1 / (1 + np.exp(2))}
    ours, theirs = (sk.fit(PLAIN, data, fixed=fixed) for fixed in (flat, numbers))
    assert ours.loglik == pytest.approx(theirs.loglik, rel=1e-12)
    one, two = (sk.godambe(each, method="subsample") for each in (ours, theirs))
    assert np.allclose(one.H, two.H, rtol=1e-6) and np.allclose(one.cov, two.cov, rtol=0.02)


def test_smooth_surfaces_are_found_and_have_errors():
    result = fitted(SMOOTH)
    assert_recovers(result)
    assert result.model.scale.penalty > 0 and "median of Smooth(x, y)" in str(result)
    with jax.enable_x64():
        assert sk.loglik(result.model, result.data, result.pairs) == pytest.approx(result.loglik)
    errors = sk.godambe(result, key=KEY, draws=40)
    assert np.isfinite(errors.cov).all() and "bias of smoothing" in str(errors)
    assert errors.plic < sk.godambe(fitted(PLAIN), key=KEY, draws=40).plic
    with pytest.raises(sk.InputError, match="is no prior"):
        sk.sample_posterior(result, key=KEY)


def test_on_stationary_data_a_smooth_surface_is_flat():
    result = sk.fit(SMOOTH, stationary_data())
    assert np.ptp(np.log(result.model.at(SITES)["scale"])) < 0.01
    assert any(note.startswith("scale is flat") for note in result.notes)
    assert result.loglik == pytest.approx(sk.fit(PLAIN, stationary_data()).loglik, abs=0.1)
    (ax,) = sk.plots.parameters(result, names="scale")
    assert ax.get_title().endswith("flat") and np.ptp(ax.collections[0].get_array()) == 0
    assert ax.collections[0].norm(np.median(result.model.at(SITES)["scale"])) == pytest.approx(
        0.5, abs=0.05
    )
    plt.close("all")


def test_hundreds_of_knots_need_no_matrix(monkeypatch):
    many = sk.Smooth("x", "y", knots=24, penalty=20.0)
    monkeypatch.setattr(np.linalg, "eigh", None)
    result = sk.fit(
        PLAIN.replace(loc=linear(0.0, 0.0, link="identity"), scale=many),
        varying_data().with_values(SCALE * stationary_data().values),
    )
    monkeypatch.undo()
    assert np.std(np.log(result.model.at(SITES)["scale"] / SCALE)) < 0.3 * np.log(SCALE).std()
    with pytest.raises(sk.InputError, match="fewer knots"):
        sk.godambe(result, key=KEY)


def test_networks_are_trained_and_have_no_errors():
    result = fitted(NETWORKS)
    assert_recovers(result)
    with pytest.raises(sk.InputError, match="stopped early"):
        sk.godambe(result, key=KEY)
    with pytest.warns(sk.InputWarning, match="flatter the fit"):
        sk.cross_validate(result)
    assert sk.as_result(result.model, result.data).loglik == pytest.approx(result.loglik)


def test_stochastic_steps():
    assert_recovers(
        sk.fit(NETWORKS, varying_data(), batch=256, key=KEY, optimizer=optax.adam(0.03))
    )
    plain = sk.fit(PLAIN, varying_data(), batch=256)
    assert plain.loglik == pytest.approx(fitted(PLAIN).loglik, rel=1e-10)


def test_the_plots_of_a_fit():
    result = fitted(NETWORKS)
    axes = sk.plots.parameters(result)
    assert [ax.get_title() for ax in axes] == ["Network(x, y)"] * 2
    (ax,) = sk.plots.parameters(result, names="scale", sites=SITES)
    assert np.allclose(
        np.sort(ax.collections[0].get_array()), np.sort(result.model.at(SITES)["scale"])
    )
    ax = sk.plots.variogram(result)
    assert ax.lines[-1].get_ydata()[-1] == pytest.approx(np.exp(np.log(SCALE).mean()) ** 2, rel=0.9)
    with pytest.raises(sk.InputError, match="No parameter of this fit varies"):
        sk.plots.parameters(fitted(PLAIN))
    plt.close("all")


def swish(x):
    return x * jax.nn.sigmoid(x)


class Residual(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, point):
        return point + self.mlp(point)


def test_a_file_holds_a_networks_arrays_and_no_code(tmp_path):
    path = tmp_path / "fit.jaxsk"
    for result in (fitted(NETWORKS), fitted(SMOOTH)):
        sk.save(result, path)
        assert np.array_equal(sk.load(path).predict(SITES[:3]).mean, result.predict(SITES[:3]).mean)
    warp = Residual(eqx.nn.MLP(2, 2, 4, 1, swish, key=KEY))
    own = dataclasses.replace(fitted(PLAIN), model=sk.Gaussian(sk.Warped(sk.Exponential(), warp)))
    sk.save(own, path)
    with pytest.raises(sk.InputError, match=r"uses 'swish'.*classes="):
        sk.load(path, classes=[Residual])
    assert eqx.tree_equal(sk.load(path, classes=[Residual, swish]).model, own.model)


def test_a_file_of_format_3_opens():
    result = sk.load(Path(__file__).parents[1] / "io" / "surfaces-3.jaxsk")
    found = result.model.at(sk.Sites(x=[0.3], y=[0.6], covariates={"height": [1200.0]}))
    expected = {"loc": 4.3088902936, "scale": 1.09227338742, "lengthscale": 0.398704630258}
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, rel=1e-9)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = varying_data().to_frame().assign(height=np.cos(4 * Y))
    frame.to_csv("data.csv", index=False)
    fit = "fit data.csv --value value --x x --y y --vary scale=height --smooth loc=x --save f.jaxsk"
    assert main(shlex.split(fit)) == 0
    assert "median of Smooth(x)" in capsys.readouterr().out
    assert sk.load("f.jaxsk").params["scale"] == pytest.approx([np.log(100), 0.8], abs=0.1)
    assert main(shlex.split("predict f.jaxsk --at data.csv --out at.csv")) == 0
    assert main(shlex.split("simulate --random 9 --vary scale=x --set scale=0,1")) == 0
    for wrong, message in [("scale", "Cannot read --vary"), ("df=x", "no parameter 'df'")]:
        assert main([*shlex.split("fit data.csv --value value --x x --y y --vary"), wrong]) == 2
        assert message in capsys.readouterr().err
