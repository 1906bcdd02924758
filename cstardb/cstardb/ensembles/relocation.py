"""`config relocate` and `config forget`: follow files that were moved, copied or deleted."""

from collections.abc import Callable
from pathlib import Path

from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.file import NAME
from cstardb.ensembles.locations import Copy, copies_of, locate, sha256_of
from cstardb.ensembles.selection import Selected, Selection
from cstardb.errors import CstardbError
from cstardb.records.exchange import Relocation
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import LocationNote
from cstardb_compute.errors import FormatError


def relocate(
    database: Database,
    name: str,
    folder: Path,
    selection: Selection,
    site: str | None,
    unchecked: bool,
    progress: Callable[[int, int], None] | None,
) -> Relocation:
    site = None if site is None else NAME.check("the name of a site", site)
    if unchecked and not (site and folder.is_absolute()):
        raise CstardbError(
            "--unchecked is for a folder that cannot be reached: give its absolute path and its site"
        )
    if not (unchecked or folder.is_dir()):
        raise CstardbError(f"{folder}: no such folder; for one at another site, give --at and --unchecked")
    folder = folder if unchecked else folder.resolve()
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        chosen, copies = (
            [c for c in selection.apply(session, ensemble) if c.sha256],
            copies_of(session, ensemble),
        )
    paths = {c: path for c in chosen if (path := _place_in(folder, c, unchecked))}
    if not paths:
        example = (
            f", such as {chosen[0].label}"
            if chosen
            else "; `config add` registers files that were never seen"
        )
        raise CstardbError(f"{folder}: it has no registered file of {name}{example}")
    known = {(copy.path, copy.site) for copy in copies}
    new = {c: path for c, path in paths.items() if (str(path), site) not in known}
    if not unchecked:
        _check(new, progress)
    # A folder at a site is a further copy. One here takes the place of those that have gone.
    gone = [] if site else [x for x in copies if x.configuration in paths and not (x.site or x.is_here)]
    if new or gone:
        with database.write() as session:
            parameters = {"ensemble": name, "folder": str(folder), "site": site, "checked": not unchecked}
            activity_id = record_activity(session, "config relocate", parameters).id
            for configuration, path in new.items():
                locate(session, configuration.configuration_id, str(path), activity_id, site)
            _note_gone(session, gone, activity_id)
    missing = [c.label for c in chosen if c not in paths]
    return Relocation(list(map(str, new.values())), [copy.path for copy in gone], missing)


def forget(session: Session, name: str, folder: Path, selection: Selection, site: str | None) -> Relocation:
    ensemble = find_ensemble(session, name)
    chosen, spellings = set(selection.apply(session, ensemble)), (folder.absolute(), folder.resolve())
    gone = [
        copy
        for copy in copies_of(session, ensemble)
        if copy.configuration in chosen
        and site in (None, copy.site)
        and any(map(Path(copy.path).is_relative_to, spellings))
    ]
    if not gone:
        raise CstardbError(f"{folder}: no such configuration of {name} is registered there")
    parameters = {"ensemble": name, "folder": str(folder.absolute()), "site": site} | selection.parameters
    _note_gone(session, gone, record_activity(session, "config forget", parameters).id)
    return Relocation([], [copy.path for copy in gone], [])


def _place_in(folder: Path, configuration: Selected, unchecked: bool) -> Path | None:
    """A file keeps its name when its replica is renamed."""
    paths = [folder / Path(name).name for name in (configuration.path, configuration.label) if name]
    return next((path for path in paths if unchecked or path.is_file()), None)


def _check(paths: dict[Selected, Path], progress: Callable[[int, int], None] | None) -> None:
    for done, (configuration, path) in enumerate(paths.items(), 1):
        try:
            found = sha256_of(path)
        except FormatError as error:
            raise CstardbError(f"{error}; nothing was changed") from None
        if found != configuration.sha256:
            raise CstardbError(
                f"{path}: its SHA-256 checksum is {found}, but {configuration.sha256} was registered; "
                "nothing was changed"
            )
        if progress:
            progress(done, len(paths))


def _note_gone(session: Session, copies: list[Copy], activity_id: int) -> None:
    session.add_all(
        LocationNote(location_id=x.id, is_there=False, site=x.site, activity_id=activity_id) for x in copies
    )
