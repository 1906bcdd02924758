"""Gathers what the documents need, and writes all of them or none."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from sqlalchemy.orm import Session

from cstardb.edits.doubts import require_settled
from cstardb.ensembles.definition import definition_of, find_ensemble
from cstardb.ensembles.publication import Answers, file_uri
from cstardb.ensembles.selection import Selected, Selection, all_configurations, describe
from cstardb.errors import CstardbError
from cstardb.exports.configurations import caveats
from cstardb.options.declaration import Options
from cstardb.options.qcdml import URI, AboutAlgorithm, AboutCode, AboutEnsemble, AboutMachine, QcdmlExport
from cstardb.qcdml import ildg_files
from cstardb.qcdml.answers import settle_answers
from cstardb.qcdml.configuration_document import Subject, configuration_document, generations
from cstardb.qcdml.elements import as_document
from cstardb.qcdml.ensemble_document import ensemble_document
from cstardb.qcdml.ildg_files import IldgFile
from cstardb.qcdml.physics_writer import require_expressible
from cstardb.records.exchange import Export
from cstardb.storage.database import Database
from cstardb.storage.models import Activity, Ensemble
from cstardb.storage.output_files import Output
from cstardb.weights.composition import Weigher

_ENSEMBLE_FILE = "ensemble.xml"
_WITHOUT_FIELDS = "--ensemble-only writes the ensemble's document alone"
_EXPORT_CONFIGS = "`cstardb export configs` with --format ildg"


def export_qcdml(output: Output, options: QcdmlExport) -> Export:
    """Whatever can be refused quickly is refused before anyone is asked, and before any field is read."""
    database, name, folder, now = output.database, options.name, Path(options.folder), datetime.now(UTC)
    selection = Selection.of(options.configs, options.replicas)
    with database.read() as session:
        ensemble = _publishable(session, name)
        may_be_empty = selection == Selection()
        chosen = [] if options.ensemble_only else selection.apply(session, ensemble, may_be_empty)
        if chosen and "SF" in ensemble.simulation.time_boundary:
            raise CstardbError(
                f"it is not known how ILDG stores fields with SF boundaries; {_WITHOUT_FIELDS}"
            )
        needs, known = _needs(session, ensemble, chosen)
        kind = f"qcdml-{session.get_one(Activity, ensemble.activity_id).uuid}"
    destination = output.into(folder, kind, f"no unchanged document that this command wrote for {name}")
    if folder.exists() and not folder.is_dir():
        raise CstardbError(f"{folder} is not a folder")
    paths = [folder / _ENSEMBLE_FILE, *(folder / f"{quote(c.label, safe='*+')}.xml" for c in chosen)]
    for path in paths:
        if path.exists():
            destination.check(path)
    answers = {**known, **settle_answers(database, options, needs)}
    with database.read() as session:
        root, warnings = ensemble_document(session, _publishable(session, name), answers, now)
    documents = [root]
    if chosen:
        subjects, unverified = _subjects(database, options, chosen, answers)
        documents += [configuration_document(x, answers, unverified, now) for x in subjects]
        warnings += [*unverified, *_warnings(subjects, answers)]
    if answers.get("orcid", "").endswith("X"):
        warnings.append("the ORCID is left out, because QCDml's schema refuses those that end in X")
    return Export(destination.write(dict(zip(paths, map(as_document, documents), strict=True))), warnings)


def _publishable(session: Session, name: str) -> Ensemble:
    ensemble = find_ensemble(session, name)
    if ensemble.parent:
        raise CstardbError(
            f"{name} is a target, and QCDml describes what was simulated; export {ensemble.parent.name}, "
            f"and hand on the weights of {name} with `cstardb export weights`"
        )
    require_settled(session, ensemble, is_weighted=False)
    require_expressible(definition_of(ensemble))
    return ensemble


def _needs(
    session: Session, ensemble: Ensemble, chosen: Sequence[Selected]
) -> tuple[list[type[Options]], Answers]:
    """What must be asked, and the answers that the catalogue has by itself."""
    made = generations(session, ensemble)
    is_all_made = bool(made) and all(
        c.configuration_id in made for c in all_configurations(session, ensemble)
    )
    needs = {
        AboutEnsemble: True,
        AboutAlgorithm: not is_all_made,
        AboutMachine: bool(chosen),
        AboutCode: any(c.configuration_id not in made for c in chosen),
    }
    own = {
        "algorithm": "RHMC" if ensemble.flavours else "HMC",
        "algorithm_reference": 'The manual of cstardb, page "The RHMC"',
        "exact": "yes",
    }
    return [group for group, applies in needs.items() if applies], own if is_all_made else {}


def _subjects(
    database: Database, options: QcdmlExport, chosen: Sequence[Selected], answers: Answers
) -> tuple[list[Subject], list[str]]:
    """And what is not verified about the layout of their files."""
    selection = Selection.of(options.configs, options.replicas)
    try:
        found = ildg_files.ildg_files(database, options.name, selection, options.progress)
    except CstardbError as error:
        raise CstardbError(f"{error}\n{_WITHOUT_FIELDS}") from None
    files = {(file.replica, file.number): file for file in found}
    if any((c.replica, c.number) not in files for c in chosen):
        raise CstardbError(f"the configurations of {options.name} have changed meanwhile; try again")
    uses = Counter(file.lfn for file in found)
    with database.read() as session:
        ensemble = _publishable(session, options.name)
        unverified = caveats(ensemble.simulation.lattice, ensemble.simulation.groups, "ildg")
        made, weigher = generations(session, ensemble), Weigher(session, ensemble, "weighted", chosen)
    subjects = []
    for c in chosen:
        file, weight = files[c.replica, c.number], weigher.as_far_as_known(c)
        lfn = (uses[file.lfn] == 1 and URI.convert(file.lfn)) or _own_lfn(file, answers)
        is_complete = not (weight.missing_signs or weight.missing_factors)
        trajectory, generation = _trajectory(file, answers), made.get(c.configuration_id)
        subjects.append(Subject(c, file, lfn, trajectory, generation, weight if is_complete else None))
    return subjects, unverified


def _own_lfn(file: IldgFile, answers: Answers) -> str:
    """Other programs give the files of all replicas the same names."""
    is_clear = file.replica in file.file_name or not file.exists
    return file_uri(answers, file.file_name if is_clear else f"{file.replica}.{file.file_name}")


def _trajectory(file: IldgFile, answers: Answers) -> int | None:
    if file.trajectory is not None or "trajectories" not in answers:
        return file.trajectory
    first, step = map(int, answers["trajectories"].split(":"))
    trajectory = first + (file.number - 1) * step
    return trajectory if trajectory >= 0 else None


def _warnings(subjects: Sequence[Subject], answers: Answers) -> Iterator[str]:
    conditions: dict[str, Callable[[Subject], object]] = {
        f"have no ILDG file yet, so their documents describe the files that {_EXPORT_CONFIGS} writes": (
            lambda x: not x.file.exists
        ),
        "have files that hold a logical name outside this ensemble's, which their documents keep as dataLFN": (
            lambda x: x.file.exists and x.lfn == x.file.lfn and not x.lfn.startswith(file_uri(answers, ""))
        ),
        f"have files that lack their dataLFN, which ILDG requires; {_EXPORT_CONFIGS} writes files with one": (
            lambda x: x.file.exists and x.lfn != x.file.lfn
        ),
        "have no known trajectory, so `update` is empty; --trajectories FIRST:STEP gives them": (
            lambda x: x.trajectory is None
        ),
        "have incomplete weights, so their documents state none": lambda x: x.weight is None,
    }
    for text, applies in conditions.items():
        if affected := [x.configuration for x in subjects if applies(x)]:
            yield f"configurations {describe(affected)} {text}"
