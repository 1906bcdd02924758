"""A progress bar on standard error."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 10.0


class ProgressBar:
    """Appears at the first report, so a command with nothing to do shows none.

    A log or a pipe cannot redraw a bar, and gets it as a new line now and then.
    """

    def __init__(self, description: str = "") -> None:
        self._description = description
        self._bar: Progress | None = None
        self._next_line = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __call__(self, done: int, total: int) -> None:
        if self._bar is None:
            from rich import console, progress

            columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
            self._bar = progress.Progress(self._description, *columns, console=console.Console(stderr=True))
            self._bar.add_task("")
            self._bar.start()
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
        has_moved = self._bar.tasks[0].completed < done < total
        self._bar.update(self._bar.task_ids[0], completed=done, total=total)
        if has_moved and not self._bar.console.is_interactive and time.monotonic() >= self._next_line:
            self._bar.console.print(self._bar.get_renderable())
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
