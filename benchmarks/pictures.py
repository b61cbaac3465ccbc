"""Renews the pictures and the printed outputs of the manual.

    python -m benchmarks.pictures [PAGE ...]

It runs each page's code. A picture or a `text` block that directly follows a block of code becomes
what that code draws or prints. With no page it takes them all, and also draws the two pictures
that stand alone. The data files are read from the folder JAXSK_DATA.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import jaxsk as sk
from benchmarks.common import DATA, ROOT, has_data

PICTURES = ROOT / "docs" / "pictures"
BLOCK = re.compile(
    r"^(?P<block>```python\n(?P<code>.*?)^```\n)"
    r"(?:(?P<output>\n```text\n.*?^```\n)|\n!\[[^\n]*\]\((?P<picture>[^)]+)\))?",
    re.S | re.M,
)

LATENT = sk.Exponential(0.1)
FIELDS = {
    "Gaussian": sk.Gaussian(LATENT),
    "StudentT, df 3": sk.StudentT(LATENT, df=3),
    "TukeyH, tail 0.25": sk.TukeyH(LATENT, tail=0.25),
    "TukeyGH, skew 0.7, tail 0.05": sk.TukeyGH(LATENT, skew=0.7, tail=0.05),
    "SkewGaussian, skew 4": sk.SkewGaussian(LATENT, skew=4.0),
    "SkewT, skew 0.95, df 4": sk.SkewT(LATENT, skew=0.95, df=4),
    "TwoPieceGaussian, skew −0.5": sk.TwoPieceGaussian(LATENT, skew=-0.5),
    "TwoPieceTukeyH, tail 0.2": sk.TwoPieceTukeyH(LATENT, skew=-0.5, tail=0.2),
    "TwoPieceT, df 4": sk.TwoPieceT(LATENT, skew=-0.5, df=4),
    "PartitionedSkewT, 10 knots": sk.PartitionedSkewT(LATENT, knots=10, skew=3.0, df=6),
}


def fields():
    x, y = np.meshgrid(*[np.linspace(0, 1, 128)] * 2)
    sites = sk.Sites(x=x.ravel(), y=y.ravel())
    figure = plt.figure(figsize=(12, 6.2), layout="constrained")
    panels = figure.subfigures(2, 5).ravel()
    for panel, (name, model) in zip(panels, FIELDS.items(), strict=True):
        values = sk.simulate(model, sites, key=jax.random.key(0)).values
        low, high = np.quantile(values, [0.001, 0.999])
        top, bottom = panel.subplots(2, height_ratios=(4, 1))
        top.imshow(values.reshape(x.shape), origin="lower", vmin=low, vmax=high)
        top.set_title(name, fontsize=10)
        bottom.hist(values, 50, range=(low, high), color="0.4")
        top.set_axis_off()
        bottom.set_axis_off()
    figure.savefig(PICTURES / "fields.png", dpi=80)


def precipitation():
    """The map that `auto` makes of the United States, within a degree of a station."""
    rain = sk.read_csv(DATA / "conus_precip_wy2018.csv", value="precip", lon="lon", lat="lat")
    shape = (220, 120)
    stations, cells = (
        np.column_stack(list(sites.coordinates.values()))
        for sites in (rain.sites, sk.grid(rain, shape))
    )
    is_near = KDTree(stations).query(cells)[0] < 1.0
    prediction = sk.auto(rain).predict(sk.grid(rain, shape, mask=is_near.reshape(shape[::-1])))

    figure, axes = plt.subplots(1, 2, figsize=(12, 3.1), layout="constrained")
    sk.plots.prediction(prediction, axes[0], sites=False, cmap="YlGnBu", vmin=0, vmax=6)
    sk.plots.exceedance(prediction, 3.0, axes[1], sites=False)
    for ax, title in zip(axes, ("Mean precipitation", "The chance of more than 3"), strict=True):
        ax.set(title=title, xlabel="", ylabel="")
    figure.savefig(PICTURES / "precipitation.png", dpi=100)


def renew(page):
    """Runs a page in an empty folder, beside the data files that it reads."""
    text = page.read_text("utf-8")
    files = data_files(text)
    if not all(map(has_data, files)):
        return
    names = {"__name__": "__main__"}

    def run(match):
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match["code"], names)
        if match["picture"]:
            plt.gcf().savefig(page.parent / match["picture"], dpi=80)
        if match["output"]:
            return f"{match['block']}\n```text\n{printed.getvalue().rstrip()}\n```\n"
        return match[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in files:
            Path(name).symlink_to((DATA / name).resolve())
        page.write_text(BLOCK.sub(run, text), "utf-8")


def data_files(text):
    """The real data sets that a page's code reads: the CSV files that it does not write."""
    code = "".join(match["code"] for match in BLOCK.finditer(text))
    return [] if "to_csv" in code else re.findall(r'read_csv\(\s*"([^"]+)"', code)


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    if not pages:
        pages = [*ROOT.glob("docs/tutorials/*.md"), *ROOT.glob("docs/guides/*.md")]
        fields()
        if has_data("conus_precip_wy2018.csv"):
            precipitation()
    for page in pages:
        renew(page)
