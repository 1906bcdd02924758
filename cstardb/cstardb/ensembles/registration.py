"""Stores the configurations that a command has heard of, with or without their files.

`config add` and all imports register through here. They fill in what was unknown, and never change anything else.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.locations import is_located, locate
from cstardb.ensembles.selection import current_cuts
from cstardb.ensembles.standing import supplies
from cstardb.ensembles.standing.removals import Removals, removals_of
from cstardb.errors import CstardbError
from cstardb.storage.bulk_rows import among, insert_copies, insert_numbered, insert_rows
from cstardb.storage.changes import Slot
from cstardb.storage.editing import apply_steps, contents_of, present_values, steps_to
from cstardb.storage.models import (
    Configuration,
    ConfigurationFile,
    GaugeField,
    Replica,
    Sign,
    Simulation,
    Spectrum,
)
from cstardb.storage.models.views import current_sign, current_spectrum
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Lattice

if TYPE_CHECKING:
    from cstardb_compute.formats.layout import Findings, Measures
    from cstardb_compute.formats.links import Section

# Single precision moves the mean plaquette of V sites by far less than the first over √V. Chains vary by 0.1/√V.
_ROUNDING_OF_ONE_SITE, _SAME_PLAQUETTE = 2e-6, 1e-9

Plaquettes = tuple[float | None, float | None]


class ContradictionError(CstardbError):
    """A file does not fit what is known of its configuration."""


@dataclass
class Mention:
    """What the files of a command say of one configuration."""

    trajectory: int | None = None
    plaquettes: Plaquettes = (None, None)
    """From the history."""
    found: Findings | None = None
    """In its file, if that was inspected."""
    paths: list[str] = field(default_factory=list)
    """Copies whose contents are those that were found, or those that the catalogue knows."""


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


class Registrar:
    """For one replica, within one transaction. `activity` is asked for only once something changes."""

    def __init__(
        self, session: Session, simulation: Simulation, name: str, activity: Callable[[], int]
    ) -> None:
        self._session, self._simulation, self._name, self._activity = session, simulation, name, activity
        self.removals = removals_of(session, simulation.id, name)
        self.added, self.known, self.warnings = Counter[str](), Counter[str](), list[str]()

    def register(self, mentions: Mapping[int, Mention]) -> StoredReplica:
        stored = stored_configurations(self._session, self.removals, mentions)
        old = {n: own for n, own in stored.items() if n in mentions and not self._is_replaced(n, mentions[n])}
        new = {n: mentions[n] for n in sorted(mentions) if n not in old}
        replica = self._replica(is_growing=bool(new))
        self._count("configurations", 0 if replica.removed else len(new), len(mentions))
        for number, mention in mentions.items():
            self._require_fit(number, mention, old.get(number))
        self._add(replica, new)
        self._complete(old, mentions)
        if new and (self.removals.configurations or self.removals.whole_by or not self.removals.replica_id):
            # The replica is new, or what is removed from it has changed.
            self.removals = removals_of(self._session, self._simulation.id, self._name)
        if new or self.added["completed configurations"]:
            stored = stored_configurations(self._session, self.removals, mentions)
        for number, mention in mentions.items():
            for path in mention.paths:
                if is_new := not is_located(self._session, stored[number].id, path):
                    locate(self._session, stored[number].id, path, self._activity())
                self._count("configuration files", is_new, 1)
        return StoredReplica(replica.id, self._name, stored)

    def _count(self, noun: str, added: int, offered: int) -> None:
        self.added[noun] += added
        self.known[noun] += offered - added

    def _is_replaced(self, number: int, mention: Mention) -> bool:
        """Another field may take the number of one that was removed."""
        removed = None if self.removals.whole_by else self.removals.configurations.get(number)
        return bool(removed and mention.found and removed.sha256 not in (None, mention.found.summary.sha256))

    def _replica(self, is_growing: bool) -> Replica:
        key = self.removals.replica_id
        self._count("replicas", key is None, 1)
        if key is None and current_cuts(self._session, self._simulation.id):
            self.warnings.append(
                f"the new replica {self._name} has no thermalisation cut yet, as others have"
            )
        if key is None or is_growing:
            return self.removals.open_replica(self._session, self._activity())
        return self._session.get_one(Replica, key)

    def _require_fit(self, number: int, mention: Mention, own: Stored | None) -> None:
        label, summary = f"{self._name}n{number}", mention.found and mention.found.summary
        if file := summary or (own if own and own.sha256 else None):
            _require_as_logged(self._simulation.lattice, label, plaquettes_of(file), mention.plaquettes)
        if own and own.trajectory is not None and mention.trajectory not in (None, own.trajectory):
            raise ContradictionError(
                f"{label} belongs to trajectory {own.trajectory} in the catalogue, "
                f"but to {mention.trajectory} in the run"
            )
        if own and summary and own.sha256 not in (None, summary.sha256):
            raise ContradictionError(f"{label} is already registered with other contents")

    def _add(self, replica: Replica, mentions: Mapping[int, Mention]) -> None:
        session, boundaries = self._session, (self._simulation.cstar, self._simulation.time_boundary)
        if bare := {number: mention for number, mention in mentions.items() if not mention.found}:
            fields = ((*boundaries, *mention.plaquettes) for mention in bare.values())
            ids = insert_numbered(
                session, GaugeField, "cstar time_boundary plaquette_su3 plaquette_u1", fields
            )
            common = replica.id, self._activity(), replica.removed
            rows = ((*common, n, bare[n].trajectory, key) for n, key in zip(bare, ids, strict=True))
            insert_rows(
                session, Configuration, "replica_id activity_id removed number trajectory field_id", rows
            )
        for number, mention in mentions.items():
            if found := mention.found:
                trajectory = found.layout.trajectory if mention.trajectory is None else mention.trajectory
                made = store_configuration(
                    session, replica, number, found.summary, self._activity(), trajectory
                )
                self._note_format(made.id, mention.paths[0], found)

    def _complete(self, old: Mapping[int, Stored], mentions: Mapping[int, Mention]) -> None:
        trajectories, plaquettes, files = {}, {}, {}
        for number, own in old.items():
            mention = mentions[number]
            stated = zip(("plaquette_su3", "plaquette_u1"), mention.plaquettes, strict=True)
            if gained := {key: x for key, x in stated if x is not None and getattr(own, key) is None}:
                plaquettes[Slot("configuration", own.id, "field")] = gained
            if gains_trajectory := mention.trajectory is not None and own.trajectory is None:
                trajectories[Slot("configuration", own.id, "trajectory")] = mention.trajectory
            if mention.found and not own.sha256:
                files[own.id] = mention.paths[0], mention.found
            if gained or gains_trajectory or own.id in files:
                self._count("completed configurations", 1, 1)
        fields = present_values(self._session, plaquettes)
        self._change(trajectories | {slot: fields[slot] | gained for slot, gained in plaquettes.items()})
        for key, (path, found) in files.items():
            self._give_file(self._session.get_one(Configuration, key), found.summary)
            self._note_format(key, path, found)

    def _give_file(self, configuration: Configuration, summary: FieldSummary) -> None:
        """It keeps its signs and spectra."""
        old, label = configuration.field, f"{configuration.replica.name}n{configuration.number}"
        _require_as_logged(self._simulation.lattice, label, plaquettes_of(summary), plaquettes_of(old))
        new = _field_of(self._session, summary, self._simulation)
        contents = contents_of(new)
        if new.id is None:
            contents |= {name: x for name, x in contents_of(old).items() if x is not None}
        else:
            _carry_over(self._session, old.id, new.id, label, self._activity())
        self._change({Slot("configuration", configuration.id, "field"): contents})

    def _note_format(self, configuration_id: int, path: str, found: Findings) -> None:
        if found.layout.format != "openqcd":
            self._session.add(file_row(configuration_id, self._activity(), Path(path), found))

    def _change(self, wanted: Mapping[Slot, Any]) -> None:
        if steps := steps_to(self._session, wanted):
            apply_steps(self._session, self._activity(), steps)


def stored_configurations(
    session: Session, removals: Removals, numbers: Collection[int]
) -> dict[int, Stored]:
    """Of the replica, from the least of these numbers to the greatest. With those that `config remove` took out."""
    own, contents = Configuration, GaugeField
    query = select(own.number, own.id, own.field_id, own.trajectory)
    query = query.add_columns(contents.sha256, contents.plaquette_su3, contents.plaquette_u1).join(contents)
    is_taken_out = among(own.id, [x.configuration_id for x in removals.configurations.values()])
    is_near = own.number.between(min(numbers, default=0), max(numbers, default=0))
    query = query.where(own.replica_id == removals.replica_id, is_near, ~own.removed | is_taken_out)
    return {row[0]: Stored._make(row[1:]) for row in session.execute(query)}


def note_supply(supply: supplies.Supply, replica_id: int, mentions: Mapping[int, Mention]) -> None:
    supply.add(replica_id, supplies.CONFIGURATIONS, mentions)
    for number, mention in mentions.items():
        for path in mention.paths:
            supply.add(replica_id, supplies.files_beside(path), [number])
        if mention.trajectory is not None:
            supply.add(replica_id, supplies.TRAJECTORY_NUMBERS, [number])
        if mention.plaquettes != (None, None):
            supply.add(replica_id, supplies.PLAQUETTES, [number])


def store_configuration(
    session: Session,
    replica: Replica,
    number: int,
    summary: FieldSummary,
    activity_id: int,
    trajectory: int | None = None,
) -> Configuration:
    contents = _field_of(session, summary, session.get_one(Simulation, replica.simulation_id))
    configuration = Configuration(
        replica=replica, number=number, trajectory=trajectory, field=contents, activity_id=activity_id
    )
    configuration.removed = replica.removed
    session.add(configuration)
    session.flush()
    return configuration


def file_row(
    configuration_id: int, activity_id: int, path: Path, found: Findings, source_sha256: str | None = None
) -> ConfigurationFile:
    layout, block = found.layout, found.layout.blocks[0]
    return ConfigurationFile(
        configuration_id=configuration_id,
        activity_id=activity_id,
        path=str(path),
        sha256=found.summary.sha256,
        source_sha256=source_sha256,
        format=layout.format,
        bits=block.precision,
        stored_rows=block.rows,
        has_checksum=bool(block.checksum),
        su3_distance=None if source_sha256 else found.distance,
        lfn=layout.lfn,
        ildg_records=ildg_records(found.measures) or None,
    )


def ildg_records(measures: dict[Section, Measures]) -> dict[str, dict[str, float]]:
    from cstardb_compute.formats.ildg import FIELDS  # Loads numpy.

    return {
        FIELDS[section]: {"crc": x.crc, "plaquette": x.plaquettes.even}
        for section, x in measures.items()
        if x.crc is not None
    }


def plaquettes_of(field: Any) -> Plaquettes:
    return field.plaquette_su3, field.plaquette_u1


def plaquette_tolerance(lattice: Lattice) -> float:
    """Between two files of one field."""
    return max(_ROUNDING_OF_ONE_SITE / math.sqrt(lattice.volume), _SAME_PLAQUETTE)


def plaquette_mismatch(lattice: Lattice, of_file: Plaquettes, of_history: Plaquettes) -> str | None:
    for group, own, logged in zip(("SU(3)", "U(1)"), of_file, of_history, strict=True):
        if own is not None and logged is not None and abs(own - logged) > plaquette_tolerance(lattice):
            return f"the {group} plaquette {own:.9f}, but the history has {logged:.9f} for its trajectory"
    return None


def _require_as_logged(lattice: Lattice, label: str, of_file: Plaquettes, of_history: Plaquettes) -> None:
    """The run's factors and measurements would be paired with another field."""
    if mismatch := plaquette_mismatch(lattice, of_file, of_history):
        raise ContradictionError(
            f"the file of {label} has {mismatch}, so it is of another run or number. Rename it or leave it out; "
            "if the trajectories were stated with --trajectories, check that"
        )


def _field_of(session: Session, summary: FieldSummary, simulation: Simulation) -> GaugeField:
    identity = {
        "sha256": summary.sha256,
        "cstar": simulation.cstar,
        "time_boundary": simulation.time_boundary,
    }
    return session.scalar(select(GaugeField).filter_by(**identity)) or GaugeField(
        **identity,
        size_bytes=summary.size_bytes,
        plaquette_su3=summary.plaquette_su3,
        plaquette_u1=summary.plaquette_u1,
        landmarks=list(summary.landmarks) or None,
    )


def _carry_over(session: Session, old_id: int, new_id: int, label: str, activity_id: int) -> None:
    for model, view in ((Sign, current_sign), (Spectrum, current_spectrum)):
        old, new = (
            {(x.operator_id, x.kappa): x for x in session.execute(select(view).filter_by(field_id=field_id))}
            for field_id in (old_id, new_id)
        )
        copies = [row._asdict() | {"field_id": new_id} for quark, row in old.items() if quark not in new]
        insert_copies(session, model, copies, activity_id)
        for quark, row in old.items():
            if model is Sign and quark in new and {row.sign, new[quark].sign} == {1, -1}:
                raise ContradictionError(
                    f"{label} has the sign {row.sign:+d} at kappa = {row.kappa}, but the contents of its file "
                    f"are known to have {new[quark].sign:+d}; retract the wrong one"
                )
