"""Printing. Results go to standard output, and all else to standard error. Names are never markup."""

import dataclasses
import json
import math
import shutil
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import chain
from types import NoneType
from typing import Any

from cstardb_cli.suggestions import completed

_GAP = "   "
_MOST_ROWS_TO_FOLD = 1000


def print_json(value: object) -> None:
    from msgspec.json import format as indented

    try:
        text = json.dumps(value, default=_plain, allow_nan=False)
    except ValueError:  # Only an infinity or a NaN is worth a walk through all of it.
        text = json.dumps(_plain(value))
    try:
        print(indented(text, indent=2))
    except ValueError:  # The name of a file need not be Unicode.
        print(json.dumps(json.loads(text), indent=2))


def print_rows_as_json(rows: list[dict[str, Any]]) -> None:
    """msgspec is several times quicker, but spells some values otherwise: a NaN, for one, as null."""
    import msgspec

    kinds = Counter(map(type, chain.from_iterable(map(dict.values, rows))))
    if kinds.keys() <= {str, int, float, bool, NoneType}:
        text = msgspec.json.encode(rows)
        if text.isascii() and text.count(b":null") == kinds[NoneType]:
            return print(msgspec.json.format(text, indent=2).decode())
    return print_json(rows)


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


def print_fields(fields: dict[str, object]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        if value is not None:
            print(f"{name:<{width}}  {as_text(value)}")


def note(message: str) -> None:
    print(completed(message), file=sys.stderr)


def say(message: str) -> None:
    """A result that suggests a command."""
    print(completed(message))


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


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {
            field.name: _plain(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if field.repr
        }
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    is_json = (
        value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    )
    return value if is_json else str(value)
