"""Joins each row of a table, or each correlator, to its replica and its configuration in the catalogue."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import replica_names
from cstardb.ensembles.registration import Stored
from cstardb.ensembles.selection import format_numbers, natural_order
from cstardb.ensembles.standing.removals import removals_of
from cstardb.errors import CstardbError
from cstardb.imports.store import Store
from cstardb.imports.table.cells import Rounding
from cstardb.imports.table.entries import THERMALISED, Entry, Table
from cstardb.storage.models import Activity, Configuration, Ensemble, GaugeField, Replica
from cstardb.text.value_checks import NAME

FIRST_REPLICA = "r1"

# Numbers that agree to so many digits do not do so by chance.
_TELLING_DIGITS = 6


class _Placed(Protocol):
    @property
    def place(self) -> str: ...

    @property
    def replica(self) -> str | None: ...

    @property
    def number(self) -> int: ...


_Row = TypeVar("_Row", bound=_Placed)


def by_replica(
    entries: Iterable[_Row],
    ensemble: str,
    known: Sequence[str],
    chosen: str | None,
    header: str | None = None,
) -> dict[str, list[_Row]]:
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
    groups: Mapping[str, Sequence[_Placed]],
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


class Value(NamedTuple):
    configuration: Stored
    number: float
    place: str
    what: str
    """With `place`, it names the cell in a refusal."""


@dataclass(frozen=True)
class Rows:
    store: Store
    ensemble: Ensemble
    table: Table
    again: bool
    joined: list[tuple[Entry, str, Stored]]
    """With the label of each configuration."""

    @property
    def is_export(self) -> bool:
        """`export table` always writes this column, and hardly anything else does."""
        return THERMALISED in self.table.columns

    def column(self, name: str) -> Iterator[Value]:
        for entry, label, stored in self.joined:
            if name in entry.values:
                yield Value(stored, entry.values[name], entry.place, f"{name} of {label}")

    def rounding(self, name: str) -> Rounding:
        return Rounding(value.number for value in self.column(name))

    def may_be_copy(self, name: str) -> bool:
        """Whether a number that is a stored one but for rounding is meant as that one, and not as a correction."""
        return self.is_export or (not self.again and self.rounding(name).digits >= _TELLING_DIGITS)

    def warn(self, message: str) -> None:
        self.store.journal.warn(f"{self.table.place}: {message}")
