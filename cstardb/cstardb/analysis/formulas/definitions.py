"""Formulas that the catalogue keeps under a name. The newest row of a name holds."""

from collections.abc import Mapping

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.analysis.formulas.renames import Renames
from cstardb.analysis.formulas.syntax import FITS, FUNCTIONS, is_plain_name, names_in, parse
from cstardb.analysis.names import BUILT_IN
from cstardb.errors import CstardbError
from cstardb.records.results import Formula
from cstardb.storage import models
from cstardb.storage.activities import record_activity


def list_formulas(session: Session) -> list[Formula]:
    row, activity = models.Formula, models.Activity
    query = select(row.name, row.text, activity.user_name, activity.created_at).join(activity)
    newest = select(func.max(row.id)).group_by(row.name)
    found = session.execute(query.where(row.id.in_(newest), row.text.is_not(None))).all()
    renames = Renames(session)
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
