"""One HTML page, with no outside file or script, on a choice by `auto` and on its map."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError, InputWarning
from jaxsk._core.files import atomic_path
from jaxsk._core.tables import Table
from jaxsk.plots import maps
from jaxsk.plots.dependence import variogram
from jaxsk.plots.exceedance import exceedance as exceedance_map
from jaxsk.plots.margins import histogram, pit
from jaxsk.prediction import Prediction
from jaxsk.prediction.prediction import as_chances, as_levels
from jaxsk.selection import AutoResult

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 68rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dbe3 }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr));
           gap: 1rem }
figure { margin: 0 } img { width: 100% } figcaption { font-size: 0.9rem; color: #4a5565 }
.table { overflow-x: auto } table { border-collapse: collapse; white-space: nowrap }
td, th { padding: 0.2rem 0.7rem; border-bottom: 1px solid #e4e8ee }
.doubt { background: #fff3d6; border-left: 4px solid #d99400; padding: 0.5rem 1rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    chosen: AutoResult,
    prediction: Prediction,
    path: Any,
    *,
    quantiles: Any = (0.05, 0.95),
    exceedance: Any = (),
) -> None:
    """Writes an HTML page of the maps, the data, the candidates, the variogram and the PIT.

    Args:
        chosen: What `auto` returned.
        prediction: Its prediction, usually on a grid.
        path: The HTML file. If the write fails, an older one stays whole.
        quantiles, exceedance: Chances and levels, each of which adds a map.

    Example:
        >>> chosen = sk.auto(sk.Data(np.sin(np.arange(15.0)), sk.Sites(x=np.arange(15.0))))
        >>> sk.plots.report(chosen, chosen.predict(sk.Sites(x=[2.5, 7.5])), "report.html")
    """
    expect(chosen, AutoResult, "auto(data)")
    expect(prediction, Prediction, "auto(data).predict(grid(data))")
    chances, levels = as_chances(quantiles, "quantiles"), as_levels(exceedance, "exceedance")
    result, doubts = chosen.result, chosen.doubts
    parts = [
        *(_paragraph(each, each in doubts) for each in chosen.explanation()),
        "<h2>Maps</h2>",
        _figures(_maps(prediction, chances.ravel().tolist(), levels.ravel().tolist())),
        "<h2>Data</h2>",
        _figures(
            [
                (lambda ax: maps.data_map(chosen.data, ax), "The observations."),
                (lambda ax: histogram(chosen.data, ax), "Their distribution."),
            ]
        ),
        "<h2>Candidates</h2>",
        _paragraph(
            "A lower CRPS is better. The error is that of its difference from the first row, and a "
            "gain within about one error is noise. The weights are those in the maps."
        ),
        _table(chosen.shown_table()),
        "<h2>Variogram and calibration</h2>",
        _figures(
            [
                (
                    lambda ax: variogram(result, ax),
                    "How unlike values are at each distance, beside the best model.",
                ),
                (
                    lambda ax: pit(chosen.scores, ax=ax),
                    "Where each value fell in its prediction from the other sites. Level bars mean "
                    "that the intervals are honest, a hump that they are too wide, and a U that "
                    "they are too narrow. Coarsely rounded values make the bars ragged.",
                ),
            ]
        ),
        "<h2>The best model</h2>",
        *map(_paragraph, result.heading()),
        _table(Table(("parameter", "estimate", ""), result.rows(), digits=4)),
        *map(_paragraph, result.notes),
    ]
    title = html.escape(f"A map of {chosen.data.name}")
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n"
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page + "\n".join(parts) + "\n</body></html>\n", "utf-8", "replace")


Picture = tuple[Callable[[Axes], Any], str]


def _maps(prediction: Prediction, chances: list[float], levels: list[float]) -> list[Picture]:
    def at_chance(p: float) -> Picture:
        def draw(ax: Axes) -> None:
            view = maps.View(prediction, None, None, None, sites=False)
            view.draw(ax, prediction.quantile(p), f"{100 * p:g}% quantile of {view.name}", {})

        return draw, f"A new value lies below this with a chance of {100 * p:g}%."

    def above(level: float) -> Picture:
        words = f"The chance that a new value is above {level:g}."
        return lambda ax: exceedance_map(prediction, level, ax, sites=False), words

    return [
        (lambda ax: maps.prediction(prediction, ax, sites=False), "The mean of the prediction."),
        (lambda ax: maps.prediction_error(prediction, ax), "Its standard deviation."),
        *map(at_chance, chances),
        *map(above, levels),
    ]


def _figures(pictures: Sequence[Picture]) -> str:
    return f'<div class="figures">{"".join(_figure(*each) for each in pictures)}</div>'


def _figure(draw: Callable[[Axes], Any], caption: str) -> str:
    """A picture that these data do not allow, as in a volume, gives way to the reason."""
    figure, content = Figure(figsize=(6.4, 4.6), layout="constrained"), io.BytesIO()
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            draw(figure.add_subplot())
            figure.savefig(content, format="png", dpi=130)
    except InputError as refusal:
        return _paragraph(f"{caption} It is not drawn. {refusal}")
    source, words = base64.b64encode(content.getvalue()).decode(), html.escape(caption)
    image = f'<img alt="{words}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}<figcaption>{words}</figcaption></figure>"


def _paragraph(text: str, is_doubt: bool = False) -> str:
    return ('<p class="doubt">' if is_doubt else "<p>") + html.escape(text) + "</p>"


def _table(table: Table) -> str:
    return f'<div class="table">{table.html()}</div>'
