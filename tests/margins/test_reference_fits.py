"""Fits from default starts against maxima that NumPy and GeoModels found."""

import json

import numpy as np
import pytest
from helpers import ROOT, data_file

import jaxsk as sk
from jaxsk import margins

ROWS = {
    row["file"]: row
    for row in json.loads((ROOT / "tests" / "reference" / "margin_fits.json").read_text())
    if row["model"].startswith("Copula")
}


def fitted(row):
    names = {"margins": margins, "Copula": sk.Copula, "Exponential": sk.Exponential}
    data = sk.read_csv(data_file(row["file"]), **eval(f"dict({row['columns']})"))
    return sk.fit(eval(row["model"], names), data, sk.Cutoff(row["cutoff"]), row["fixed"])


@pytest.mark.parametrize("file", sorted(ROWS.keys() - {"gambia_villages.csv"}))
def test_a_reference_maximum(file):
    row = ROWS[file]
    result = fitted(row)
    assert result.converged
    assert result.loglik >= row["loglik"] - 0.01
    for name, value in row["params"].items():
        if name not in result.on_bound:
            np.testing.assert_allclose(result.params[name], value, rtol=0.01, err_msg=name)


def test_gambia_reaches_higher_than_its_reference(x64):
    """That row is no maximum: its value is right, but the likelihood rises from it."""
    row = ROWS["gambia_villages.csv"]
    result = fitted(row)
    there = sk.loglik(result.model.replace(**row["params"]), result.data, result.pairs)
    assert there == pytest.approx(row["loglik"], abs=0.01)
    assert result.converged
    assert result.loglik == pytest.approx(-1193.4814, abs=0.01)  # by SciPy's quadrature


def test_the_weibull_field_of_geomodels():
    data = sk.read_csv(data_file("conus_precip_wy2018.csv"), value="precip", lon="lon", lat="lat")
    model = sk.Copula(sk.ChiSquare(sk.Exponential(), df=2), margins.Weibull())
    result = sk.fit(model, data, sk.Cutoff(150.0), fixed=["df", "nugget"])
    assert result.loglik == pytest.approx(-88513.466, abs=0.01)
    theirs = {"loc": 0.947471, "concentration": 1.81715, "lengthscale": 1531.69}
    for name, value in theirs.items():
        assert result.params[name] == pytest.approx(value, rel=1e-3)
