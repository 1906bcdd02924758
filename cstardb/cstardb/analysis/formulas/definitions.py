"""Formulas that the catalogue keeps under a name. The newest row of a name holds."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from functools import cached_property

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.analysis.formulas.syntax import FITS, FUNCTIONS, On, is_plain_name, names_in, parse
from cstardb.analysis.names import BUILT_IN
from cstardb.errors import CstardbError
from cstardb.records.results import Formula
from cstardb.storage import models
from cstardb.storage.activities import UNDO, record_activity
from cstardb.storage.models import Activity, Change, Ensemble

_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# Any other quoted name is matched too, so that nothing inside it is.
_ENSEMBLE = re.compile(rf"(\bon\s*\([\s(]*)({_QUOTED}|\w+)|{_QUOTED}")


def list_formulas(session: Session) -> list[Formula]:
    row = models.Formula
    query = select(row.name, row.text, Activity.user_name, Activity.created_at).join(Activity)
    newest = select(func.max(row.id)).group_by(row.name)
    found = session.execute(query.where(row.id.in_(newest), row.text.is_not(None))).all()
    renames = _Renames(session)
    return sorted(
        (Formula(name, renames.follow(name, str(text)), user, time) for name, text, user, time in found),
        key=lambda formula: formula.name,
    )


def current_formulas(session: Session) -> dict[str, str]:
    return {formula.name: formula.text for formula in list_formulas(session)}


def define(session: Session, name: str, text: str | None) -> None:
    """None removes the definition."""
    known = current_formulas(session)
    if text is None:
        _check_removal(name, known)
    else:
        text = text.strip()
        check_name(name)
        _check_for_circle(name, known | {name: text})
    if known.get(name) != text:
        activity = record_activity(session, "define", {"formula": name, "text": text})
        session.add(models.Formula(name=name, text=text, activity_id=activity.id))


def check_name(name: str) -> None:
    if not is_plain_name(name):
        raise CstardbError(
            f"a formula cannot be called {name[:110]!r}: take up to 100 letters, digits and _, beginning with a letter"
        )
    if name in BUILT_IN or name in (*FUNCTIONS, *FITS, "on"):
        raise CstardbError(f"{name} is a built-in name, so a formula needs another")


def _check_for_circle(name: str, formulas: Mapping[str, str]) -> None:
    reached, waiting = set[str](), [name]
    while waiting:
        used = set(names_in(parse(formulas[current := waiting.pop()]))) & formulas.keys()
        if name in used:
            raise CstardbError(
                f"{name} would be defined by itself" + f", through {current}" * (current != name)
            )
        waiting += used - reached
        reached |= used


def _check_removal(name: str, known: Mapping[str, str]) -> None:
    if name not in known:
        raise CstardbError(f"there is no formula {name!r}; `cstardb formulas` lists them")
    for other, text in known.items():
        try:
            is_user = other != name and name in names_in(parse(text))
        except CstardbError:
            continue
        if is_user:
            raise CstardbError(f"the formula {other} uses {name}; change or remove it first")


class _Renames:
    """In a kept formula, on("B", …) means the ensemble that had this name when the formula was defined."""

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
        query = select(Activity.created_at).join(models.Formula).filter_by(name=name, text=text)
        return self._session.scalars(query.order_by(Activity.kind == UNDO, -models.Formula.id).limit(1)).one()

    def _present_name(self, name: str, time: datetime) -> str:
        """In a merge, a formula can arrive after the rename that its author did not know of."""
        holders = [(at, own) for at, old, own in self._log if old == name and not own.removed]
        if later := [own for at, own in holders if at > time]:
            return later[0].name
        is_in_use = self._session.scalar(select(Ensemble.id).filter_by(name=name).limit(1))
        return holders[-1][1].name if holders and not is_in_use else name


def _spelled(name: str) -> str:
    return repr(name) if '"' in name or "\\" in name else f'"{name}"'
