"""`export configs`: converts configurations to another format. A file counts once it has been read back."""

from __future__ import annotations

import os
import uuid
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Row, select

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.locations import copies_among, in_sight, sha256_of
from cstardb.ensembles.publication import Answers, file_uri, has_identifier, stored_answers
from cstardb.ensembles.registration import file_row
from cstardb.ensembles.selection import Selected, Selection, configurations_of, describe
from cstardb.errors import CstardbError
from cstardb.options.common import Progress, with_progress
from cstardb.records.exchange import Export
from cstardb.storage.activities import EXPORT_CONFIGS, record_activity
from cstardb.storage.database import Database
from cstardb.storage.models import Activity, ConfigurationFile
from cstardb.storage.output_files import Output, writing
from cstardb_compute.errors import FormatError
from cstardb_compute.formats.atomic import draft_of, scratch_file
from cstardb_compute.formats.conversion import Conversion
from cstardb_compute.formats.links import UNITARITY_TOLERANCE
from cstardb_compute.schema.physics import Groups, Lattice

ENDINGS = {"openqcd": "", "ildg": ".lime", "nersc": ".nersc"}

_OPEN_IN_NERSC = (
    "NERSC has no agreed way to state open boundaries. The files say BOUNDARY_4 = OPEN, "
    "and the time links of the last slice are zero"
)
_CSTAR_IN_ILDG = (
    "an ILDG file cannot state C* boundaries, and a program that knows none will compute wrong results. "
    "The files hold the true links of the physical lattice. That ILDG wants this layout is unverified"
)
_U1_IN_ILDG = (
    "the U(1) angles are in a record u1phase, one for each link. "
    "That ILDG wants this layout, range and sign is unverified"
)
_OPEN_IN_ILDG = (
    "an ILDG file cannot state open boundaries. "
    "The time links of the last slice are zero; that ILDG wants this value is unverified"
)


def file_name(configuration: Selected, format: str) -> str:
    """`config add` reads the replica and the number from it."""
    if "/" in configuration.replica or configuration.replica.startswith("."):
        raise CstardbError(
            f"the replica {configuration.replica!r} cannot name a file; `cstardb replica rename` changes it"
        )
    return configuration.label + ENDINGS[format]


def caveats(lattice: Lattice, groups: Groups, format: str) -> list[str]:
    """What the files cannot say, and what could not be verified. A format that would mislead is refused."""
    if format == "openqcd":
        return []
    if "SF" in lattice.time_boundary:
        raise CstardbError(f"it is not known how {format.upper()} stores SF boundaries; use --format openqcd")
    is_open = lattice.time_boundary == "open"
    if format == "nersc":
        if lacking := [
            name for name, x in (("C* boundaries", lattice.cstar), ("a U(1) field", groups.u1)) if x
        ]:
            raise CstardbError(f"NERSC cannot state {' or '.join(lacking)}; use --format openqcd or ildg")
        return [_OPEN_IN_NERSC] if is_open else []
    notes = {_CSTAR_IN_ILDG: lattice.cstar, _U1_IN_ILDG: groups.u1, _OPEN_IN_ILDG: is_open}
    return [note for note, applies in notes.items() if applies]


@dataclass(frozen=True)
class Plan:
    name: str
    format: str
    lattice: Lattice
    groups: Groups
    chosen: list[Selected]
    sources: dict[Selected, Path]
    """The newest copy that is here, and has no known fault."""
    files: dict[Selected, list[Row[Any]]]
    """The rows of `configuration_file` that have their present contents in this format, the newest last."""
    answers: Answers
    warnings: list[str]

    @classmethod
    def of(cls, database: Database, name: str, selection: Selection, format: str) -> Plan:
        if format not in ENDINGS:
            raise CstardbError(f"the format must be one of {', '.join(ENDINGS)}, not {format!r}")
        with database.read() as session:
            ensemble = find_ensemble(session, name)
            lattice, groups = ensemble.simulation.lattice, ensemble.simulation.groups
            warnings, chosen = caveats(lattice, groups, format), selection.apply(session, ensemble)
            by_id, files = {c.configuration_id: c for c in chosen}, defaultdict(list)
            query = select(ConfigurationFile.__table__).filter_by(format=format).join(Activity)
            query = query.where(ConfigurationFile.configuration_id.in_(configurations_of(ensemble)))
            for row in session.execute(query.order_by(Activity.created_at)):
                if (c := by_id.get(row.configuration_id)) and c.sha256 == (row.source_sha256 or row.sha256):
                    files[c].append(row)
            copies = copies_among(session, chosen)
            answers = stored_answers(session, ensemble)
        faulty = {x.path for x in in_sight(copies) if x.fault}
        sources = {
            x.configuration: Path(x.path)
            for x in copies
            if x.is_here and not x.fault and x.path not in faulty
        }
        return cls(name, format, lattice, groups, chosen, sources, dict(files), answers, warnings)

    def lfn(self, configuration: Selected) -> str:
        """Some programs stop at a file without one."""
        name = file_name(configuration, self.format)
        return file_uri(self.answers, name) if has_identifier(self.answers) else name

    def conversions(self, wanted: Sequence[Selected]) -> dict[Selected, Conversion]:
        if absent := [c for c in wanted if c not in self.sources]:
            raise CstardbError(
                f"no file of {self.name} is here for configurations {describe(absent)}, or only a damaged one; "
                "choose others with --configs, or see `cstardb config relocate`"
            )
        field = self.lattice, self.groups, self.format
        return {
            c: Conversion(self.sources[c], str(c.sha256), *field, c.replica, c.number, self.lfn(c))
            for c in wanted
        }


def export_configurations(
    name: str,
    selection: Selection,
    format: str,
    folder: Path,
    output: Output,
    progress: Progress | None,
) -> Export:
    """Each file is recorded as it is done, so the same command goes on after an interruption."""
    plan, folder = Plan.of(output.database, name, selection, format), Path(os.path.realpath(folder))
    paths = {c: folder / file_name(c, format) for c in plan.chosen}
    if not str(folder).isprintable():
        raise CstardbError(f"{str(folder)!r}: the path is not printable text")
    todo = plan.conversions([c for c in plan.chosen if not _is_done(plan, c, paths[c], output)])
    replaced = [c for c in todo if _has_another_lfn(plan, c, paths[c])]
    parameters = {"ensemble": name, "format": format, "folder": str(folder)} | selection.parameters
    activity_id, faults = None, []
    for c, conversion in with_progress(todo.items(), progress):
        draft = draft_of(paths[c]).with_suffix(f".{uuid.uuid4().hex[:8]}.draft")
        try:
            with writing(paths[c]), scratch_file(draft):
                folder.mkdir(parents=True, exist_ok=True)
                found = conversion.run(draft)
                with output.database.write() as session:
                    activity_id = activity_id or record_activity(session, EXPORT_CONFIGS, parameters).id
                    session.add(file_row(c.configuration_id, activity_id, paths[c], found, c.sha256))
                    session.flush()
                    draft.replace(paths[c])
        except FormatError as error:
            faults.append(str(error))
    if faults:
        raise CstardbError(
            "\n".join([*faults, f"The other {len(paths) - len(faults)} files are in {folder}."])
        )
    warnings = list(plan.warnings)
    if projected := _with_rounded_links(plan, output.database):
        warnings.append(
            f"configurations {describe(projected)} have rounded links. "
            "They are written in 64 bits, projected onto SU(3)"
        )
    if replaced:
        warnings.append(
            f"the files of configurations {describe(replaced)} had another logical name, and were replaced; "
            "`cstardb export qcdml` brings their documents up to date"
        )
    if len(todo) < len(paths):
        warnings.append(f"{len(paths) - len(todo)} files were already there, and are unchanged")
    return Export(list(map(str, paths.values())), warnings)


def _is_done(plan: Plan, configuration: Selected, path: Path, output: Output) -> bool:
    """Otherwise the file may be written."""
    earlier = [row for row in plan.files.get(configuration, ()) if row.source_sha256]
    with suppress(FormatError):
        found = sha256_of(path) if earlier and path.is_file() else None
        if own := next((row for row in earlier if row.sha256 == found), None):
            if plan.format != "ildg" or own.lfn == plan.lfn(configuration):
                return True
            if not output.is_registered(path):
                return False
    output.require_free(path, "not an export of this configuration")
    return False


def _has_another_lfn(plan: Plan, configuration: Selected, path: Path) -> bool:
    names = [row.lfn for row in plan.files.get(configuration, ()) if row.path == str(path) and row.lfn]
    return bool(names) and names[-1] != plan.lfn(configuration) and path.exists()


def _with_rounded_links(plan: Plan, database: Database) -> list[Selected]:
    query = select(ConfigurationFile.sha256).where(ConfigurationFile.su3_distance > UNITARITY_TOLERANCE)
    with database.read() as session:
        rounded = set(session.scalars(query))
    return [c for c in plan.chosen if c.sha256 in rounded]
