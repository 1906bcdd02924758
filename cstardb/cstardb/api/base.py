"""What the groups of methods share. Each method imports what it needs, so that a command loads no more."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from cstardb.database import Database

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

    from cstardb.models import Ensemble

FilePath = str | os.PathLike[str]
Names = str | Iterable[str]
Progress = Callable[[int, int], None]


class Methods:
    _database: Database


def find_ensemble(session: Session, name: str) -> Ensemble:
    from cstardb import ensembles

    return ensembles.find_ensemble(session, name)


def listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
