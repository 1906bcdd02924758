"""`run generate`: which stretches the replicas still lack, and how one is stored."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble, find_replica, replica_named
from cstardb.ensembles.registration import store_configuration
from cstardb.ensembles.selection import MAX_NUMBER, current_cuts
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Delivery, Keep, Kind, PlannedTask, RejectedResult, Subject, require_as_planned
from cstardb.jobs.needs import CONFIGURATIONS, IS_ACTIVE, TASKS, has_jobs, own_jobs, status_rows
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
from cstardb.options.jobs import NEW_CHAIN, Generate, Retry
from cstardb.storage import models
from cstardb.storage.models import Configuration, Ensemble, Replica
from cstardb.weights.rationals import coarse_rationals
from cstardb_compute.schema.generate import Chain, Checkpoint, GenerateOutput, GenerateRequest
from cstardb_compute.schema.job import FieldSource

_FOLDER_NAME = "cstardb-configs"
_MOST_CONFIGURATIONS = 100_000
# Thermalisation has a checkpoint as often as the chain later saves, but within these bounds.
_SHORTEST_STRETCH, _MOST_STRETCHES = 5, 1000


class GenerateKind(Kind[GenerateRequest]):
    """Each task is one stretch of a replica, from a checkpoint to the next."""

    name = "generate"
    request_type = GenerateRequest

    def __init__(self, chain: Chain, folders: Mapping[str, str], count: int, max_iterations: int) -> None:
        """`folders` are for the files of each replica."""
        self.chain, self.folders, self.count, self.max_iterations = chain, folders, count, max_iterations
        own = {"count": count, "max_iterations": max_iterations, "folders": dict(folders)}
        self.parameters, self.seed = own | msgspec.structs.asdict(chain), chain.seed

    @classmethod
    def asked(cls, session: Session, ensemble: Ensemble, options: Generate, work_root: Path) -> Self:
        """Fills in what the replicas already have."""
        theory_of(ensemble)
        names, count = choose_replicas(session, ensemble, options.replica or options.replicas), options.count
        given = {key: value for key in NEW_CHAIN if (value := getattr(options, key)) is not None}
        given |= _start(session, ensemble, options)
        chain = settle_chain(session, ensemble, names, given)
        if count * len(names) > _MOST_CONFIGURATIONS or chain.thermalise + count * chain.every > MAX_NUMBER:
            raise CstardbError(
                f"that is too much: {_MOST_CONFIGURATIONS} configurations or 2³¹ trajectories at most"
            )
        if options.on == "folder":
            folders = dict.fromkeys(names, os.fspath(options.out or _FOLDER_NAME))
        else:
            folders = {name: str(_folder(session, ensemble, name, options.out, work_root)) for name in names}
        kind = cls(chain, folders, count, options.max_iterations)
        starts = (cls.read(task.request).start for task in kind.plan(session, ensemble))
        kind.inputs = {x.field.paths[0]: x.field.sha256 for x in starts if x and x.field}
        return kind

    @classmethod
    def retried(cls, session: Session, job: models.Job, options: Retry) -> Self:
        stored = job.activity.parameters
        chain = Chain(**{name: stored[name] for name in Chain.__struct_fields__})
        return cls(chain, stored["folders"], stored["count"], stored["max_iterations"])

    def plan(self, session: Session, ensemble: Ensemble) -> list[PlannedTask]:
        theory, tasks = theory_of(ensemble), []
        for replica, folder in self.folders.items():
            checkpoint = self._last_checkpoint(session, ensemble, replica)
            rest = (stretch for stretch in self._stretches() if stretch[0] > checkpoint.trajectory)
            for position, (end, number) in enumerate(rest):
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

    def warnings(self, session: Session, ensemble: Ensemble, planned: Sequence[PlannedTask]) -> list[str]:
        return coarse_rationals(ensemble)

    @staticmethod
    def narrow(request: GenerateRequest, subject: Subject, keep: Keep) -> GenerateRequest | None:
        """The stretches of a replica follow one another, so together they are a single piece."""
        return request if keep(("generate", subject.ensemble.id, request.replica), 0) else None

    @staticmethod
    def store(request: GenerateRequest, delivery: Delivery) -> None:
        session, activity_id = delivery.session, delivery.job.activity_id
        output = delivery.output(GenerateOutput)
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
            stored = store_configuration(
                session, replica, request.configuration, output.field, activity_id, end
            )
            session.add(models.Location(configuration_id=stored.id, path=path, activity_id=activity_id))
            store_ranges(
                delivery, stored.field_id, [(q.dirac, q.kappa) for q in request.theory.quarks], output.spectra
            )
            if replica.name not in current_cuts(session, replica.simulation_id):
                session.add(models.ThermalisationCut(**origin, first_number=1))
        session.flush()
        if start.field and 0 < start.trajectory <= request.chain.thermalise:
            _remove_checkpoint(Path(start.field.paths[0]), f"{replica.name}.thermalising.{start.trajectory}")

    @staticmethod
    def outputs(session: Session, job: models.Job) -> list[str]:
        # A requeued job may have finished a task in which it was killed before.
        return [
            request["path"]
            for request in session.scalars(select(models.Task.request).filter_by(job_id=job.id))
        ]

    @classmethod
    def status_rows(cls) -> str:
        """No configuration lacks this work. What is running or has failed counts in tasks."""
        jobs = own_jobs(cls.name)
        tasks = f"SELECT COUNT(*) FROM {TASKS} WHERE {jobs} AND {IS_ACTIVE} AND t.state"
        made = f"{CONFIGURATIONS} AND c.activity_id IN (SELECT activity_id FROM job j WHERE {jobs})"
        counts = f"""
            SELECT DISTINCT e.id, e.name, 'generate' AS work, (SELECT COUNT(*) FROM {made}) AS done,
                ({tasks} = 'pending') AS running, ({tasks} = 'failed') AS failed, CAST(NULL AS INTEGER) AS total
            FROM ensemble e WHERE NOT e.removed AND {has_jobs(cls.name)}"""
        return status_rows(counts, cls.name)

    def missing(self, session: Session, ensemble: Ensemble) -> dict[int, int | None]:
        return {}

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


def _not_ours(replica: str, reason: str) -> CstardbError:
    return CstardbError(
        f"replica {replica} {reason}, so it cannot be continued; begin another from one of its fields with "
        f"--replica NAME --start {replica}nNUMBER"
    )


def _start(session: Session, ensemble: Ensemble, options: Generate) -> dict[str, str]:
    """A configuration is known by its checksum, whatever it is called."""
    owner = options.start_ensemble
    if options.start is None or options.start in WITHOUT_FILE:
        if owner is not None:
            raise CstardbError("--start-ensemble needs one of its configurations as --start, such as r1n20")
        return {}
    source = ensemble if owner is None else find_ensemble(session, owner)
    return {"start": checksum_of_start(session, ensemble, source, options.start)}


def _folder(
    session: Session, ensemble: Ensemble, replica: str, out: str | os.PathLike[str] | None, work_root: Path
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


KIND = GenerateKind
