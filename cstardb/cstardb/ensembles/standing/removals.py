"""A removal stands until it is undone, so whatever adds configurations asks here first.

What is offered for a removed configuration or replica is stored with it, and counts once that is back.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_replica, replica_named, replica_names
from cstardb.ensembles.selection import format_numbers
from cstardb.ensembles.standing.fates import Standing
from cstardb.storage.changes import Slot, Step
from cstardb.storage.editing import apply_steps
from cstardb.storage.models import Change, Configuration, GaugeField, Replica


@dataclass(frozen=True)
class Removed:
    configuration_id: int
    sha256: str | None
    entry: int


@dataclass
class Removals:
    """What `config remove` has taken out of the replica of one name."""

    simulation_id: int
    name: str
    replica_id: int | None = None
    """The one that the name leads to, which may be removed."""
    whole_by: int | None = None
    """The entry that has removed the replica as such, and so its new configurations too."""
    configurations: dict[int, Removed] = field(default_factory=dict)
    """By number."""

    def has(self, number: int) -> bool:
        return bool(self.whole_by) or number in self.configurations

    def open_replica(self, session: Session, activity_id: int) -> Replica:
        """For a new configuration. A replica that went with its last one comes back with the next."""
        if self.replica_id is None:
            return find_replica(session, self.simulation_id, self.name, activity_id)
        if (replica := session.get_one(Replica, self.replica_id)).removed and not self.whole_by:
            apply_steps(session, activity_id, [Step(Slot("replica", replica.id, "removed"), True, False)])
        return replica

    def notice(self, numbers: Iterable[int]) -> list[str]:
        """Of those among these that do not count."""
        if not (barred := [number for number in numbers if self.has(number)]):
            return []
        entries = [self.whole_by] if self.whole_by else {self.configurations[n].entry for n in barred}
        what = "" if self.whole_by else f"configurations {format_numbers(barred)} of "
        ways = " and ".join(f"`cstardb undo {entry} --reason TEXT`" for entry in sorted(entries)[::-1])
        return [f"{what}replica {self.name}: passed over, because of `config remove`; {ways} takes that back"]


def removals_of(session: Session, simulation_id: int, name: str) -> Removals:
    if present := replica_named(session, simulation_id, name):
        return _in_replica(session, present, name)
    renamed = select(Change.replica_id).filter_by(
        attribute="name", old_value=json.dumps(name, ensure_ascii=False)
    )
    query = select(Replica).filter_by(simulation_id=simulation_id, removed=True)
    for replica in session.scalars(
        query.where((Replica.name == name) | Replica.id.in_(renamed)).order_by(-Replica.id)
    ).all():
        found = _in_replica(session, replica, name)
        is_name_taken = replica.name != name and replica_named(session, simulation_id, replica.name)
        if found.whole_by or (found.configurations and not is_name_taken):
            return found
    return Removals(simulation_id, name)


def names_to_join(session: Session, simulation_id: int) -> list[str]:
    """For rows that name no replica. If all replicas were removed, such rows must not start another."""
    names = session.scalars(select(Replica.name).filter_by(simulation_id=simulation_id).distinct())
    return replica_names(session, simulation_id) or sorted(
        name for name in names.all() if removals_of(session, simulation_id, name).replica_id
    )


def _in_replica(session: Session, replica: Replica, name: str) -> Removals:
    found = Removals(replica.simulation_id, name, replica.id)
    query = select(Configuration.id, Configuration.number, Configuration.removed, GaugeField.sha256)
    query = query.join(GaugeField).where(Configuration.replica_id == replica.id)
    if not (replica.removed or session.scalar(query.where(Configuration.removed).limit(1))):
        return found
    standing = Standing(session)
    if whole := standing.of_replica(replica.id, ()).cause if replica.removed else None:
        found.whole_by = whole.id
    fates = standing.of_configurations(replica.id, only_removed=True)
    # One that is present comes last, and frees its number.
    query = query.order_by(Configuration.removed.desc(), Configuration.id)
    for key, number, is_removed, sha256 in session.execute(query):
        if not is_removed:
            found.configurations.pop(number, None)
        elif cause := (whole if fates[key].suppliers else fates[key].cause):
            found.configurations[number] = Removed(key, sha256, cause.id)
    return found
