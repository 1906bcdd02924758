"""Finds the files of an import, and reads the configuration, replica and source from their names."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cstardb.ensembles.selection import MAX_NUMBER, natural_order
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.series import Origin, joint_label, source_label
from cstardb.imports.journal import Journal

_PLACEHOLDERS = {"config": "[0-9]+", "x0": "[0-9]{1,9}", "source": "[^/]+?", "replica": "[^/]+?"}
_START, _END = "(?<![a-z0-9])", "(?![a-z0-9])"
_SOURCE = re.compile(r"(?<![a-z])(?:src|source)[-_.=]?([0-9]+)", re.IGNORECASE)
_CONFIG = re.compile(r"(?<![a-z])(?:cfg|cnfg|conf|config|configuration)[-_.=]?([0-9]+)", re.IGNORECASE)
# As openQCD's users name their runs: A1r001n12, or pion_r2_cfg12.
_RUN = re.compile(rf"{_START}(?:([^._]*r[0-9]+)n([0-9]+)|(r[0-9]+)){_END}", re.IGNORECASE)
_HDF5_ENDING = re.compile(r"\.(?:h5|hdf5|he5)$", re.IGNORECASE)
_ADVICE = "say where it stands with a --pattern such as 'pion_t8.{config}.dat'"


class Template:
    """A path with {config}, {source}, {x0}, {replica} and *."""

    def __init__(self, option: str, text: str) -> None:
        self.text, self.parts = text, [part for part in text.split("/") if part]
        names = re.findall(r"\{([^{}]*)\}", text)
        if unknown := set(names) - set(_PLACEHOLDERS):
            raise CstardbError(
                f"{option} knows {{config}}, {{source}}, {{x0}} and {{replica}}, but not {{{min(unknown)}}}"
            )
        if not self.parts or len(names) + text.count("*") > 6 or re.search(r"\}\{|\*\*", text):
            raise CstardbError(
                f"{option} must be a name with at most six placeholders, and text between them"
            )
        self.names = set(names)

    def fit(self, position: int, name: str, found: dict[str, str]) -> dict[str, str] | None:
        """`found` with what one part of a path adds to it. None if that does not fit."""
        pieces = re.split(r"(\{\w+\}|\*)", self.parts[position])
        expression = "".join(
            re.escape(piece) if n % 2 == 0 else ".*?" if piece == "*" else _group(piece[1:-1])
            for n, piece in enumerate(pieces)
        )
        if not (match := re.fullmatch(expression, name)):
            return None
        found = dict(found)
        for key, text in zip(
            (piece[1:-1] for piece in pieces[1::2] if piece != "*"), match.groups(), strict=True
        ):
            value = text if key == "replica" else source_label(text)
            if found.setdefault(key, value) != value:
                return None
        return found

    def match(self, path: Path) -> dict[str, str] | None:
        found: dict[str, str] | None = {} if len(path.parts) >= len(self.parts) else None
        for position, name in enumerate(path.parts[-len(self.parts) :]):
            found = None if found is None else self.fit(position, name, found)
        return found


def _group(name: str) -> str:
    # A * before a number must not take some of its digits.
    group = f"({_PLACEHOLDERS[name]})"
    return f"(?<![0-9]){group}(?![0-9])" if name in ("config", "x0") else group


@dataclass(frozen=True)
class FileName:
    path: Path
    origin: Origin
    """Its number is only one that the name marks as that of a configuration."""
    others: tuple[str, ...] = ()
    """The other numbers in the name, each with any letter that follows it."""

    def number(self, otherwise: str) -> int:
        """For a file that holds one configuration. `otherwise` is the advice for one that holds more."""
        if self.origin.number is not None:
            return self.origin.number
        if len(self.others) == 1 and self.others[0].isdigit():
            return checked_number(self.others[0], str(self.path))
        cause = "several numbers" if len(self.others) > 1 else "no configuration number"
        advice = f"If one is that of its configuration, {_ADVICE}. " if self.others else ""
        raise CstardbError(f"{self.path}: its name has {cause}. {advice}{otherwise}")


@dataclass(frozen=True)
class Naming:
    pattern: Template | None
    replicas: Sequence[str]
    """Those that the ensemble has, or the one that --replica gives."""
    guesses_replica: bool
    words: Sequence[str]
    """The names of the ensemble and the correlator, whose digits are no configuration numbers."""

    def read(self, path: Path) -> FileName:
        if self.pattern is None:
            return self._by_convention(path)
        if (found := self.pattern.match(path)) is None:
            raise CstardbError(f"{path}: its name does not fit the pattern {self.pattern.text}")
        return FileName(path, origin_of(found, str(path)))

    def _by_convention(self, path: Path) -> FileName:
        rest, replica, number, source = _HDF5_ENDING.sub("", path.name), None, None, ""

        def take(expression: re.Pattern[str] | str) -> re.Match[str] | None:
            nonlocal rest
            found = list(re.finditer(expression, rest))
            if len(found) != 1:
                return None
            rest = f"{rest[: found[0].start()]} {rest[found[0].end() :]}"
            return found[0]

        for name in sorted(self.replicas, key=len, reverse=True):
            # A short name such as `a` or `1` may stand in a file's name for any other reason.
            alone = "?" if re.search(r"(?i)[a-z].*[0-9]|[a-z]-[a-z]", name) else ""
            if found := take(rf"(?i){_START}{re.escape(name)}(?:n([0-9]+)){alone}{_END}"):
                replica, number = name, found[1]
                break
        else:
            if found := take(_RUN):
                replica, number = (found[1] or found[3]) if self.guesses_replica else None, found[2]
        for word in (word for word in self.words if re.search("(?i)[a-z]", word)):
            take(rf"(?i){_START}{re.escape(word)}{_END}")
        if found := take(_SOURCE):
            source = source_label(found[1])
        if number is None and (found := take(_CONFIG)):
            number = found[1]
        origin = Origin(replica, None if number is None else checked_number(number, str(path)), source)
        return FileName(path, origin, tuple(re.findall("[0-9]+[A-Za-z]?", rest)))


def origin_of(found: dict[str, str], place: str) -> Origin:
    number = checked_number(found["config"], place) if "config" in found else None
    label = joint_label(found.get("source", ""), found.get("x0", ""))
    return Origin(found.get("replica"), number, label, int(found["x0"]) if "x0" in found else None)


def checked_number(digits: str, place: str) -> int:
    if len(digits) > 100 or int(digits) > MAX_NUMBER:
        raise CstardbError(
            f"{place}: {digits[:100]} is no configuration number; they go from 0 to {MAX_NUMBER}"
        )
    return int(digits)


def find_files(given: Sequence[Path], pattern: Template | None, journal: Journal) -> list[Path]:
    """A folder stands for the files in it. A pattern chooses among them, and may lead into further folders."""
    files: dict[Path, None] = {}
    for path in (path.absolute() for path in given):
        own = list(_in_folder(path, pattern, 0, {}, journal)) if path.is_dir() else [path]
        if not own:
            raise CstardbError(f"{path}: it has no file" + (f" that fits {pattern.text}" if pattern else "s"))
        files |= dict.fromkeys(own)
    if not 0 < len(files) <= limits.FILES:
        raise CstardbError(f"an import needs from 1 to {limits.FILES:,} files, not {len(files):,}")
    return list(files)


def _in_folder(
    folder: Path, pattern: Template | None, depth: int, found: dict[str, str], journal: Journal
) -> Iterator[Path]:
    try:
        paths = sorted(folder.iterdir(), key=lambda path: natural_order(path.name))
    except OSError as error:
        raise CstardbError(f"{folder}: cannot be read: {error.strerror}") from None
    for path in (path for path in paths if not path.name.startswith(".")):
        is_last = pattern is None or depth == len(pattern.parts) - 1
        if (fitted := pattern.fit(depth, path.name, found) if pattern else found) is None:
            journal.pass_over(path, "it does not fit the pattern")
        elif is_last == path.is_dir():
            journal.pass_over(path, "it is a folder" if is_last else "it does not fit the pattern")
        elif is_last:
            yield path
        else:
            yield from _in_folder(path, pattern, depth + 1, fitted, journal)
