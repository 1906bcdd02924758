"""Printing. Results go to standard output, and all else to standard error. Names are never markup."""

import math
import re
import shlex
import shutil
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, Self

import msgspec

if TYPE_CHECKING:
    from rich.progress import Progress

_GAP = "   "
_MOST_ROWS_TO_FOLD = 1000
_SECONDS_BETWEEN_LINES = 10.0

# In backticks, or after a colon at the end of a line.
_SUGGESTION = re.compile(r"(?m)(?<=`)cstardb [a-z][^`\n]*(?=`)|(?:(?<=run: )|(?<=with: ))cstardb [a-z].*$")

_given_db: str | None = None


def print_json(value: object) -> None:
    """Prints a `plain` value in UTF-8, whatever the terminal's encoding is."""
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(value)) + b"\n")


def plain(value: Any) -> Any:
    """What JSON cannot hold becomes text: an infinity, a NaN, a path, or a stray byte in a file's name."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value) if field.repr}
    return plain(str(value))


def print_rows(rows: Iterable[Mapping[str, object]], if_none: str = "") -> None:
    """A table whose headings are the keys of each row."""
    if listed := list(rows):
        print_table(list(listed[0]), (list(row.values()) for row in listed))
    elif if_none:
        note(if_none)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """rich takes a millisecond for each row, so it gets only the tables that need folding."""
    columns = [[*map(as_text, column)] for column in zip(headings, *rows, strict=True)]
    padded, widths = zip(*map(_padded, columns), strict=True)
    width = sum(widths) + len(_GAP) * (len(widths) - 1)
    is_too_wide = sys.stdout.isatty() and width > shutil.get_terminal_size().columns
    is_plain = all("".join(column).isprintable() for column in columns)
    if not is_plain or (is_too_wide and len(columns[0]) <= _MOST_ROWS_TO_FOLD):
        _print_folded(columns)
    else:
        heading, *lines = map(_GAP.join, zip(*padded, strict=True))
        print("\n".join([heading, ("─" if "utf" in sys.stdout.encoding.lower() else "-") * width, *lines]))


def _padded(cells: list[str]) -> tuple[list[str], int]:
    if "".join(cells).isascii():
        width = max(map(len, cells))
        return [cell.ljust(width) for cell in cells], width
    from rich.cells import cell_len

    width = max(map(cell_len, cells))
    return [cell + " " * (width - cell_len(cell)) for cell in cells], width


def _print_folded(columns: list[list[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style=None)
    headings, *rows = zip(*columns, strict=True)
    for heading in headings:
        table.add_column(Text(heading), overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    # A pipe has no width, so nothing in it is folded.
    Console(width=None if sys.stdout.isatty() else 100_000).print(table)


def print_fields(values: dict[str, object]) -> None:
    width = max(map(len, values))
    for name, value in values.items():
        if value is not None:
            print(f"{name:<{width}}  {as_text(value)}")


def suggest_db(db: str | None) -> None:
    """Makes the commands that are suggested from now on use this catalogue too."""
    global _given_db
    _given_db = db


def with_db(command: str) -> str:
    if not _given_db or " --db" in command:
        return command
    from cstardb.storage.urls import without_any_password

    return f"{command} --db {shlex.quote(without_any_password(_given_db))}"


def _completed(message: str) -> str:
    return _SUGGESTION.sub(lambda match: with_db(match[0]), message)


def note(message: str) -> None:
    print(_completed(message), file=sys.stderr)


def say(message: str) -> None:
    """A result that suggests a command."""
    print(_completed(message))


def warn(messages: Iterable[str]) -> None:
    sys.stdout.flush()
    for message in messages:
        note(f"warning: {message}")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def as_text(value: object) -> str:
    if type(value) in (str, int, float):
        return str(value)
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%d %H:%M:%S %Z")
    if isinstance(value, dict):
        # The text of a whole file, such as a recipe, is only for --json.
        texts = {key: as_text(item) for key, item in value.items()}
        return ", ".join(f"{key} {text}" for key, text in texts.items() if text and "\n" not in text)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return " ".join(map(as_text, value))
    return "" if value is None else str(value)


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
