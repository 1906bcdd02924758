"""What the groups of methods share. Each method imports what it needs, so that a command loads no more."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from cstardb.storage.database import Database

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

    from cstardb.jobs.kind import Kinds
    from cstardb.storage.models import Ensemble
    from cstardb.storage.output_files import Output

FilePath = str | os.PathLike[str]
Names = str | Iterable[str]
Progress = Callable[[int, int], None]


class Methods:
    _database: Database

    def _output(self, force: bool) -> Output:
        from cstardb.storage.output_files import Output

        return Output(self._database, force)


def find_ensemble(session: Session, name: str) -> Ensemble:
    from cstardb.ensembles import definition

    return definition.find_ensemble(session, name)


def all_kinds() -> Kinds:
    from cstardb.kinds.registry import KINDS

    return KINDS


def listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
