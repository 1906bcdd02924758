"""`config relocate` and `config forget`: follow files that were moved, copied or deleted."""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.locations import (
    Copy,
    Finding,
    Worth,
    copies_among,
    copies_of,
    damage_of,
    in_sight,
    locate,
    note_damage,
    note_findings,
    note_gone,
    worth_of,
)
from cstardb.ensembles.selection import Selected, Selection, describe
from cstardb.errors import CstardbError
from cstardb.options.common import Progress, with_progress
from cstardb.records.exchange import Relocation
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.text.notation import some
from cstardb.text.value_checks import NAME
from cstardb_compute.errors import FormatError

_MOST_NAMED = 5


def relocate(
    database: Database,
    name: str,
    folder: Path,
    selection: Selection,
    site: str | None,
    unchecked: bool,
    progress: Progress | None,
) -> Relocation:
    site = None if site is None else NAME.check("the name of a site", site)
    folder = _folder(folder, site, unchecked)
    with database.read() as session:
        chosen = [c for c in selection.apply(session, find_ensemble(session, name)) if c.sha256]
        copies = copies_among(session, chosen)
    if not (paths := _places_in(folder, chosen, copies, unchecked)):
        example = (
            f", such as {chosen[0].label}"
            if chosen
            else "; `config add` registers files that were never seen"
        )
        raise CstardbError(f"{folder}: it has no registered file of {name}{example}")
    known = {Path(x.path): x for x in copies if x.site == site and Path(x.path).parent == folder}
    new = {c: path for c, path in paths.items() if path not in known}
    # A folder at a site is a further copy. One here takes the place of those that have gone.
    gone = [] if site else [x for x in copies if x.configuration in paths and not (x.site or x.is_here)]
    findings: dict[int, Finding] = {}
    if not unchecked:
        _require_undamaged(database, name, paths, known, progress)
        findings = {x.id: "right" for path, x in known.items() if paths.get(x.configuration) == path}
        findings |= {x.id: "missing" for x in known.values() if not x.is_here}
    if new or gone or findings:
        with database.write() as session:
            parameters = {"ensemble": name, "folder": str(folder), "site": site, "checked": not unchecked}
            activity_id = record_activity(session, "config relocate", parameters).id
            note_findings(session, findings, activity_id)
            finding: Finding = "unread" if unchecked else "right"
            for c, path in new.items():
                locate(session, c.configuration_id, str(path), activity_id, site, finding)
            note_gone(session, gone, activity_id)
    back = [x.path for x in known.values() if x.fault and findings.get(x.id) == "right"]
    missing = [c.label for c in chosen if c not in paths]
    return Relocation([*map(str, new.values()), *back], [copy.path for copy in gone], missing)


def forget(
    database: Database, name: str, folder: Path, selection: Selection, site: str | None, force: bool
) -> Relocation:
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        chosen, copies = set(selection.apply(session, ensemble)), copies_of(session, ensemble)
    spellings = folder.absolute(), folder.resolve()
    going = [
        copy
        for copy in copies
        if copy.configuration in chosen
        and site in (None, copy.site)
        and any(map(Path(copy.path).is_relative_to, spellings))
    ]
    if not going:
        raise CstardbError(f"{folder}: no such configuration of {name} is registered there")
    # This may read files, so it holds no lock.
    if not force and (last := list(_last_good(copies, going))):
        raise CstardbError(
            f"{folder}: it has the last good copy of configurations {describe(last)}, so nothing was forgotten. "
            "Any other copy is gone, damaged or unconfirmed: `cstardb config relocate` records one, and "
            "`cstardb verify` confirms it where it can be read. To give them up, give --force"
        )
    with database.write() as session:
        now = copies_of(session, find_ensemble(session, name))
        if not force and {x.id for x in copies if not x.fault} - {x.id for x in now if not x.fault}:
            raise CstardbError(f"the copies of {name} have changed meanwhile; give the command again")
        parameters = {"ensemble": name, "folder": str(folder.absolute()), "site": site} | selection.parameters
        note_gone(session, going, record_activity(session, "config forget", parameters).id)
    return Relocation([], [copy.path for copy in going], [])


def _last_good(copies: list[Copy], going: list[Copy]) -> Iterator[Selected]:
    """The configurations that would be left with worse copies than they have."""
    seen, leaving, staying = in_sight(copies), defaultdict(list), defaultdict(list)
    ids, paths = {x.id for x in going}, {x.path for x in going}
    for copy in copies:
        if copy.id in ids:
            leaving[copy.configuration].append(copy)
        # A link to a file that is given up is no copy.
        elif (real := os.path.realpath(copy.path)) == copy.path or real not in paths:
            staying[copy.configuration].append(copy)

    def best(own: list[Copy]) -> Worth:
        return max((worth_of(x, x in seen) for x in own), default=Worth.NONE)

    for c, own in leaving.items():
        if not any(worth_of(x, x in seen) == Worth.GOOD for x in staying[c]) and best(staying[c]) < best(own):
            yield c


def _folder(folder: Path, site: str | None, unchecked: bool) -> Path:
    if not unchecked:
        if not folder.is_dir():
            raise CstardbError(
                f"{folder}: no such folder; for one at another site, give --at and --unchecked"
            )
        return folder.resolve()
    if not (site and folder.is_absolute()):
        raise CstardbError(
            "--unchecked is for a folder that cannot be reached: give its absolute path and its site"
        )
    return folder


def _places_in(
    folder: Path, chosen: list[Selected], copies: list[Copy], unchecked: bool
) -> dict[Selected, Path]:
    """A file keeps its name when its replica is renamed."""
    earlier, paths = {x.configuration: x.path for x in copies}, {}
    for c in chosen:
        places = (folder / Path(name).name for name in (c.path, earlier.get(c), c.label) if name)
        if path := next((path for path in places if unchecked or path.is_file()), None):
            paths[c] = path
    return paths


def _require_undamaged(
    database: Database,
    name: str,
    paths: dict[Selected, Path],
    known: dict[Path, Copy],
    progress: Progress | None,
) -> None:
    faults = {}
    for configuration, path in with_progress(paths.items(), progress):
        try:
            if fault := damage_of(path, configuration.sha256):
                faults[path] = fault
        except FormatError as error:
            raise CstardbError(f"{error}; nothing was changed") from None
    if recorded := [known[path].id for path in faults if path in known]:
        with database.write() as session:
            note_damage(session, name, recorded)
    if faults:
        way = "No path was recorded. Copy these files again, or choose the others with --configs"
        raise CstardbError("\n".join([some(list(faults.values()), _MOST_NAMED, "\n"), way]))
