"""Reads the inputs and logs of earlier imports again, as far as they can be found and hold what was read then."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Set
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import replica_named
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.runs import OUTPUT_NAME, Run, RunFiles, read_input
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_RUN

_DESCRIBING = (".in", ".log", ".par")


class ImportedRun(NamedTuple):
    activity: models.Activity
    replica: models.Replica
    run: Run
    """With the names of its data files, which are not read."""
    recorded: set[str]
    """The kinds of output that the import has read, such as `ms1.log`."""


def is_of_first_release(activity: models.Activity) -> bool:
    """Imports passed over smearing and the like until they had the option --harmless."""
    return activity.kind == IMPORT_RUN and "harmless" not in activity.parameters


def imported_runs(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[ImportedRun]:
    file, imports = models.InputFile, [x for x in activities if x.kind == IMPORT_RUN]
    read: dict[int, dict[Path, str]] = {activity.id: {} for activity in imports}
    query = select(file.activity_id, file.path, file.sha256).where(file.activity_id.in_(read))
    for key, name, sha256 in session.execute(query):
        if OUTPUT_NAME.fullmatch((path := Path(name)).name) or path.suffix == ".in":
            read[key][path] = sha256
    # A live run is imported many times, and its files are read once.
    held = cache(partial(still_held, checksums={x for own in read.values() for x in own.values()}))
    runs: dict[tuple[object, ...], Run] = {}
    places = _places(session, ensemble) if imports else []
    for activity in imports:
        old = Path(activity.parameters["folder"])
        trees = (_moved(read[activity.id], old, new) for new in (old, *places, *_tails(old)))
        intact = ({x: x.suffix in _DESCRIBING and sha256 in held(x) for x, sha256 in tree} for tree in trees)
        for files, recorded in _sorted_by_run(max(intact, key=lambda x: sum(x.values()))):
            if replica := replica_named(session, ensemble.simulation_id, files.name):
                if (same := (files.name, *files.paths)) not in runs:
                    runs[same] = _run(files, ensemble.simulation)
                yield ImportedRun(activity, replica, runs[same], recorded)


def _places(session: Session, ensemble: models.Ensemble) -> list[Path]:
    """A tree may have moved with its configurations."""
    query = select(models.Location.path).join(models.Configuration).join(models.Replica)
    folders = {Path(x).parent for x in session.scalars(query.filter_by(simulation_id=ensemble.simulation_id))}
    return sorted({x for folder in folders for x in (folder, *folder.parents)})


def _tails(folder: Path) -> list[Path]:
    """Or it may have moved with the folder in which people work."""
    return [Path(*folder.parts[n + 1 :]).absolute() for n in range(len(folder.parts))]


def _moved(checksums: dict[Path, str], old: Path, new: Path) -> list[tuple[Path, str]]:
    return sorted(
        (new / x.relative_to(old) if x.is_relative_to(old) else x, sha256) for x, sha256 in checksums.items()
    )


def still_held(path: Path, checksums: Set[str]) -> set[str]:
    """Those that the file has now. A log or a table may have grown since, so those of its first lines count too."""
    found, digest = set[str](), hashlib.sha256()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as lines:
                for line in lines:
                    digest.update(line)
                    if path.suffix not in (".in", ".par") and digest.hexdigest() in checksums:
                        found.add(digest.hexdigest())
            found.add(digest.hexdigest())
    return found


def _sorted_by_run(is_intact: dict[Path, bool]) -> Iterator[tuple[RunFiles, set[str]]]:
    runs, recorded = dict[str, RunFiles](), defaultdict[str, set[str]](set)
    for path, is_there in is_intact.items():
        if match := OUTPUT_NAME.fullmatch(path.name):
            name, kind = match["run"], match["kind"].replace("rwms", "ms1")
            files = runs.setdefault(name, RunFiles(name))
            recorded[name].add(kind)
            if is_there or kind.endswith(".dat"):
                files.outputs[kind].append(path)
        elif is_there and (named := read_input(path, Journal())):
            runs.setdefault(named[0], RunFiles(named[0])).inputs.append(named[1])
    return ((files, recorded[name]) for name, files in runs.items())


def _run(files: RunFiles, simulation: models.Simulation) -> Run:
    """Files that today's reader refuses tell nothing."""
    try:
        run = Run(files, Journal(), simulation.further.harmless)
        run.assumed_size = simulation.lattice.size
        _ = run.physics
    except CstardbError:
        return Run(RunFiles(files.name), Journal())
    return run
