"""The published fits, and others computed independently, from default starting values."""

import numpy as np
import pandas as pd
import pytest
from helpers import data_file, error, reference

import jaxsk as sk

COLUMNS = {
    "australia_tmax_paper.csv": dict(value="tmax", lon="lon", lat="lat", covariates=["geomtemp"]),
    "mideast_tmean_paper.csv": dict(value="tmean", x="x_km", y="y_km"),
    "us_precip_anomalies.csv": dict(value="anomaly", x="x_km", y="y_km"),
}
LATENT = {"Exponential": sk.Exponential(), "Askey(power=5)": sk.Askey(power=5)}
ROWS = {
    f"{r.file[:7]}-{r.model}-{r.correlation}-{r.likelihood}-{r.nugget_on}": r._asdict()
    for r in reference("fits").itertuples()
}


def read(name):
    return sk.read_csv(data_file(name), **COLUMNS[name])


@pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
def test_maximum(row):
    family = row["model"].removeprefix("MomentMatched(").removesuffix(")")
    fixed = {"nugget": 0.0} if np.isnan(row["nugget"]) else {}
    if not pd.isna(row["fixed"]):
        name, value = row["fixed"].split("=")
        fixed[name] = float(value)
    model = getattr(sk, family)(LATENT[row["correlation"]], nugget_on=row["nugget_on"], **fixed)
    model = model if family == row["model"] else sk.MomentMatched(model)
    pairs = None if np.isnan(row["cutoff"]) else sk.Cutoff(row["cutoff"])

    result = sk.fit(model, read(row["file"]), pairs, list(fixed), row["likelihood"])

    assert result.converged
    if model.jumps_at_location:  # the table holds the best that a search found
        assert result.loglik > row["loglik"] - 0.05
        if result.loglik > row["loglik"] + 0.05:
            return
    else:
        assert result.loglik == pytest.approx(row["loglik"], abs=0.01)
    for name, estimate in result.params.items():
        assert error(estimate, fixed.get(name, row[name])) < 1e-3, name


def test_integer_df_is_the_papers_two_step_fit():
    data = read("australia_tmax_paper.csv")
    result = sk.fit(sk.StudentT(sk.Exponential()), data, sk.Cutoff(150), "nugget", integer_df=True)
    assert (result.params["df"], result.n_pairs, result.fixed) == (4, 2206, ("nugget", "df"))
    assert result.loglik == pytest.approx(-11761.7775, abs=1e-3)
    assert "df was estimated as 4.067, then fixed at 4" in result.summary()
