"""`run program`: the user's own program, once for each configuration.

It always comes from a recipe file that the user has named. Others can write to the catalogue and send archives, so
neither a command nor the path of a recipe is taken from there. The paths that a user has named are noted in their
own home folder.
"""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import msgspec
from sqlalchemy import ColumnElement, func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selection, configurations_of
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Delivery, Keep, Kind, PlannedTask, Share, Subject
from cstardb.jobs.needs import CONFIGURATIONS, IS_ACTIVE, IS_UNFINISHED, failures, status_rows
from cstardb.kinds.program.recipe import Recipe, allowed_by, has_parameters, may_differ, read_recipe
from cstardb.options.jobs import Program, Retry
from cstardb.storage import models
from cstardb.storage.models.provenance import ACTIVE_STATES
from cstardb.storage.models.views import program_job, program_run
from cstardb_compute.schema.environment import Resources
from cstardb_compute.schema.footprint import SolverChoice, Split
from cstardb_compute.schema.job import Job, request_digest
from cstardb_compute.schema.program import COPIES, ProgramRequest, placeholders

_NAMED = {
    "executables": "the executable {}",
    "files": "the file {}",
    "inputs": "the input {}",
    "correlator": "the key {}",
}
_TASKS_REVIEWED = 50


# Only results of the recipe's newest version count as done. 3 is done, 2 running and 1 failed.
_STATES = f"""
    SELECT n.ensemble_id, n.program, n.configuration_id,
        CASE WHEN j.fingerprint = w.fingerprint THEN 3 ELSE 0 END AS state
    FROM (SELECT ensemble_id, program, configuration_id, MAX(job_id) AS job_id FROM program_run GROUP BY 1, 2, 3) n
    JOIN job j ON j.id = n.job_id
    JOIN (SELECT ensemble_id, program, MAX(job_id) AS job_id FROM (
            SELECT ensemble_id, program, job_id FROM program_run
            UNION SELECT ensemble_id, program, job_id FROM program_job j WHERE {IS_ACTIVE}) a GROUP BY 1, 2
        ) newest ON newest.ensemble_id = n.ensemble_id AND newest.program = n.program
    JOIN job w ON w.id = newest.job_id
    UNION ALL
    SELECT j.ensemble_id, j.program, t.configuration_id,
        CASE WHEN t.state = 'failed' THEN 1 WHEN {IS_ACTIVE} THEN 2 ELSE 0 END
    FROM program_job j JOIN task t ON t.job_id = j.job_id WHERE {IS_UNFINISHED} AND t.state <> 'done'"""
_COUNTS = f"""
    SELECT e.id, e.name, s.program, 'program ' || s.program AS work,
        COUNT(CASE s.state WHEN 3 THEN 1 END) AS done, COUNT(CASE s.state WHEN 2 THEN 1 END) AS running,
        COUNT(CASE s.state WHEN 1 THEN 1 END) AS failed, (SELECT COUNT(*) FROM {CONFIGURATIONS}) AS total
    FROM (SELECT ensemble_id, program, configuration_id, MAX(state) AS state FROM ({_STATES}) a GROUP BY 1, 2, 3) s
    JOIN configuration c ON c.id = s.configuration_id JOIN ensemble e ON e.id = s.ensemble_id
    WHERE NOT c.removed AND NOT e.removed GROUP BY e.id, e.name, e.simulation_id, s.program"""
_JOBS_OF_VERSION = """j.id IN (
    SELECT job_id FROM program_job WHERE ensemble_id = e.id AND program = :program AND fingerprint = :fingerprint)"""


class ProgramKind(Kind[ProgramRequest]):
    name = "program"
    request_type = ProgramRequest
    more_ranks = "more ranks in the recipe"
    resources: Resources

    def __init__(self, parameters: Mapping[str, Any], recipe: Recipe) -> None:
        self.parameters, self.recipe, self.identity = parameters, recipe, recipe.identity
        self.program, self.fingerprint = recipe.program.name, request_digest(recipe.identity)
        self.columns = {
            "program": self.program,
            "reads": recipe.program.reads,
            "fingerprint": self.fingerprint,
        }
        self.inputs, self.resources = recipe.checksums, recipe.program.resources

    @classmethod
    def asked(cls, session: Session, ensemble: models.Ensemble, options: Program, work_root: Path) -> Self:
        recipe = read_recipe(Path(options.recipe), ensemble)
        parameters = {
            "program": recipe.program.name,
            "recipe": str(recipe.path),
            "recipe_text": recipe.text,
            "identity": recipe.identity,
            "depends_on": recipe.depends_on,
            "allowed": recipe.allowed,
            "again": options.again,
        }
        kind = cls(parameters | Selection.of(options.configs, options.replicas).parameters, recipe)
        kind.seed = options.seed
        return kind

    @classmethod
    def retried(cls, session: Session, job: models.Job, options: Retry) -> Self:
        if (path := options.recipe or _noted(job.activity.uuid)) is None:
            raise CstardbError(
                f"job {job.id} runs a program, and a command is never taken from the catalogue; "
                f"name its recipe, as in `cstardb job retry {job.id} --recipe RECIPE.toml`"
            )
        ensemble = session.get_one(models.Ensemble, job.ensemble_id)
        kind = cls(job.activity.parameters, read_recipe(Path(path), ensemble))
        advice = "`cstardb run program` launches the recipe as it is now"
        if kind.program != job.program:
            raise CstardbError(f"{path}: it is the recipe {kind.program}, and job {job.id} ran {job.program}")
        if kind.fingerprint != job.fingerprint:
            raise CstardbError(f"{path}: {_changes(job, kind.identity)} since job {job.id} ran it; {advice}")
        if kind.recipe.allowed != allowed_by(job):
            raise CstardbError(f"{path}: it lets other names pass than when job {job.id} ran it; {advice}")
        later = _newest_job(session, ensemble, kind.program)
        if later and later.id > job.id and later.fingerprint != job.fingerprint:
            raise CstardbError(f"job {later.id} has run another version of {job.program} since; {advice}")
        return kind

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        identity, again = self.identity, self.parameters["again"]
        if not has_parameters(ensemble, identity):
            raise CstardbError(f"{ensemble.name} has just been amended; run the command again")
        fingerprint, standing = self.fingerprint, _newest_runs(session, ensemble, self.program)
        if (job := _newest_job(session, ensemble, self.program)) and job.fingerprint != fingerprint:
            self._require_that_it_may_replace(job)
        selection = Selection.of(self.parameters["configs"], self.parameters["replicas"])
        chosen = selection.apply(session, ensemble)
        rest = [c for c in chosen if again or standing.get(c.configuration_id) != fingerprint]
        templates = (*identity["command"], *identity["inputs"].values())
        if any("trajectory" in placeholders(text) for text in templates) and (
            unknown := [c.label for c in rest if c.trajectory is None]
        ):
            raise CstardbError(
                f"{self.parameters['recipe']}: it uses {{trajectory}}, which {unknown[0]} does not have"
            )
        tried = _tried(session, ensemble, self.program)
        is_shared = identity["reads"] != "correlator" and not any(
            map(may_differ, self.parameters["depends_on"])
        )
        tasks = []
        for c in rest:
            replaces = again or c.configuration_id in tried
            request = ProgramRequest(self.program, is_shared, c.replica, c.number, c.trajectory, replaces)
            tasks.append(PlannedTask.on(c, request))
        return tasks

    def warnings(
        self, session: Session, ensemble: models.Ensemble, planned: Sequence[PlannedTask]
    ) -> list[str]:
        return self.recipe.warnings

    @staticmethod
    def narrow(request: ProgramRequest, subject: Subject, keep: Keep) -> ProgramRequest | None:
        """Two versions of one recipe never run side by side."""
        owner = None if request.is_shared else subject.ensemble.id
        return request if keep((request.part, owner, subject.configuration_id), 0) else None

    @staticmethod
    def shares(request: ProgramRequest) -> Iterator[Share]:
        yield Share(request.part, 1)

    def comparable_tasks(self, solver: SolverChoice) -> ColumnElement[bool]:
        return models.Job.program == self.program

    def team(self, split: Split) -> tuple[int, str]:
        if max(split) > 1:
            raise CstardbError("a program splits its lattice itself; give `ranks` in the recipe, not --split")
        size = self.resources.ranks or 1
        return size, f"one run of {self.program} takes {size} ranks"

    def completed(self, content: Job) -> Job:
        return msgspec.structs.replace(content, program=self.recipe.program)

    def supply(self, content: Job, folder: Path, is_carried: bool) -> None:
        program = self.recipe.program
        for file in (*program.executables.values(), *program.files) if is_carried else ():
            (copy := folder / COPIES / file.name).parent.mkdir(parents=True, exist_ok=True)
            copy.unlink(missing_ok=True)
            shutil.copy(file.path, copy)
        _note(content.uuid, self.recipe.path)

    @classmethod
    def require_fit(cls, ensemble: models.Ensemble) -> None:
        """The physics is the program's own business."""

    @staticmethod
    def store(request: ProgramRequest, delivery: Delivery) -> None:
        from cstardb.kinds.program.outputs import store_output  # It loads the importers.

        store_output(request, delivery)

    @classmethod
    def review(cls, session: Session, job: models.Job) -> list[str]:
        """What the importers have noticed, and values that only some runs have given."""
        query = (
            select(models.Task.details).filter_by(job_id=job.id, state="done").order_by(models.Task.number)
        )
        found = session.scalars(query.limit(_TASKS_REVIEWED))
        warnings: list[str] = next(
            (details["warnings"] for details in found if details and details["warnings"]), []
        )
        name, result = models.Measurement.name, models.Result
        names = (
            select(name, func.count())
            .join(result)
            .where(result.activity_id == job.activity_id)
            .group_by(name)
        )
        counts = dict(session.execute(names).all())
        if rare := sorted(name for name, count in counts.items() if count < max(counts.values())):
            return [
                *warnings,
                f"some runs of {job.program} have not written {', '.join(rare)}, unlike the others",
            ]
        return warnings

    @classmethod
    def status_rows(cls) -> str:
        """One row for each program."""
        own = "j.ensemble_id = e.id AND j.program = e.program"
        return status_rows(_COUNTS, cls.name, jobs=own, arguments=" RECIPE.toml")

    def missing(self, session: Session, ensemble: models.Ensemble) -> dict[int, int | None]:
        failed = failures(
            session, ensemble, _JOBS_OF_VERSION, program=self.program, fingerprint=self.fingerprint
        )
        done = _newest_runs(session, ensemble, self.program)
        every = session.scalars(configurations_of(ensemble))
        return {key: failed.get(key) for key in every if done.get(key) != self.fingerprint}

    def _require_that_it_may_replace(self, job: models.Job) -> None:
        """`job` has run another version."""
        change = f"{_changes(job, self.identity)} since job {job.id} ran {self.program}"
        if job.state in ACTIVE_STATES:
            cause = f"{change}, and that job is still {job.state}; wait for it, or run `cstardb job cancel {job.id}`"
        elif not self.parameters["again"]:
            cause = f"{change}; --again replaces its results, and another `name` keeps them apart"
        else:
            return
        raise CstardbError(f"{self.parameters['recipe']}: {cause}")


def _newest_runs(session: Session, ensemble: models.Ensemble, name: str) -> dict[int, str]:
    """The fingerprint for each configuration, among the runs of which nothing is retracted."""
    run = program_run.c
    query = select(run.configuration_id, run.fingerprint).filter_by(ensemble_id=ensemble.id, program=name)
    return dict(session.execute(query.order_by(run.job_id)).all())


def _newest_job(session: Session, ensemble: models.Ensemble, name: str) -> models.Job | None:
    """Of those that have results or may yet have some. It tells which version of the recipe counts."""
    own = {"ensemble_id": ensemble.id, "program": name}
    with_results = select(func.max(program_run.c.job_id)).filter_by(**own)
    active = (
        select(func.max(program_job.c.job_id)).filter_by(**own).where(program_job.c.state.in_(ACTIVE_STATES))
    )
    return session.get(models.Job, max(session.scalar(query) or 0 for query in (with_results, active)))


def _tried(session: Session, ensemble: models.Ensemble, name: str) -> set[int | None]:
    jobs = select(program_job.c.job_id).filter_by(ensemble_id=ensemble.id, program=name)
    query = select(models.Task.configuration_id).filter_by(state="done").where(models.Task.job_id.in_(jobs))
    return set(session.scalars(query))


def _changes(job: models.Job, identity: Mapping[str, Any]) -> str:
    before, named = job.activity.parameters["identity"], []
    for key, new in identity.items():
        if not isinstance(new, dict):
            named += [f"the recipe's {key}"] * (new != before[key])
            continue
        for item in sorted({*new, *before[key]}):
            old, now = before[key].get(item), new.get(item)
            if old != now and key != "parameters":
                named.append(_NAMED[key].format(item))
            elif old != now and old and now:
                named.append(f"{item}, from {old} to {now},")
    return f"{' and '.join(named)} {'has' if len(named) == 1 else 'have'} changed"


def _note_file(uuid: str) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(state, "cstardb", "recipes", request_digest(uuid)[:32])


def _note(uuid: str, recipe: Path) -> None:
    with suppress(OSError):  # A retry then asks for the recipe.
        (file := _note_file(uuid)).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        file.write_bytes(os.fsencode(recipe))


def _noted(uuid: str) -> Path | None:
    try:
        return Path(os.fsdecode(_note_file(uuid).read_bytes()))
    except OSError:
        return None


KIND = ProgramKind
