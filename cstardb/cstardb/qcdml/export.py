"""Gathers what the documents need, and writes all of them or none."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from sqlalchemy.orm import Session

from cstardb.edits.doubts import require_settled
from cstardb.ensembles.definition import definition_of, find_ensemble
from cstardb.ensembles.publication import Answers, file_uri
from cstardb.ensembles.selection import Selected, Selection, all_configurations, describe
from cstardb.errors import CstardbError
from cstardb.exports import ildg_files
from cstardb.exports.configurations import caveats
from cstardb.exports.ildg_files import IldgFile
from cstardb.qcdml.answers import Ask, settle_answers
from cstardb.qcdml.configuration_document import Subject, configuration_document
from cstardb.qcdml.elements import Element, as_document
from cstardb.qcdml.ensemble_document import ensemble_document
from cstardb.qcdml.origins import generations, own_algorithm
from cstardb.qcdml.physics_writer import require_expressible
from cstardb.qcdml.questions import URI, Need
from cstardb.records.exchange import Export
from cstardb.storage.models import Activity, Ensemble
from cstardb.storage.output_files import Output
from cstardb.weights.composition import Weigher

_ENSEMBLE_FILE = "ensemble.xml"
_WITHOUT_FIELDS = "--ensemble-only writes the ensemble's document alone"
_EXPORT_CONFIGS = "`cstardb export configs` with --format ildg"


@dataclass(frozen=True)
class QcdmlExport:
    name: str
    selection: Selection | None
    """None for the ensemble's document alone."""
    folder: Path
    output: Output
    progress: Callable[[int, int], None] | None

    def run(self, given: Mapping[str, object], like: str | None, ask: Ask | None) -> Export:
        """Whatever can be refused quickly is refused before anyone is asked, and before any field is read."""
        database, now = self.output.database, datetime.now(UTC)
        with database.read() as session:
            ensemble = self._ensemble(session)
            may_be_empty = self.selection == Selection()
            chosen = self.selection.apply(session, ensemble, may_be_empty) if self.selection else []
            if chosen and "SF" in ensemble.simulation.time_boundary:
                raise CstardbError(
                    f"it is not known how ILDG stores fields with SF boundaries; {_WITHOUT_FIELDS}"
                )
            needs, known = _needs(session, ensemble, chosen)
            kind = f"qcdml-{session.get_one(Activity, ensemble.activity_id).uuid}"
        otherwise = f"no unchanged document that this command wrote for {self.name}"
        destination = self.output.into(self.folder, kind, otherwise)
        if self.folder.exists() and not self.folder.is_dir():
            raise CstardbError(f"{self.folder} is not a folder")
        for path in (self.folder / _ENSEMBLE_FILE, *map(self._path_of, chosen)):
            if path.exists():
                destination.check(path)
        answers = known | dict(settle_answers(database, self.name, needs, given, like, ask))
        with database.read() as session:
            root, warnings = ensemble_document(session, self._ensemble(session), answers, now)
        documents = {self.folder / _ENSEMBLE_FILE: root}
        documents |= self._of_configurations(chosen, answers, now, warnings) if chosen else {}
        if answers.get("orcid", "").endswith("X"):
            warnings.append("the ORCID is left out, because QCDml's schema refuses those that end in X")
        files = {path: as_document(document) for path, document in documents.items()}
        return Export(destination.write(files), warnings)

    def _ensemble(self, session: Session) -> Ensemble:
        ensemble = find_ensemble(session, self.name)
        if ensemble.parent:
            raise CstardbError(
                f"{self.name} is a target, and QCDml describes what was simulated; export {ensemble.parent.name}, "
                f"and hand on the weights of {self.name} with `cstardb export weights`"
            )
        require_settled(session, ensemble, is_weighted=False)
        require_expressible(definition_of(ensemble))
        return ensemble

    def _path_of(self, configuration: Selected) -> Path:
        return self.folder / f"{quote(configuration.label, safe='*+')}.xml"

    def _of_configurations(
        self, chosen: Sequence[Selected], answers: Answers, now: datetime, warnings: list[str]
    ) -> dict[Path, Element]:
        database = self.output.database
        try:
            found = ildg_files.ildg_files(database, self.name, self.selection or Selection(), self.progress)
        except CstardbError as error:
            raise CstardbError(f"{error}\n{_WITHOUT_FIELDS}") from None
        files = {(file.replica, file.number): file for file in found}
        if any((c.replica, c.number) not in files for c in chosen):
            raise CstardbError(f"the configurations of {self.name} have changed meanwhile; try again")
        uses = Counter(file.lfn for file in found)
        with database.read() as session:
            ensemble = self._ensemble(session)
            unverified = caveats(ensemble.simulation.lattice, ensemble.simulation.groups, "ildg")
            made, weigher = generations(session, ensemble), Weigher(session, ensemble, "weighted", chosen)
        subjects = []
        for c in chosen:
            file, weight = files[c.replica, c.number], weigher.as_far_as_known(c)
            lfn = (uses[file.lfn] == 1 and URI.convert(file.lfn)) or _own_lfn(file, answers)
            is_complete = not (weight.missing_signs or weight.missing_factors)
            trajectory, generation = _trajectory(file, answers), made.get(c.configuration_id)
            subjects.append(Subject(c, file, lfn, trajectory, generation, weight if is_complete else None))
        warnings += [*unverified, *_warnings(subjects, answers)]
        return {
            self._path_of(x.configuration): configuration_document(x, answers, unverified, now)
            for x in subjects
        }


def _needs(
    session: Session, ensemble: Ensemble, chosen: Sequence[Selected]
) -> tuple[set[Need], dict[str, str]]:
    """What must be asked, and the answers that the catalogue has by itself."""
    made = generations(session, ensemble)
    is_all_made = bool(made) and all(
        c.configuration_id in made for c in all_configurations(session, ensemble)
    )
    needs: dict[Need, bool] = {
        "ensemble": True,
        "algorithm": not is_all_made,
        "configurations": bool(chosen),
        "code": any(c.configuration_id not in made for c in chosen),
    }
    known = own_algorithm(ensemble) if is_all_made else {}
    return {need for need, applies in needs.items() if applies}, known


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
