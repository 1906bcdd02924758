"""The templates that a report and the web pages share, and how values become text in them."""

import re
from collections.abc import Mapping
from datetime import datetime

import jinja2
from markupsafe import Markup, escape

from cstardb.text.notation import and_more, with_error, with_unit

_SUBSCRIPT = re.compile(r"\b(α|τ|c)_(R|int|exp|sw)\b")
_COMMAND = re.compile(r"`([^`]+)`|(?<=run: )(cstardb .*)")


def environment(*folders: str) -> jinja2.Environment:
    """For the report's templates, and for those in these folders of the package."""
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader("cstardb", folder) for folder in (*folders, "report")])
    found = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    found.filters |= {"plain": plain, "symbols": symbols, "advice": advice}
    found.globals |= {"with_error": with_error, "with_unit": with_unit, "and_more": and_more}
    return found


def plain(value: object) -> str:
    if isinstance(value, Mapping):
        shown = {str(key).replace("_", " "): x for key, x in value.items() if x is not False and plain(x)}
        shown = {key: x for key, x in shown.items() if "\n" not in plain(x)}  # Such as the text of a recipe.
        return "; ".join(
            key if x is True else f"{key} ({plain(x)})" if isinstance(x, Mapping) else f"{key} {plain(x)}"
            for key, x in shown.items()
        )
    if isinstance(value, list | tuple):
        return ", ".join(map(plain, value))
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M} UTC"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def symbols(text: str) -> Markup:
    return Markup(_SUBSCRIPT.sub(r"\1<sub>\2</sub>", str(escape(text))))


def advice(text: str) -> Markup:
    """A message, with its commands set as code."""
    return Markup(_COMMAND.sub(lambda match: f"<code>{match[1] or match[2]}</code>", str(symbols(text))))
