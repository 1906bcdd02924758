"""Stores the configurations that an import has heard of, with or without their files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import select

from cstardb.ensembles import configurations
from cstardb.ensembles.locations import is_located, locate
from cstardb.ensembles.selection import current_cuts
from cstardb.ensembles.standing import supplies
from cstardb.ensembles.standing.removals import Removals, removals_of
from cstardb.errors import CstardbError
from cstardb.imports.store import Store
from cstardb.storage import bulk_rows, models
from cstardb.storage.changes import Slot
from cstardb.storage.editing import present_values
from cstardb_compute.schema.job import FieldSummary


@dataclass
class Mention:
    """What the files of an import say of one configuration."""

    trajectory: int | None = None
    plaquettes: tuple[float | None, float | None] = (None, None)
    """From the history."""
    summary: FieldSummary | None = None
    paths: list[str] = field(default_factory=list)
    """Copies whose contents are those of the summary, or those that the catalogue knows."""


class Stored(NamedTuple):
    id: int
    field_id: int
    trajectory: int | None
    sha256: str | None
    plaquette_su3: float | None
    plaquette_u1: float | None


class StoredReplica(NamedTuple):
    id: int
    name: str
    configurations: dict[int, Stored]
    """By number."""

    def label(self, number: int) -> str:
        return f"configuration {number} of {self.name}"


def store_replica(
    store: Store, simulation: models.Simulation, name: str, mentions: Mapping[int, Mention]
) -> StoredReplica:
    session, lattice = store.session, simulation.lattice
    removals = removals_of(session, simulation.id, name)
    known = _stored(store, removals)
    new = {number: mention for number, mention in sorted(mentions.items()) if number not in known}
    store.count("replicas", removals.replica_id is None, 1)
    if new or removals.replica_id is None:
        replica = removals.open_replica(session, store.activity_id)
    else:
        replica = session.get_one(models.Replica, removals.replica_id)
    if removals.replica_id is None and current_cuts(session, simulation.id):
        store.journal.warn(f"the new replica {name} has no thermalisation cut yet, as others have")
    elif replica.name != name:
        store.journal.warn(f"the replica {name} has been renamed, so its rows join {replica.name}")
    store.journal.warnings += removals.notice(mentions)
    store.count("configurations", 0 if replica.removed else len(new), len(mentions))
    _add_without_files(store, simulation, replica, {n: x for n, x in new.items() if not x.summary})
    for number, mention in mentions.items():
        if file := mention.summary or (number in known and known[number].sha256 and known[number]):
            of_file = configurations.plaquettes_of(file)
            configurations.require_as_logged(lattice, f"{name}n{number}", of_file, mention.plaquettes)
    _complete(store, name, known, mentions)
    for number, mention in mentions.items():
        if (summary := mention.summary) and number in known and not known[number].sha256:
            configuration = session.get_one(models.Configuration, known[number].id)
            configurations.give_file(session, configuration, summary, store.activity_id)
        elif summary and number not in known:
            configurations.store_configuration(
                session, replica, number, summary, store.activity_id, mention.trajectory
            )
    known = _stored(store, removals_of(session, simulation.id, name))
    _note_supply(store.supply, replica.id, mentions)
    for number, mention in mentions.items():
        for path in mention.paths:
            if is_new := not is_located(session, known[number].id, path):
                locate(session, known[number].id, path, store.activity_id)
            store.count("configuration files", is_new, 1)
    return StoredReplica(replica.id, name, known)


def _note_supply(supply: supplies.Supply, replica_id: int, mentions: Mapping[int, Mention]) -> None:
    supply.add(replica_id, supplies.CONFIGURATIONS, mentions)
    for number, mention in mentions.items():
        told = [supplies.files_beside(path) for path in mention.paths]
        told += [supplies.TRAJECTORY_NUMBERS] * (mention.trajectory is not None)
        told += [supplies.PLAQUETTES] * (mention.plaquettes != (None, None))
        for what in told:
            supply.add(replica_id, what, [number])


def _stored(store: Store, removals: Removals) -> dict[int, Stored]:
    """With those that `config remove` has taken out."""
    own, contents = models.Configuration, models.GaugeField
    query = select(
        own.number,
        own.id,
        own.field_id,
        own.trajectory,
        contents.sha256,
        contents.plaquette_su3,
        contents.plaquette_u1,
    )
    is_taken_out = bulk_rows.among(own.id, [x.configuration_id for x in removals.configurations.values()])
    is_own = own.replica_id == removals.replica_id, ~own.removed | is_taken_out
    rows = store.session.execute(query.join(contents).where(*is_own))
    return {row[0]: Stored._make(row[1:]) for row in rows}


def _add_without_files(
    store: Store, simulation: models.Simulation, replica: models.Replica, mentions: Mapping[int, Mention]
) -> None:
    fields = ((simulation.cstar, simulation.time_boundary, *x.plaquettes) for x in mentions.values())
    ids = bulk_rows.insert_numbered(
        store.session, models.GaugeField, "cstar time_boundary plaquette_su3 plaquette_u1", fields
    )
    rows = (
        (replica.id, number, mention.trajectory, field_id, store.activity_id, replica.removed)
        for (number, mention), field_id in zip(mentions.items(), ids, strict=True)
    )
    bulk_rows.insert_rows(
        store.session, models.Configuration, "replica_id number trajectory field_id activity_id removed", rows
    )


def _complete(store: Store, name: str, known: Mapping[int, Stored], mentions: Mapping[int, Mention]) -> None:
    """Fills in the trajectories and plaquettes that were unknown, and never changes anything else."""
    trajectories, plaquettes = {}, {}
    for number, mention in mentions.items():
        if (own := known.get(number)) is None:
            continue
        label, summary = f"{name}n{number}", mention.summary
        if own.trajectory is not None and mention.trajectory not in (None, own.trajectory):
            raise CstardbError(
                f"{label} belongs to trajectory {own.trajectory} in the catalogue, "
                f"but to {mention.trajectory} in the run"
            )
        if summary and own.sha256 not in (None, summary.sha256):
            raise CstardbError(f"{mention.paths[0]}: {label} is already registered with other contents")
        stated = zip(("plaquette_su3", "plaquette_u1"), mention.plaquettes, strict=True)
        if gained := {key: x for key, x in stated if x is not None and getattr(own, key) is None}:
            plaquettes[Slot("configuration", own.id, "field")] = gained
        if gains_trajectory := mention.trajectory is not None and own.trajectory is None:
            trajectories[Slot("configuration", own.id, "trajectory")] = mention.trajectory
        if gained or gains_trajectory or (summary and not own.sha256):
            store.count("completed configurations", 1, 1)
    fields = present_values(store.session, plaquettes)
    store.change(trajectories | {slot: fields[slot] | gained for slot, gained in plaquettes.items()})
