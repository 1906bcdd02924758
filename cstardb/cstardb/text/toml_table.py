"""Reads TOML that people typed, with messages that name the file, the key and the fix."""

import difflib
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar, overload

from cstardb.errors import CstardbError
from cstardb.text import files
from cstardb.text.value_checks import Rule, odd_character

T = TypeVar("T")
Default = TypeVar("Default")

_LIMIT_MIB = 1
_MOST_TABLES = 1000
# tomllib takes quadratic time over the parts of a key, and Python cannot print a number of any length.
_ENDLESS = re.compile(
    r"""(?:\.[ \t]*+(?:[-\w]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}|0[box]\w{1000}"""
)
_REQUIRED: Any = object()


class Table:
    def __init__(self, place: str, content: Any, keys: Sequence[str]) -> None:
        if not isinstance(content, dict):
            raise CstardbError(f"{place} must be a table with the keys {', '.join(keys)}")
        self.place, self._content = place, content
        for key in content:
            if key not in keys:
                near = difflib.get_close_matches(key.lower(), keys, n=1)
                hint = f"did you mean {near[0]!r}?" if near else f"the keys here are {', '.join(keys)}"
                raise self.refuse(f"unknown key {key[:100]!r}; {hint}")

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def refuse(self, cause: str) -> CstardbError:
        return CstardbError(f"{self.place}: {cause}")

    @overload
    def get(self, key: str, rule: Rule[T]) -> T: ...
    @overload
    def get(self, key: str, rule: Rule[T], default: Default, required: bool = False) -> T | Default: ...
    def get(self, key: str, rule: Rule[T], default: Any = _REQUIRED, required: bool = False) -> Any:
        if key in self._content:
            return rule.check(f"{self.place}: {key}", self._content[key])
        if required or default is _REQUIRED:
            raise self.refuse(f"the key {key!r} is missing")
        return default

    def table(self, key: str, keys: Sequence[str]) -> "Table | None":
        return Table(f"{self.place}, [{key}]", self._content[key], keys) if key in self._content else None

    def tables(self, key: str, keys: Sequence[str]) -> list["Table"]:
        entries = self._content.get(key, [])
        if not isinstance(entries, list):
            raise self.refuse(f"each {key} needs its own [[{key}]] heading, with double brackets")
        if len(entries) > _MOST_TABLES:
            raise self.refuse(f"there are {len(entries)} of [[{key}]], and the limit is {_MOST_TABLES}")
        return [Table(f"{self.place}, [[{key}]] no. {n}", entry, keys) for n, entry in enumerate(entries, 1)]


def read_bytes(path: Path) -> bytes:
    return files.read_bytes(path, _LIMIT_MIB)


def parse(path: Path, data: bytes, keys: Sequence[str]) -> Table:
    text = files.decode(path, data)
    if endless := _ENDLESS.search(text):
        line = text.count("\n", 0, endless.start()) + 1
        raise CstardbError(
            f"{path}: line {line} has a key of over 16 dotted parts or a number of over 1000 digits, which is the limit"
        )
    try:
        return Table(str(path), tomllib.loads(text), keys)
    except RecursionError:
        raise CstardbError(f"{path}: not valid TOML: its brackets are nested too deep") from None
    except ValueError as error:
        raise CstardbError(f"{path}: not valid TOML: {error}{_odd_character_at(error, text)}") from None


def _odd_character_at(error: ValueError, text: str) -> str:
    """An error that names no line is at the end of the file."""
    lines = text.rstrip("\n").split("\n")
    named = re.search(r"at line (\d+), column", str(error))
    number = min(int(named[1]), len(lines)) if named else len(lines)
    odd = odd_character(lines[number - 1].partition("#")[0])
    return f": line {number} has {odd}" if odd else ""
