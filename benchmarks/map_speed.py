"""What `jaxsk map` costs: `python -m benchmarks.map_speed [cold] [large] [modis]`.

Each command has a fresh process and an empty cache of compiled code.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import jaxsk as sk
from benchmarks.common import DATA, has_data, scattered, table, timed

FIELDS = {
    "Real": sk.TukeyGH(sk.Exponential(3.0), nugget=0.1, skew=0.4, tail=0.1),
    "Positive": sk.Copula(
        sk.Exponential(3.0), sk.margins.LogNormal(loc=3.0, scale=0.3), nugget=0.1
    ),
}
COLUMNS = "f.csv --value value --x x --y y"


def command(line, data):
    """Its seconds and its peak gigabytes."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_frame().to_csv(Path(folder) / "f.csv", index=False)
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        words, start = [sys.executable, "-m", "jaxsk", *line.split()], time.perf_counter()
        process = subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def cold():
    def row(name, data):
        fit, _ = command(f"fit {COLUMNS} --model tukey-gh --likelihood vecchia", data)
        whole, _ = command(f"map {COLUMNS} --out map.tif", data)
        return name, fit, whole, whole / fit

    rows = (row(name, scattered(field, 500)) for name, field in FIELDS.items())
    table(("500 sites", "Vecchia fit of TukeyGH, s", "Map, s", "Ratio"), rows)


def large():
    each = {
        n: command(f"map {COLUMNS} --out map.tif", scattered(FIELDS["Real"], n))
        for n in (10_000, 100_000)
    }
    rows = [(n, seconds, seconds / each[10_000][0], peak) for n, (seconds, peak) in each.items()]
    table(("Sites", "Map, s", "Over 10,000", "Peak GB"), rows)


def modis():
    """The training and the test cells of Heaton et al. (2019)."""
    if not has_data("modis_lst_heaton.csv.gz"):
        return
    parts = pd.read_csv(DATA / "modis_lst_heaton.csv.gz").groupby("split")
    train, test = (
        sk.Data.from_frame(parts.get_group(name), value="temp", x="lon", y="lat")
        for name in ("train", "test")
    )
    choosing, chosen = timed(lambda: sk.auto(train))
    predicting, prediction = timed(lambda: chosen.predict(test.sites))
    found = sk.scores(prediction, test)
    print(chosen.summary(), end="\n\n")
    row = *(found[name] for name in ("rmse", "crps", "mae", "coverage95")), choosing, predicting
    table(("RMSE", "CRPS", "MAE", "95% coverage", "Choosing, s", "Predicting, s"), [row])


if __name__ == "__main__":
    for name in sys.argv[1:] or ["cold", "large", "modis"]:
        {"cold": cold, "large": large, "modis": modis}[name]()
