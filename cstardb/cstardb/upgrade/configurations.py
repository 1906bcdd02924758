"""Marks the configurations that earlier releases added, and that would be refused today."""

from pathlib import Path

from sqlalchemy import func, select
from sqlalchemy.orm import aliased

from cstardb.ensembles.locations import copies_among
from cstardb.ensembles.plausibility import Twin, Twins, in_doubt, told
from cstardb.ensembles.registration import plaquette_mismatch, plaquettes_of
from cstardb.ensembles.selection import (
    Selected,
    by_replica,
    configurations_of,
    describe,
)
from cstardb.ensembles.standing.fates import Fate, Standing
from cstardb.storage.activities import CONFIG_ADD, IMPORT_RUN, IMPORT_TABLE
from cstardb.storage.models import Change, Configuration, GaugeField, Replica, Trajectory
from cstardb.upgrade.old_rows import OldRows
from cstardb_compute.errors import FormatError, WrongBoundaries


def revived_configurations(old: OldRows) -> None:
    """An import or `config add` made removed configurations anew. To name the file was a way to ask for that."""
    if old.ensemble.parent:
        return
    gone, its_replica = aliased(Configuration), aliased(Replica)
    query = select(Configuration, gone).join(Replica, Replica.id == Configuration.replica_id)
    query = query.where(
        Replica.simulation_id == old.ensemble.simulation_id,
        old.made(Configuration),
        ~Configuration.removed,
        its_replica.simulation_id == Replica.simulation_id,
        its_replica.name == Replica.name,
        gone.replica_id == its_replica.id,
        gone.number == Configuration.number,
        gone.removed,
    )
    standing, fates, back = Standing(old.session), dict[int, Fate](), set[int]()
    for new, removed in old.session.execute(query).all():
        if removed.id not in fates:
            fates |= standing.of_configurations(removed.replica_id, only_removed=True)
        checksums = {removed.field.sha256, new.field.sha256} - {None}
        if fates[removed.id].cause and len(checksums) < 2:
            back.add(new.id)
    if chosen := old.configurations(back):
        cause = f"configurations {describe(chosen)} had been removed, and came back when their files were read again"
        _doubt(old, chosen, cause)


def mistyped_numbers(old: OldRows) -> None:
    """A table created any configuration that it named, also in a replica that had files."""
    own = Configuration
    present = configurations_of(old.ensemble).join(GaugeField, GaugeField.id == own.field_id)
    with_files = present.where(GaugeField.sha256.is_not(None))
    firsts = with_files.with_only_columns(own.replica_id, func.min(own.activity_id)).group_by(own.replica_id)
    first_file = dict(old.session.execute(firsts).all())
    created = present.where(
        old.made(own, IMPORT_TABLE), GaugeField.sha256.is_(None), own.trajectory.is_(None)
    )
    rows = old.session.execute(created.add_columns(own.replica_id, own.activity_id))
    if ids := {key for key, replica_id, table in rows if first_file.get(replica_id, table) < table}:
        reason = (
            f"a table has created configurations {describe(old.configurations(ids))[:200]} beside those that have "
            "files. If the numbers were mistyped, take them out with `cstardb config remove`"
        )
        old.doubt("configuration", sorted(ids), reason)


def doubtful_files(old: OldRows) -> None:
    """Each is put in doubt only once."""
    kinds = CONFIG_ADD, IMPORT_RUN
    if old.ensemble.parent or not old.of_kind(*kinds):
        return
    filled = select(Change.configuration_id).where(old.made(Change, *kinds))
    query = configurations_of(old.ensemble).where(
        old.made(Configuration, *kinds) | Configuration.id.in_(filled)
    )
    registered = old.configurations(set(old.session.scalars(query)))
    for check in (_with_other_boundaries, _unlike_their_history, _counted_twice):
        asked = set(old.session.scalars(in_doubt()))
        check(old, [c for c in registered if c.configuration_id not in asked])


def _with_other_boundaries(old: OldRows, chosen: list[Selected]) -> None:
    """One file speaks for its replica, since all of them would take hours."""
    from cstardb_compute.formats.field_files import inspect  # Loads numpy.

    simulation, doubtful, cause = old.ensemble.simulation, list[Selected](), None
    for own in by_replica(c for c in chosen if c.sha256).values():
        here = (x.path for x in reversed(copies_among(old.session, own)) if x.is_here)
        try:
            if path := next(here, None):
                inspect(Path(path), simulation.lattice, simulation.groups)
        except FormatError as error:
            if isinstance(error.__cause__, WrongBoundaries):
                doubtful, cause = doubtful + own, cause or f"{path}: {error.__cause__.finding}"
    way = "Remove them or the ensemble, and add the files to an ensemble with their boundaries"
    reason = f"configurations {describe(doubtful)} were read with wrong boundaries ({cause}). {way}"
    old.doubt("configuration", (c.configuration_id for c in doubtful), reason)


def _unlike_their_history(old: OldRows, chosen: list[Selected]) -> None:
    query = select(Configuration.id, Trajectory.plaquette_su3, Trajectory.plaquette_u1).where(
        Configuration.id.in_(configurations_of(old.ensemble)),
        Trajectory.replica_id == Configuration.replica_id,
        Trajectory.number == Configuration.trajectory,
    )
    history = {key: (su3, u1) for key, su3, u1 in old.session.execute(query)}
    known, lattice = (
        (c for c in chosen if c.sha256 and c.configuration_id in history),
        old.ensemble.simulation.lattice,
    )
    doubtful = [
        c for c in known if plaquette_mismatch(lattice, plaquettes_of(c), history[c.configuration_id])
    ]
    cause = f"the files of configurations {describe(doubtful)} have other plaquettes than the history of their run"
    _doubt(old, doubtful, cause)


def _counted_twice(old: OldRows, chosen: list[Selected]) -> None:
    open_to_doubt, asked = set(chosen), set(old.session.scalars(in_doubt()))
    twins = [
        Twin(x.original, copies)
        for x in Twins(old.session, old.ensemble).all()
        if (copies := [c for c in x.copies if c.configuration_id not in asked])
        and open_to_doubt & {x.original, *copies}
    ]
    if doubtful := old.configurations({c.configuration_id for x in twins for c in x.copies}):
        _doubt(old, doubtful, told(old.ensemble, twins))


def _doubt(old: OldRows, configurations: list[Selected], cause: str) -> None:
    """With the commands that remove them."""
    reason = f"{cause}. Take them out with {old.commands('config remove', configurations)}"
    old.doubt("configuration", (c.configuration_id for c in configurations), reason)
