"""The types and options that many methods share."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from cstardb.errors import CstardbError
from cstardb.options.declaration import Options, Usage

_Value = TypeVar("_Value")

FilePath = str | os.PathLike[str]
FilePaths = FilePath | Iterable[FilePath]
Names = str | Iterable[str]
Numbers = str | int | Iterable[int]
Progress = Callable[[int, int], None]
Notify = Callable[[str], None]
Dressing = Literal["coulomb", "string"]

Name = Annotated[str, Usage("NAME"), "The name of an ensemble or a target."]
SeveralNames = Annotated[Names, Usage("NAME..."), "Ensembles and targets."]
AnyName = Annotated[str | None, Usage("NAME"), "Only this ensemble. Default: all."]
JobNumber = Annotated[int, Usage("JOB"), "The number of a job."]
Configs = Annotated[Numbers | None, Usage("NUMBERS"), "Configuration numbers, such as 1-8,12,20-40:2."]
Replicas = Annotated[Names | None, Usage("--replica NAME..."), "Only this replica."]
Reason = Annotated[str, Usage("TEXT"), "Why. The log keeps it."]
OutFile = Annotated[FilePath, Usage("--out FILE"), "The file to write."]
OutFolder = Annotated[FilePath, Usage("--out DIR"), "The folder to write."]
Force = Annotated[bool, "Also replace files that are no earlier output, but no catalogue or configuration."]


class Selecting(Options):
    heading = "Which configurations"

    configs: Configs = None
    replicas: Replicas = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # An iterator could be read only once.
        if isinstance(self.configs, Iterable) and not isinstance(self.configs, str):
            self.configs = list(self.configs)
        self.replicas = listed(self.replicas)


def listed(names: Names | None) -> list[str]:
    return [] if names is None else list(map(str, [names] if isinstance(names, str) else names))


def listed_words(names: Names | None) -> list[str]:
    """For names that may also come in one text, as in "u,d,c"."""
    return [word.strip() for text in listed(names) for word in text.split(",")]


def listed_paths(paths: FilePaths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))


def with_progress(items: Collection[_Value], progress: Progress | None) -> Iterator[_Value]:
    """Reports how many are done, before each and after the last."""
    for done, item in enumerate(items):
        if progress:
            progress(done, len(items))
        yield item
    if progress and items:
        progress(len(items), len(items))


def by_name(spelling: str, read: Callable[[str], _Value], example: str, default_name: str = "") -> Usage:
    """For a mapping, which the command line takes as repeats of NAME=VALUE."""
    flag = spelling.split()[0]

    def read_all(settings: list[str]) -> dict[str, _Value]:
        values: dict[str, _Value] = {}
        for setting in settings:
            name, _, text = map(str.strip, setting.rpartition("="))
            name = name or default_name
            if name in values:
                raise CstardbError(f"{flag} is given twice for {name}")
            try:
                if not name:
                    raise ValueError
                values[name] = read(text)
            except ValueError:
                raise CstardbError(f"cannot read {flag} {setting}: write it as {flag} {example}") from None
        return values

    return Usage(spelling, read_all)
