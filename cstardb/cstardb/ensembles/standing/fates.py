"""Whether a result, a configuration or a replica counts, by the entries of the log that stand."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import UTC, datetime
from functools import cache, cached_property
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.standing.supplies import CONFIGURATIONS, ReplicaSupplies, suppliers_of_results
from cstardb.storage.activities import (
    CONFIG_REMOVE,
    RETRACT,
    SETTLES,
    UNDO,
    UNDOES,
    WITHDRAWS,
    standing_undos,
)
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.changes import Slot
from cstardb.storage.models import Activity, Change, Configuration, Replica, Retraction


class Fate(NamedTuple):
    suppliers: tuple[int, ...]
    """The activities that keep the row. It counts if there is one."""
    cause: Activity | None = None
    """The retraction or removal that has ended it. None if it counts, or if all that supplied it is undone."""

    @property
    def is_supplied(self) -> bool:
        """By an entry that stands, even if another has withdrawn it."""
        return bool(self.suppliers or self.cause)


_SUPPLIED, _WITHDRAWN, _COVERED = range(3)


class _Event(NamedTuple):
    time: datetime
    what: int
    entry: Activity
    subject: Activity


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
        self._fate = cache(self._play)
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

    def _play(self, suppliers: tuple[int, ...], covers: tuple[int, ...], is_result: bool) -> Fate:
        """Plays the standing entries in their order. The first supplier has made the row.

        A cover is a retraction or removal of the row itself, while `retract import` only takes one supplier away.
        Once a row has ended, only an import with --again supplies it.
        """
        events = [_Event(x.created_at, _COVERED, x, x) for x in map(self.entry, filter(self.stands, covers))]
        for entry in map(self.entry, filter(self.stands, suppliers)):
            # The clocks of two hosts may differ, but nothing comes before what it is about.
            time = datetime.min.replace(tzinfo=UTC) if entry.id == suppliers[0] else entry.created_at
            events.append(_Event(time, _SUPPLIED, entry, entry))
            withdrawals = self.withdrawals.get(entry.uuid, ()) if is_result else ()
            events += [_Event(max(x.created_at, time), _WITHDRAWN, x, entry) for x in withdrawals]
        keeping, cause = dict[int, None](), None
        for _, what, entry, subject in sorted(events, key=lambda event: (event.time, event.what)):
            if what == _SUPPLIED:
                if cause is None or (is_result and entry.parameters.get("again")):
                    keeping[entry.id], cause = None, None
            elif keeping:
                keeping = {key: None for key in keeping if key != subject.id} if what == _WITHDRAWN else {}
                cause = None if keeping else entry
        return Fate(tuple(keeping), cause)

    def of_results(self, result_ids: Collection[int]) -> dict[int, Fate]:
        """By id. Each edit that retracts a row logs that, even if the row is retracted already."""
        covers = defaultdict[int, dict[int, None]](dict)
        steps = select(Change.result_id, Change.activity_id).filter_by(attribute="retraction")
        for ids in batches(result_ids):
            rows = select(Retraction.result_id, Retraction.activity_id).where(
                among(Retraction.result_id, ids)
            )
            for key, activity_id in self.session.execute(
                rows.union(steps.where(among(Change.result_id, ids)))
            ):
                if self._is_cover(activity_id):
                    covers[key][self.root(activity_id).id] = None
        suppliers = suppliers_of_results(self.session, result_ids)
        return {key: self._fate(tuple(own), tuple(covers[key]), True) for key, own in suppliers.items()}

    def _is_cover(self, activity_id: int) -> bool:
        """The undo of a retraction counts as that, since it may be alone in naming the rows."""
        root = self.root(activity_id)
        has_a_say = root.kind != UNDO and root.parameters.keys().isdisjoint((WITHDRAWS, SETTLES))
        return has_a_say and (root.id == activity_id or root.kind == RETRACT)

    def in_replica(self, replica_id: int) -> dict[Slot, Fate]:
        """Of the replica and then of its configurations, by their slots `removed`."""
        own = self.of_configurations(replica_id)
        fates = {Slot("configuration", key, "removed"): fate for key, fate in own.items()}
        return {Slot("replica", replica_id, "removed"): self.of_replica(replica_id, own.values())} | fates

    def of_configurations(self, replica_id: int, only_removed: bool = False) -> dict[int, Fate]:
        """By id. Supplies go by number, and so to the newest configuration that had it then."""
        own, by_number, suppliers = Configuration, defaultdict(list), {}
        query = select(own.id, own.number, own.activity_id).filter_by(replica_id=replica_id)
        if only_removed:
            query = query.where(own.number.in_(query.where(own.removed).with_only_columns(own.number)))
        for key, number, maker_id in self.session.execute(query.order_by(own.id)):
            by_number[number].append(key)
            suppliers[key] = [maker_id]
        if not suppliers:
            return {}
        for activity_id, numbers in self.supplies(replica_id).of(CONFIGURATIONS).items():
            time = self.entry(activity_id).created_at
            for first, *others in (by_number[number] for number in numbers & by_number.keys()):
                made = [key for key in others if self.entry(suppliers[key][0]).created_at <= time]
                suppliers[made[-1] if made else first].append(activity_id)
        covers = self._removals(Change.configuration_id, query.with_only_columns(own.id))
        return {
            key: self._fate(tuple(dict.fromkeys(suppliers[key])), tuple(covers[key]), False)
            for keys in by_number.values()
            for key in keys
        }

    def of_replica(self, replica_id: int, configurations: Iterable[Fate]) -> Fate:
        """Unless it was removed as a whole, it goes and comes with its configurations."""
        maker_id, fates = self.session.get_one(Replica, replica_id).activity_id, list(configurations)
        keeping = dict.fromkeys(key for fate in fates for key in fate.suppliers)
        suppliers = tuple(dict.fromkeys([maker_id, *self.supplies(replica_id).activity_ids, *keeping]))
        covers = self._removals(Change.replica_id, [replica_id])[replica_id]
        of_the_whole = tuple(key for key in covers if not self.entry(key).parameters.get("configs"))
        own = self._fate(suppliers, of_the_whole, False)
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
