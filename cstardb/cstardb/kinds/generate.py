"""`run generate`: which stretches the replicas still lack, and how one is stored."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, get_args

import msgspec
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble, find_replica, replica_named
from cstardb.ensembles.registration import store_configuration
from cstardb.ensembles.selection import MAX_NUMBER, current_cuts
from cstardb.errors import CstardbError
from cstardb.jobs import launch, tracking
from cstardb.jobs.attempt import Launch, for_submission
from cstardb.jobs.kind import (
    Delivery,
    Keep,
    Kind,
    Kinds,
    PlannedTask,
    RejectedResult,
    Subject,
    Work,
    require_as_planned,
    series_of,
)
from cstardb.kinds.chains import (
    WITHOUT_FILE,
    Progress,
    checksum_of_start,
    choose_replicas,
    progress_of,
    registered_copies,
    require_same_chain,
    settle_chain,
    theory_of,
)
from cstardb.kinds.spectrum import store_ranges
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.database import Database
from cstardb.storage.models import Configuration, Ensemble, Replica
from cstardb.text.value_checks import COUNT, FROM_ZERO, POSITIVE, TEXT, WHOLE, Rule
from cstardb.weights.rationals import coarse_rationals
from cstardb_compute.schema.generate import Chain, Checkpoint, GenerateOutput, GenerateRequest, Integrator
from cstardb_compute.schema.job import FieldSource

# Thermalisation has a checkpoint as often as the chain later saves, but within these bounds.
_SHORTEST_STRETCH, _MOST_STRETCHES = 5, 1000


@dataclass(frozen=True)
class Generation:
    chain: Chain
    folders: Mapping[str, str]
    """For the files of each replica."""
    count: int
    max_iterations: int

    @property
    def parameters(self) -> dict[str, Any]:
        own = {"count": self.count, "max_iterations": self.max_iterations, "folders": dict(self.folders)}
        return own | msgspec.structs.asdict(self.chain)

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> Self:
        chain = Chain(**{name: parameters[name] for name in Chain.__struct_fields__})
        return cls(chain, parameters["folders"], parameters["count"], parameters["max_iterations"])

    def plan(self, session: Session, ensemble: Ensemble) -> list[PlannedTask]:
        theory, tasks = theory_of(ensemble), []
        for replica, folder in self.folders.items():
            checkpoint = self._last_checkpoint(session, ensemble, replica)
            for position, (end, number) in enumerate(
                x for x in self._stretches() if x[0] > checkpoint.trajectory
            ):
                label = f"{replica}n{number}" if number else f"{replica}.thermalising.{end}"
                start = None if position else self._with_current_paths(session, checkpoint)
                request = GenerateRequest(
                    replica,
                    theory,
                    self.chain,
                    self.max_iterations,
                    start,
                    end,
                    number,
                    str(Path(folder, label)),
                )
                tasks.append(PlannedTask(label, None, request))
        return tasks

    def _stretches(self) -> Iterator[tuple[int, int | None]]:
        """The last trajectory of each, and the number of the configuration there."""
        thermalise, every = self.chain.thermalise, self.chain.every
        length = max(every, _SHORTEST_STRETCH, thermalise // _MOST_STRETCHES)
        yield from ((end, None) for end in range(length, thermalise + 1, length))
        yield from ((thermalise + number * every, number) for number in range(1, self.count + 1))

    def _last_checkpoint(self, session: Session, ensemble: Ensemble, replica: str) -> Checkpoint:
        if (progress := progress_of(session, ensemble, replica)) is None:
            if (found := replica_named(session, ensemble.simulation_id, replica)) and found.name != replica:
                raise CstardbError(
                    f"the replica {replica} is now called {found.name}; choose that or another name"
                )
            if found:
                raise _not_ours(replica, "was not made by `run generate`")
            return Checkpoint(0, None, None)
        require_same_chain(replica, progress.chain, self.chain)
        made = max(progress.checkpoint.trajectory - self.chain.thermalise, 0) // self.chain.every
        last = (
            select(func.max(Configuration.number))
            .join(Replica)
            .where(~Replica.removed, ~Configuration.removed)
        )
        if (session.scalar(last.filter_by(simulation_id=ensemble.simulation_id, name=replica)) or 0) > made:
            raise _not_ours(replica, f"has configurations after number {made} that were added by hand")
        return progress.checkpoint

    def _with_current_paths(self, session: Session, checkpoint: Checkpoint) -> Checkpoint:
        """A configuration may have moved since it was made."""
        if checkpoint.field is None:
            sha256 = None if self.chain.start in WITHOUT_FILE else self.chain.start
        else:
            sha256 = checkpoint.field.sha256 if checkpoint.trajectory > self.chain.thermalise else None
        return (
            msgspec.structs.replace(checkpoint, field=registered_copies(session, sha256))
            if sha256
            else checkpoint
        )


def files_read(tasks: Sequence[PlannedTask]) -> dict[str, str]:
    """The checksum of each field that the tasks start from."""
    starts = (task.request.start for task in tasks if isinstance(task.request, GenerateRequest))
    return {start.field.paths[0]: start.field.sha256 for start in starts if start and start.field}


def _not_ours(replica: str, reason: str) -> CstardbError:
    return CstardbError(
        f"replica {replica} {reason}, so it cannot be continued; begin another from one of its fields with "
        f"--replica NAME --start {replica}nNUMBER"
    )


_FOLDER_NAME = "cstardb-configs"
_MOST_CONFIGURATIONS = 100_000

_SETTINGS: dict[str, Rule[Any]] = {
    "seed": WHOLE,
    "start": TEXT,
    "thermalise": FROM_ZERO,
    "every": COUNT,
    "length": POSITIVE.where("a positive number up to 100", lambda x: x <= 100),
    "integrator": TEXT.where("omf2 or omf4", lambda name: name in get_args(Integrator)),
    "steps": COUNT,
}


def generate(
    database: Database,
    kinds: Kinds,
    name: str,
    *,
    count: int,
    replicas: int | str | Iterable[str] | None,
    start_ensemble: str | None,
    out: str | os.PathLike[str] | None,
    max_iterations: int,
    **options: Any,
) -> JobInfo | None:
    """`options` are the settings of a chain, None where not given, and the arguments of `Launch`."""
    given = {
        key: rule.check(key, x) for key, rule in _SETTINGS.items() if (x := options.pop(key)) is not None
    }
    count, max_iterations = COUNT.check("count", count), COUNT.check("the iteration limit", max_iterations)
    how = Launch(**options, seed=given.get("seed", 0))
    work_root = how.work_root(database, for_submission(how.on, how.site).site)
    if not how.dry_run:
        tracking.sync_active(database, kinds)
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        theory_of(ensemble)
        names = choose_replicas(session, ensemble, replicas)
        chain = settle_chain(
            session, ensemble, names, given | _start(session, ensemble, given, start_ensemble)
        )
        if count * len(names) > _MOST_CONFIGURATIONS or chain.thermalise + count * chain.every > MAX_NUMBER:
            raise CstardbError(
                f"that is too much: {_MOST_CONFIGURATIONS} configurations or 2³¹ trajectories at most"
            )
        if how.on == "folder":
            folders = dict.fromkeys(names, os.fspath(out or _FOLDER_NAME))
        else:
            folders = {replica: str(_folder(session, ensemble, replica, out, work_root)) for replica in names}
        generation = Generation(chain, folders, count, max_iterations)
        inputs = files_read(generation.plan(session, ensemble))
    how.seed = chain.seed
    work = Work(
        "generate",
        generation.parameters,
        generation.plan,
        inputs,
        lambda _, ensemble: coarse_rationals(ensemble),
    )
    return launch.run(database, kinds, name, work, how)


def _start(
    session: Session, ensemble: models.Ensemble, given: Mapping[str, Any], owner: str | None
) -> dict[str, str]:
    """A configuration is known by its checksum, whatever it is called."""
    if given.get("start", "unit") in WITHOUT_FILE:
        if owner is not None:
            raise CstardbError("--start-ensemble needs one of its configurations as --start, such as r1n20")
        return {}
    source = ensemble if owner is None else find_ensemble(session, owner)
    return {"start": checksum_of_start(session, ensemble, source, given["start"])}


def _folder(
    session: Session,
    ensemble: models.Ensemble,
    replica: str,
    out: str | os.PathLike[str] | None,
    work_root: Path,
) -> Path:
    if out is not None:
        if Path(out).exists() and not Path(out).is_dir():
            raise CstardbError(f"{out} is not a folder")
        return Path(out).resolve()
    progress = progress_of(session, ensemble, replica)
    if progress and progress.checkpoint.field and (last := Path(progress.checkpoint.field.paths[0])).exists():
        return last.parent
    # Job folders may be deleted, so the fields go beside them. Several catalogues may share the place.
    root = work_root.parent if work_root.name == "cstardb-jobs" else work_root
    uuid = session.get_one(models.Activity, ensemble.activity_id).uuid
    return root / _FOLDER_NAME / re.sub(r"[^\w+-]", "_", f"{ensemble.name[:40]}-{uuid[:8]}", flags=re.ASCII)


def work(parameters: Mapping[str, Any]) -> Work:
    return Work("generate", parameters, Generation.of(parameters).plan)


def narrow(plain: Any, subject: Subject, keep: Keep) -> object | None:
    """The stretches of a replica follow one another, so together they are a single piece."""
    return plain if keep(("generate", subject.ensemble.id, series_of(plain)), 0) else None


def store(delivery: Delivery) -> None:
    session, activity_id = delivery.session, delivery.job.activity_id
    request, output = delivery.request(GenerateRequest), delivery.output(GenerateOutput)
    require_as_planned(request.theory == theory_of(delivery.ensemble))
    replica = find_replica(session, delivery.ensemble.simulation_id, request.replica, activity_id)
    start = _start_of(request, output, progress_of(session, delivery.ensemble, replica.name))
    path, end = str(Path(delivery.job.folder, request.path)), request.last_trajectory
    origin = {"replica_id": replica.id, "activity_id": activity_id}
    history = [models.Trajectory(**origin, **msgspec.structs.asdict(record)) for record in output.history]
    checkpoint = Checkpoint(end, FieldSource(output.field.sha256, (path,)), output.tuning)
    history[-1].checkpoint = Progress(request.chain, checkpoint).as_column()
    session.add_all(history)
    if request.configuration:
        stored = store_configuration(session, replica, request.configuration, output.field, activity_id, end)
        session.add(models.Location(configuration_id=stored.id, path=path, activity_id=activity_id))
        store_ranges(
            delivery, stored.field_id, [(q.dirac, q.kappa) for q in request.theory.quarks], output.spectra
        )
        if replica.name not in current_cuts(session, replica.simulation_id):
            session.add(models.ThermalisationCut(**origin, first_number=1))
    session.flush()
    if start.field and 0 < start.trajectory <= request.chain.thermalise:
        _remove_checkpoint(Path(start.field.paths[0]), f"{replica.name}.thermalising.{start.trajectory}")


def _start_of(request: GenerateRequest, output: GenerateOutput, before: Progress | None) -> Checkpoint:
    """The result must follow on from what is stored."""
    if start := before.checkpoint if before else request.start:
        numbers = list(range(start.trajectory + 1, request.last_trajectory + 1))
        if (
            (before is None or before.chain == request.chain)
            and output.start_sha256 == (start.field.sha256 if start.field else None)
            and [record.number for record in output.history] == numbers != []
        ):
            return start
    stored = before.checkpoint.trajectory if before else 0
    raise RejectedResult(
        f"it does not continue replica {request.replica}, which is stored up to trajectory {stored}"
    )


def _remove_checkpoint(file: Path, expected_name: str) -> None:
    """The next one replaces it. The path comes from the catalogue, so it is not trusted to name such a file."""
    if file.name == expected_name:
        with suppress(OSError):
            file.unlink()


KIND = Kind("generate", work, narrow, store, outputs=lambda plain: [plain["path"]])
