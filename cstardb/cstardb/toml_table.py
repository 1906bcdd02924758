"""Reads TOML that people typed, with messages that name the file, the key and the fix."""

import codecs
import difflib
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar, overload

from cstardb.errors import CstardbError
from cstardb.rules import Rule

T = TypeVar("T")
Default = TypeVar("Default")

_MAX_BYTES = 1 << 20
_REQUIRED: Any = object()
# UTF-32 first, because its little-endian mark begins like that of UTF-16.
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


class Table:
    def __init__(self, place: str, content: Any, keys: Sequence[str]) -> None:
        if not isinstance(content, dict):
            raise CstardbError(f"{place} must be a table with the keys {', '.join(keys)}")
        self.place, self._content = place, content
        for key in content:
            if key not in keys:
                near = difflib.get_close_matches(key.lower(), keys, n=1)
                hint = f"did you mean {near[0]!r}?" if near else f"the keys here are {', '.join(keys)}"
                raise self.refuse(f"unknown key {key!r}; {hint}")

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
        return [Table(f"{self.place}, [[{key}]] no. {n}", entry, keys) for n, entry in enumerate(entries, 1)]


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise CstardbError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise CstardbError(f"{path}: over 1 MB, so it is hardly a TOML file")
    return data


def parse(path: Path, data: bytes, keys: Sequence[str]) -> Table:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        return Table(str(path), tomllib.loads(text), keys)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise CstardbError(f"{path}: line {line} is not valid UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise CstardbError(f"{path}: not valid TOML: {error}") from None
