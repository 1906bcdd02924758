"""What the groups of methods share."""

import os
from collections.abc import Callable, Iterable

from cstardb.database import Database

FilePath = str | os.PathLike[str]
Names = str | Iterable[str]
Progress = Callable[[int, int], None]


class Methods:
    _database: Database


def listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
