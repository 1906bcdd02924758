"""Says which replica and which configuration each row of a table or each correlator belongs to."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeVar

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import replica_names
from cstardb.ensembles.selection import format_numbers, natural_order
from cstardb.ensembles.standing.removals import removals_of
from cstardb.errors import CstardbError
from cstardb.storage.models import Activity, Configuration, Ensemble, GaugeField, Replica
from cstardb.text.value_checks import NAME

FIRST_REPLICA = "r1"


class _Placed(Protocol):
    @property
    def place(self) -> str: ...

    @property
    def replica(self) -> str | None: ...

    @property
    def number(self) -> int: ...


Entry = TypeVar("Entry", bound=_Placed)


def by_replica(
    entries: Iterable[Entry],
    ensemble: str,
    known: Sequence[str],
    chosen: str | None,
    header: str | None = None,
) -> dict[str, list[Entry]]:
    """A name in another letter case is that of the known replica. `header` is the place of a missing column."""
    spellings = {name.lower(): name for name in known} | {name: name for name in known}
    chosen = chosen and NAME.check("the name of a replica", chosen)
    groups = defaultdict(list)
    for entry in entries:
        if not (entry.replica or chosen or len(known) < 2):
            raise CstardbError(
                f"{header or entry.place}: {ensemble} has the replicas {', '.join(known)}, and the "
                f"{'table' if header else 'file'} does not say which is meant; add a column `replica`, "
                "or give --replica"
            )
        name = entry.replica or chosen or next(iter(known), FIRST_REPLICA)
        if chosen and name.lower() != chosen.lower():
            raise CstardbError(f"{entry.place}: the replica is {name}, but --replica says {chosen}")
        groups[spellings.get(name) or spellings.setdefault(name.lower(), name)].append(entry)
    return {name: groups[name] for name in sorted(groups, key=natural_order)}


def require_known(
    session: Session,
    ensemble: Ensemble,
    groups: Mapping[str, Sequence[Entry]],
    advice: str = "",
    lists: ColumnElement[bool] | bool = False,
) -> None:
    """A mistyped number or replica must not create a configuration beside the real ones.

    The real ones are known where there are files, or configurations from an activity for which `lists` holds.
    """
    query = select(Configuration.replica_id).join(Replica).join(GaugeField)
    query = query.join(Activity, Activity.id == Configuration.activity_id).where(
        Replica.simulation_id == ensemble.simulation_id,
        ~Configuration.removed,
        GaugeField.sha256.is_not(None) | lists,
    )
    listed = set(session.scalars(query.distinct()))
    for name, entries in groups.items():
        removals = removals_of(session, ensemble.simulation_id, name)
        if listed and removals.replica_id is None:
            names = ", ".join(replica_names(session, ensemble.simulation_id))
            raise CstardbError(
                f"{entries[0].place}: {ensemble.name} has no replica {name}; it has {names}{advice}"
            )
        if removals.replica_id in listed:
            own = select(Configuration.number).filter_by(replica_id=removals.replica_id, removed=False)
            known = {*session.scalars(own), *removals.configurations}
            if unknown := next((entry for entry in entries if entry.number not in known), None):
                present = format_numbers(session.scalars(own))
                raise CstardbError(
                    f"{unknown.place}: {ensemble.name} has no configuration {unknown.number} in replica {name}; "
                    f"it has {present[:200]}{advice}"
                )
