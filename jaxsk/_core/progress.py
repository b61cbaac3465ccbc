"""A progress bar on standard error, which by default appears only once a job proves long."""

import importlib.util
import sys
import time
from typing import Any, Self

_PATIENCE = 2.0  # seconds


class Progress:
    """A context in which a job reports how far it is.

    Args:
        title: What the job is doing.
        show: `True` shows the bar at once and `False` never. `None` shows it after two seconds,
            in a terminal or in a notebook with ipywidgets.
    """

    def __init__(self, title: str, show: bool | None = None) -> None:
        delay = 0.0 if show else _PATIENCE if show is None and _is_watched() else float("inf")
        self._title, self._due = title, time.monotonic() + delay
        self._bar: Any = None

    def update(self, done: float, note: str = "") -> None:
        """Reports that the share `done`, from 0 to 1, is finished."""
        if self._bar is None and time.monotonic() >= self._due:
            self._bar = _start_bar(self._title)
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=done, note=note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()


def _is_watched() -> bool:
    if "ipykernel" in sys.modules:  # without widgets, Rich warns and draws nothing
        return importlib.util.find_spec("ipywidgets") is not None
    return sys.stderr is not None and sys.stderr.isatty()


def _start_bar(title: str) -> Any:
    from rich import console, progress

    columns = title, progress.BarColumn(), progress.TimeElapsedColumn(), "{task.fields[note]}"
    bar = progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
    bar.add_task(title, total=1.0, note="")
    bar.start()
    return bar
