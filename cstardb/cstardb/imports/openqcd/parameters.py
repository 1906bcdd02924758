"""Input files, and the lookup of a parameter in all the files that state it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, overload

from cstardb.ensembles.comparison import agree
from cstardb.errors import CstardbError
from cstardb.text.value_checks import INTEGER, NUMBER, Rule

T = TypeVar("T")
Default = TypeVar("Default")

_REQUIRED: Any = object()
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")


class Entry(NamedTuple):
    words: tuple[str, ...]
    place: str


@dataclass
class Sections:
    """What one file states, by section and key."""

    path: Path
    entries: dict[str, dict[str, list[Entry]]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, section: str, key: str, words: Iterable[str], line: int | None = None) -> None:
        place = f"{self.path}, line {line}" if line else str(self.path)
        self.entries[section].setdefault(key, []).append(Entry(tuple(words), place))

    def without(self, section: str, key: str | None = None) -> "Sections":
        """Without the key, or else without the whole section."""
        entries = defaultdict(dict, self.entries)
        entries[section] = {name: own for name, own in entries[section].items() if key not in (None, name)}
        return Sections(self.path, entries)

    def renamed(self, section: str, title: str, keys: Mapping[str, str] | None = None) -> "Sections":
        """If the section is there, it takes the place of any with the new title."""
        entries = defaultdict(dict, self.entries)
        if own := entries.pop(section, None):
            entries[title] = {(keys or {}).get(key, key): values for key, values in own.items()}
        return Sections(self.path, entries)


def parse_input(path: Path, text: str) -> Sections:
    sections, title = Sections(path), ""
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0].strip()
        if content.startswith("["):
            title = " ".join(content[1:].partition("]")[0].split())
        elif words := content.split():
            sections.add(title, words[0], words[1:], number)
    return sections


def real(rule: Rule[float] = NUMBER) -> Rule[float]:
    return _from_word(rule, _DECIMAL, float)


def whole(rule: Rule[int] = INTEGER) -> Rule[int]:
    return _from_word(rule, _WHOLE, int)


def keyword(meanings: dict[str, T]) -> Rule[T]:
    return Rule(f"one of {', '.join(meanings)}", meanings.get)


def _from_word(rule: Rule[T], pattern: re.Pattern[str], convert: Callable[[str], object]) -> Rule[T]:
    return Rule(
        rule.description, lambda word: rule.convert(convert(word)) if pattern.fullmatch(word) else None
    )


class Parameters:
    """A value is looked at only when it is needed, as the programs do. All files that state it must agree."""

    def __init__(
        self,
        sources: Iterable[Sections],
        fallback: "Parameters | None" = None,
        overruled: Iterable[Sections] = (),
        warn: Callable[[str], None] = lambda _: None,
    ) -> None:
        """`overruled` files supply the keys that no source has, and `fallback` the sections that no file has.

        Where an overruled file contradicts a source, the source holds and `warn` is told.
        """
        self.sources, self._fallback = list(sources), fallback
        self._overruled, self._warn = list(overruled), warn

    def has(self, section: str) -> bool:
        return any(source.entries.get(section) for source in (*self.sources, *self._overruled))

    def refuse(self, cause: str) -> CstardbError:
        paths = (str(source.path) for source in (*self.sources, *self._overruled))
        return CstardbError(f"{', '.join(paths)}: {cause}")

    def entries(self, section: str, key: str) -> list[Entry]:
        if self._fallback and not self.has(section):
            return self._fallback.entries(section, key)
        return _entries(self.sources, section, key) or _entries(self._overruled, section, key)

    @overload
    def get(self, section: str, key: str, rule: Rule[T], *, index: int = 0) -> T: ...
    @overload
    def get(
        self, section: str, key: str, rule: Rule[T], default: Default, *, index: int = 0
    ) -> T | Default: ...
    def get(self, section: str, key: str, rule: Rule[T], default: Any = _REQUIRED, *, index: int = 0) -> Any:
        entries = self.entries(section, key)
        if not entries:
            if default is _REQUIRED:
                raise self.refuse(f"{key} of [{section}] is missing")
            return default
        values = []
        for words, place in entries:
            if len(words) <= index:
                raise CstardbError(f"{place}: {key} needs at least {index + 1} value{'s' if index else ''}")
            values.append(rule.check(f"{place}: {key}", words[index]))
            if not agree(values[0], values[-1]):
                raise CstardbError(
                    f"{key} of [{section}] is {values[0]} in {entries[0].place}, but {values[-1]} in {place}"
                )
        for words, place in _entries(self._overruled, section, key):
            if len(words) <= index or not agree(values[0], rule.convert(words[index])):
                self._warn(
                    f"{key} of [{section}] is {' '.join(entries[0].words)} in {entries[0].place}, but "
                    f"{' '.join(words)} in {place}; the log holds, since it says what ran"
                )
        return values[0]

    def several(self, section: str, key: str, rule: Rule[T], count: int | None = None) -> tuple[T, ...]:
        """The first `count` values, or all."""
        longest = max((len(entry.words) for entry in self.entries(section, key)), default=0)
        return tuple(self.get(section, key, rule, index=index) for index in range(count or longest or 1))

    def numbers(self, section: str, key: str, default: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(self.get(section, key, real(), x, index=index) for index, x in enumerate(default))


def _entries(sources: Iterable[Sections], section: str, key: str) -> list[Entry]:
    return [entry for source in sources for entry in source.entries.get(section, {}).get(key, ())]
