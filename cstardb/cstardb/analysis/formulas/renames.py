"""In a kept formula, on("B", …) means the ensemble that had this name when the formula was defined."""

import json
import re
from contextlib import suppress
from datetime import datetime
from functools import cached_property

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.analysis.formulas.syntax import On, parse
from cstardb.errors import CstardbError
from cstardb.storage.activities import UNDO
from cstardb.storage.models import Activity, Change, Ensemble, Formula

_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# Any other quoted name is matched too, so that nothing inside it is.
_ENSEMBLE = re.compile(rf"(\bon\s*\([\s(]*)({_QUOTED}|\w+)|{_QUOTED}")


class Renames:
    def __init__(self, session: Session) -> None:
        self._session = session

    def follow(self, name: str, text: str) -> str:
        """The text of a formula, with the names that its ensembles have now."""

        def replace(match: re.Match[str]) -> str:
            with suppress(CstardbError):
                if match[1] and isinstance(node := parse(f"on({match[2]}, 0)"), On):
                    now = self._present_name(node.ensemble, self._defined_at(name, text))
                    return match[0] if now == node.ensemble else match[1] + _spelled(now)
            return match[0]

        return _ENSEMBLE.sub(replace, text) if "on" in text and self._log else text

    @cached_property
    def _log(self) -> list[tuple[datetime, str, Ensemble]]:
        """When which name was given up, the oldest first."""
        query = select(Activity.created_at, Change.old_value, Ensemble).select_from(Ensemble)
        query = query.join(Change, Change.ensemble_id == Ensemble.id).filter_by(attribute="name")
        query = query.join(Activity, Activity.id == Change.activity_id).order_by(Activity.created_at)
        return [(time, json.loads(str(old)), own) for time, old, own in self._session.execute(query)]

    def _defined_at(self, name: str, text: str) -> datetime:
        """An undo may have brought it back since."""
        query = select(Activity.created_at).join(Formula).filter_by(name=name, text=text)
        return self._session.scalars(query.order_by(Activity.kind == UNDO, -Formula.id).limit(1)).one()

    def _present_name(self, name: str, time: datetime) -> str:
        """In a merge, a formula can arrive after the rename that its author did not know of."""
        holders = [(at, own) for at, old, own in self._log if old == name and not own.removed]
        if later := [own for at, own in holders if at > time]:
            return later[0].name
        is_in_use = self._session.scalar(select(Ensemble.id).filter_by(name=name).limit(1))
        return holders[-1][1].name if holders and not is_in_use else name


def _spelled(name: str) -> str:
    return repr(name) if '"' in name or "\\" in name else f'"{name}"'
