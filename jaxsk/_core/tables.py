"""Summaries that are plain text in a terminal and tables in a notebook."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple, Self


class Table(NamedTuple):
    """Rows under a header. Numbers get `digits`, and a column that holds any aligns right."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    digits: int = 6

    def _cells(self) -> tuple[list[list[str]], list[bool]]:
        cells = [
            [f"{c:.{self.digits}g}" if isinstance(c, float) else str(c) for c in r]
            for r in self.rows
        ]
        numeric = [
            any(isinstance(row[k], int | float) for row in self.rows)
            for k in range(len(self.header))
        ]
        return [list(self.header), *cells], numeric

    def text(self) -> str:
        cells, numeric = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        formats = [f"{'>' if right else '<'}{w}" for right, w in zip(numeric, widths, strict=True)]
        return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in cells)

    def html(self) -> str:
        cells, numeric = self._cells()

        def line(row: list[str], tag: str) -> str:
            return "".join(
                f'<{tag} style="text-align:{"right" if right else "left"}">'
                f"{html.escape(cell)}</{tag}>"
                for cell, right in zip(row, numeric, strict=True)
            )

        lines = [line(cells[0], "th"), *(line(row, "td") for row in cells[1:])]
        return "<table>" + "".join(f"<tr>{each}</tr>" for each in lines) + "</table>"


class Report(str):
    """A string of heading lines, a table and notes, which displays without quotes."""

    _parts: tuple[Sequence[str], Table, Sequence[str]]

    def __new__(cls, heading: Sequence[str], table: Table, notes: Sequence[str] = ()) -> Self:
        blocks = "\n".join(heading), table.text(), "\n".join(notes)
        report = super().__new__(cls, "\n\n".join(filter(None, blocks)))
        report._parts = heading, table, notes
        return report

    def __getnewargs__(self) -> Any:
        return self._parts

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        heading, table, notes = self._parts
        above, below = ("<br>".join(map(html.escape, lines)) for lines in (heading, notes))
        return f"<p>{above}</p>{table.html()}<p>{below}</p>"
