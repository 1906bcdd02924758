"""Marks the configurations that earlier releases registered, and that would be refused today."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.doubts import raise_doubt
from cstardb.ensembles.locations import copies_among
from cstardb.ensembles.plausibility import Twin, Twins, in_doubt, told
from cstardb.ensembles.registration import plaquette_mismatch, plaquettes_of
from cstardb.ensembles.selection import (
    Selected,
    all_configurations,
    by_replica,
    configurations_of,
    describe,
    format_numbers,
)
from cstardb.storage import models
from cstardb.storage.activities import CONFIG_ADD, IMPORT_RUN
from cstardb.storage.bulk_rows import among
from cstardb_compute.errors import FormatError, WrongBoundaries


def doubtful_files(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    registering = [x.id for x in activities if x.kind in (CONFIG_ADD, IMPORT_RUN)]
    if ensemble.parent or not registering:
        return
    is_new = among(models.Configuration.activity_id, registering)
    filled = select(models.Change.configuration_id).where(among(models.Change.activity_id, registering))
    ids = set(
        session.scalars(configurations_of(ensemble).where(is_new | models.Configuration.id.in_(filled)))
    )
    own = [c for c in all_configurations(session, ensemble) if c.configuration_id in ids]
    for find in (_with_other_boundaries, _unlike_their_history, _counted_twice):
        asked = set(session.scalars(in_doubt()))
        if found := find(session, ensemble, [c for c in own if c.configuration_id not in asked]):
            doubtful, reason = found
            yield raise_doubt(
                session, ensemble, "configuration", [c.configuration_id for c in doubtful], reason
            )


def _with_other_boundaries(
    session: Session, ensemble: models.Ensemble, chosen: list[Selected]
) -> tuple[list[Selected], str] | None:
    """One file speaks for its replica, since all of them would take hours."""
    from cstardb_compute.formats.field_files import inspect  # Loads numpy.

    doubtful, cause = list[Selected](), None
    for own in by_replica(c for c in chosen if c.sha256).values():
        here = (x.path for x in reversed(copies_among(session, own)) if x.is_here)
        try:
            if path := next(here, None):
                inspect(Path(path), ensemble.simulation.lattice, ensemble.simulation.groups)
        except FormatError as error:
            if isinstance(error.__cause__, WrongBoundaries):
                doubtful, cause = doubtful + own, cause or f"{path}: {error.__cause__.finding}"
    way = "Remove them or the ensemble, and add the files to an ensemble with their boundaries"
    reason = f"configurations {describe(doubtful)} were read with wrong boundaries ({cause}). {way}"
    return (doubtful, reason) if doubtful else None


def _unlike_their_history(
    session: Session, ensemble: models.Ensemble, chosen: list[Selected]
) -> tuple[list[Selected], str] | None:
    own, step, lattice = models.Configuration, models.Trajectory, ensemble.simulation.lattice
    query = select(own.id, step.plaquette_su3, step.plaquette_u1).where(
        own.id.in_(configurations_of(ensemble)),
        step.replica_id == own.replica_id,
        step.number == own.trajectory,
    )
    history = {key: (su3, u1) for key, su3, u1 in session.execute(query)}
    doubtful = [
        c
        for c in chosen
        if c.sha256
        and plaquette_mismatch(lattice, plaquettes_of(c), history.get(c.configuration_id, (None, None)))
    ]
    reason = f"the files of configurations {describe(doubtful)} have other plaquettes than the history of their run"
    return (doubtful, f"{reason}. {how_to_remove(ensemble, doubtful)}") if doubtful else None


def _counted_twice(
    session: Session, ensemble: models.Ensemble, chosen: list[Selected]
) -> tuple[list[Selected], str] | None:
    open_to_doubt, asked = set(chosen), set(session.scalars(in_doubt()))
    twins = [
        Twin(x.original, copies)
        for x in Twins(session, ensemble).all()
        if (copies := [c for c in x.copies if c.configuration_id not in asked])
        and open_to_doubt & {x.original, *copies}
    ]
    ids = {c.configuration_id for x in twins for c in x.copies}
    doubtful = [c for c in all_configurations(session, ensemble) if c.configuration_id in ids] if ids else []
    return (doubtful, f"{told(ensemble, twins)}. {how_to_remove(ensemble, doubtful)}") if twins else None


def how_to_remove(ensemble: models.Ensemble, configurations: Sequence[Selected]) -> str:
    commands = (
        shlex.join([ensemble.name, "--replica", name, "--configs", format_numbers(c.number for c in own)])
        for name, own in by_replica(configurations).items()
    )
    return "Take them out with " + " and ".join(
        f"`cstardb config remove {x} --reason TEXT`" for x in commands
    )
