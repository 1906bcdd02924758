"""What an import or `config add` has offered, whether or not the catalogue had it already.

A row is stored once, under the activity that came first. The others log that they have supplied it too.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from os import PathLike
from pathlib import PurePath

from sqlalchemy import ColumnElement, func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import format_numbers, parse_numbers
from cstardb.storage.activities import IMPORT_KINDS, ensembles_of, standing_undos
from cstardb.storage.bulk_rows import rows_among
from cstardb.storage.changes import Slot, Step, logged
from cstardb.storage.editing import apply_steps
from cstardb.storage.models import Activity, Change, Result

SUPPLIED = "supplied"
RELIED_ON = "relied on"
"""The attribute for results without which the import would have stored something else."""

# What can be supplied for some numbers of a replica.
CONFIGURATIONS = "configurations"
TRAJECTORY_NUMBERS = "trajectory numbers"
PLAQUETTES = "plaquettes"
FILES = "files in "


def files_beside(path: str | PathLike[str]) -> str:
    return f"{FILES}{PurePath(path).parent}"


def history_rows(table: str, group: str = "") -> str:
    return f"{table} {group}".strip()


class Supply:
    """Gathers what one activity offers."""

    def __init__(self) -> None:
        self.results: dict[str, set[int]] = {SUPPLIED: set(), RELIED_ON: set()}
        self._numbers: dict[tuple[int, str], set[int]] = defaultdict(set)

    def add(self, replica_id: int, what: str, numbers: Iterable[int]) -> None:
        self._numbers[replica_id, what].update(numbers)

    def log(self, session: Session, activity_id: int) -> None:
        session.flush()
        steps = [
            Step(Slot("replica", key, SUPPLIED, what), None, format_numbers(numbers))
            for (key, what), numbers in self._numbers.items()
        ]
        steps += [Step(slot, None, True) for slot in self._of_results(session, activity_id)]
        apply_steps(session, activity_id, steps)

    def _of_results(self, session: Session, activity_id: int) -> Iterator[Slot]:
        """A growing run repeats all of each earlier import, and one slot says that."""
        for attribute, ids in self.results.items():
            for maker_id, own in _by_import(session, ids).items():
                if maker_id == activity_id:
                    continue
                if len(own) == session.scalar(select(func.count()).where(Result.activity_id == maker_id)):
                    uuid = session.get_one(Activity, maker_id).uuid
                    yield Slot("ensemble", ensembles_of(session, activity_id)[0], attribute, uuid)
                else:
                    yield from (Slot("result", key, attribute) for key in sorted(own))


def _by_import(session: Session, result_ids: set[int]) -> dict[int, set[int]]:
    """A sign that was copied to another field or operator stands for its original."""
    found = defaultdict(set)
    query = select(Result.id, Result.builds_on_id, Activity.id, Activity.kind).join(Activity)
    while result_ids:
        rows = rows_among(session, query, Result.id, result_ids)
        for key, _, maker_id, kind in rows:
            if kind in IMPORT_KINDS:
                found[maker_id].add(key)
        result_ids = {row.builds_on_id for row in rows} - {None}
    return found


def results_made_by(session: Session, activity_id: int) -> set[int]:
    return set(session.scalars(select(Result.id).filter_by(activity_id=activity_id)))


def marked_results(session: Session, activity_id: int, attribute: str = SUPPLIED) -> set[int]:
    """Those of other imports that this one has supplied too, or relied on."""
    marks = select(Change.result_id, Change.item).filter_by(activity_id=activity_id, attribute=attribute)
    whole = marks.filter_by(record="ensemble").with_only_columns(Change.item)
    return {
        *session.scalars(marks.filter_by(record="result")),
        *session.scalars(select(Result.id).join(Activity).where(Activity.uuid.in_(whole))),
    }


def suppliers_of_results(session: Session, result_ids: Collection[int]) -> dict[int, list[int]]:
    """The ids of activities, whether they stand or not. The one that made the row comes first."""
    marks, of_all = select(Change.activity_id).filter_by(attribute=SUPPLIED), defaultdict(list)
    for activity_id, uuid in session.execute(marks.add_columns(Change.item).where(Change.ensemble_id > 0)):
        of_all[uuid].append(activity_id)
    makers = select(Result.id, Activity.id, Activity.uuid).join(Activity)
    found = {
        key: [maker, *of_all[uuid]] for key, maker, uuid in rows_among(session, makers, Result.id, result_ids)
    }
    for activity_id, key in rows_among(session, marks.add_columns(Change.result_id), Change.result_id, found):
        found[key].append(activity_id)
    return found


def is_of_undone(session: Session) -> ColumnElement[bool]:
    """Picks the rows of `result` that only undone entries have supplied.

    Unlike other retracted ones, they do not keep their values from being imported again.
    """
    entry, change, result = Activity, Change, Result
    is_undone = entry.uuid.in_(standing_undos(session))
    marks = select(change.item).filter_by(attribute=SUPPLIED)
    marks = marks.where(change.activity_id.in_(select(entry.id).where(~is_undone)))
    makers = select(entry.id).where(is_undone, entry.uuid.not_in(marks.where(change.ensemble_id > 0)))
    return result.activity_id.in_(makers) & ~marks.where(change.result_id == result.id).exists()


class ReplicaSupplies:
    """What all activities have offered for one replica."""

    def __init__(self, session: Session, replica_id: int) -> None:
        self._marks = list(logged(session, Change.replica_id == replica_id, Change.attribute == SUPPLIED))
        self._numbers = cache(_numbers)

    @property
    def activity_ids(self) -> list[int]:
        return sorted({x.activity_id for x in self._marks})

    def of(self, what: str) -> dict[int, set[int]]:
        """The numbers, by activity. `FILES` stands for those in any folder."""
        found = defaultdict[int, set[int]](set)
        for activity_id, (slot, _, text) in self._marks:
            if slot.item == what or (what == FILES and slot.item.startswith(FILES)):
                found[activity_id] |= self._numbers(text)
        return found


def _numbers(text: str) -> frozenset[int]:
    return frozenset().union(*parse_numbers(text)) if text else frozenset()
