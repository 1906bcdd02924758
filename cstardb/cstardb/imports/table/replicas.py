"""Says which replica each row of a table belongs to."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Protocol, TypeVar

from cstardb.ensembles.file import NAME
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError

FIRST_REPLICA = "r1"


class _Placed(Protocol):
    @property
    def place(self) -> str: ...

    @property
    def replica(self) -> str | None: ...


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
