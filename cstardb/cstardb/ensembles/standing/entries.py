"""Which entries of the log stand, and what those that stand make of a row."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import cache, cached_property
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.standing.supplies import CONFIGURATIONS, ReplicaSupplies
from cstardb.storage.activities import CONFIG_REMOVE, RETRACT, UNDO, UNDOES, WITHDRAWS, standing_undos
from cstardb.storage.models import Activity, Change, Configuration, Replica


class Fate(NamedTuple):
    suppliers: tuple[int, ...]
    """The activities that keep the row. It counts if there is one."""
    cause: Activity | None = None
    """The retraction or removal that has ended it. None if it counts, or if all that supplied it is undone."""


def planned(kind: str, parameters: dict[str, Any]) -> Activity:
    """An entry that is not in the log yet."""
    return Activity(id=0, uuid="", kind=kind, created_at=datetime.now(UTC), parameters=parameters)


class Standing:
    """As the log is, or as it will be with the planned entries."""

    def __init__(self, session: Session, *planned: Activity) -> None:
        self.session, self._planned = session, planned
        self.undone = standing_undos(session, *(x for x in planned if x.kind == UNDO))
        self.entry = cache(lambda key: session.get_one(Activity, key))
        self.supplies = cache(lambda replica_id: ReplicaSupplies(session, replica_id))
        self.fate = cache(self._fate)
        self.root = cache(self._root)

    def stands(self, activity_id: int) -> bool:
        return self.entry(activity_id).uuid not in self.undone

    def _root(self, activity_id: int) -> Activity:
        """What an undo is about in the end, through any undos of undos."""
        entry: Activity = self.entry(activity_id)
        earlier = select(Activity.id).filter_by(uuid=entry.parameters.get(UNDOES, ""))
        key = self.session.scalar(earlier) if entry.kind == UNDO else None
        return self._root(key) if key else entry

    @cached_property
    def withdrawals(self) -> dict[str, list[Activity]]:
        """The standing ones of `retract import`, by the uuid of the import."""
        found = defaultdict(list)
        for entry in (*self.session.scalars(select(Activity).filter_by(kind=RETRACT)), *self._planned):
            if WITHDRAWS in entry.parameters and entry.uuid not in self.undone:
                found[entry.parameters[WITHDRAWS]].append(entry)
        return found

    def _fate(self, suppliers: tuple[int, ...], covers: tuple[int, ...], is_result: bool) -> Fate:
        """Plays the standing entries in their order. The first supplier has made the row.

        A cover is a retraction or removal of the row itself, while `retract import` only takes one supplier away.
        Once a row has ended, only an import with --again supplies it.
        """
        events: list[tuple[datetime, int, Activity, Activity]] = []
        for entry in map(self.entry, filter(self.stands, suppliers)):
            # The clocks of two hosts may differ, but nothing comes before what it is about.
            time = datetime.min.replace(tzinfo=UTC) if entry.id == suppliers[0] else entry.created_at
            events.append((time, 0, entry, entry))
            for own in self.withdrawals.get(entry.uuid, ()) if is_result else ():
                events.append((max(own.created_at, time), 1, own, entry))
        events += [(x.created_at, 2, x, x) for x in map(self.entry, filter(self.stands, covers))]
        keeping, cause = dict[int, None](), None
        for _, turn, entry, supplier in sorted(events, key=lambda event: event[:2]):
            if turn == 0 and (cause is None or (is_result and entry.parameters.get("again"))):
                keeping[entry.id], cause = None, None
            elif turn > 0 and keeping:
                keeping = {key: None for key in keeping if turn == 1 and key != supplier.id}
                cause = None if keeping else entry
        return Fate(tuple(keeping), cause)

    def of_configurations(self, replica_id: int, only_removed: bool = False) -> dict[int, Fate]:
        """By id. Supplies go by number, and so to the newest configuration that had it then."""
        own, twins = Configuration, defaultdict(list)
        query = select(own.number, own.activity_id, own.id).filter_by(replica_id=replica_id)
        if only_removed:
            query = query.where(own.number.in_(query.where(own.removed).with_only_columns(own.number)))
        for number, maker_id, key in self.session.execute(query.order_by(own.id)):
            twins[number].append((key, [maker_id]))
        if not twins:
            return {}
        for activity_id, numbers in self.supplies(replica_id).of(CONFIGURATIONS).items():
            time = self.entry(activity_id).created_at
            for rows in (twins[number] for number in numbers & twins.keys()):
                made = [row for row in rows[1:] if self.entry(row[1][0]).created_at <= time]
                (made or rows[:1])[-1][1].append(activity_id)
        covers = self._removals(Change.configuration_id, query.with_only_columns(own.id))
        return {
            key: self.fate(tuple(dict.fromkeys(suppliers)), tuple(covers[key]), False)
            for rows in twins.values()
            for key, suppliers in rows
        }

    def of_replica(self, replica_id: int, configurations: Iterable[Fate]) -> Fate:
        """Unless it was removed as a whole, it goes and comes with its configurations."""
        maker_id, fates = self.session.get_one(Replica, replica_id).activity_id, list(configurations)
        keeping = dict.fromkeys(key for fate in fates for key in fate.suppliers)
        suppliers = tuple(dict.fromkeys([maker_id, *self.supplies(replica_id).activity_ids, *keeping]))
        covers = self._removals(Change.replica_id, [replica_id])[replica_id]
        own = self.fate(suppliers, tuple(x for x in covers if _is_of_whole_replicas(self.entry(x))), False)
        emptied_by = next((fate.cause for fate in fates if fate.cause), None)
        return Fate((), emptied_by) if emptied_by and not (keeping or own.cause) else own

    def _removals(self, column: Any, ids: Any) -> dict[int, list[int]]:
        query = select(column, Change.activity_id).join(Activity, Activity.id == Change.activity_id)
        found = defaultdict(list)
        for key, activity_id in self.session.execute(
            query.where(column.in_(ids), Activity.kind == CONFIG_REMOVE)
        ):
            found[key].append(activity_id)
        return found

    def supplied_numbers(self, replica_id: int, what: str) -> set[int]:
        by_activity = self.supplies(replica_id).of(what)
        return set[int]().union(*(numbers for key, numbers in by_activity.items() if self.stands(key)))


def _is_of_whole_replicas(removal: Activity) -> bool:
    return not removal.parameters.get("configs")
