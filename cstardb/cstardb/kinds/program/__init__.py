"""`run program`: on which configurations a recipe is still to run."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.jobs.ingest import ACTIVE_STATES
from cstardb.jobs.kind import Delivery, Keep, Kind, PlannedTask, Share, Subject, Work
from cstardb.kinds.program.recipe import may_differ, parameters_of, read_recipe
from cstardb.storage import models
from cstardb.storage.database import Database
from cstardb.storage.models.views import program_job, program_run
from cstardb_compute.schema.job import request_digest
from cstardb_compute.schema.program import Program, ProgramRequest, placeholders

_NAMED = {
    "executables": "the executable {}",
    "files": "the file {}",
    "inputs": "the input {}",
    "correlator": "the key {}",
}
_TASKS_REVIEWED = 50


@dataclass(frozen=True)
class ProgramOptions:
    """Planning needs no recipe, only what the job's parameters say of it."""

    parameters: Mapping[str, Any]

    @property
    def name(self) -> str:
        return str(self.parameters["program"])

    @property
    def identity(self) -> dict[str, Any]:
        return dict(self.parameters["identity"])

    def work(self) -> Work:
        columns = {
            "program": self.name,
            "reads": self.identity["reads"],
            "fingerprint": request_digest(self.identity),
        }
        return Work("program", self.parameters, self.plan, columns=columns)

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        identity, again = self.identity, self.parameters["again"]
        if not has_parameters(ensemble, identity):
            raise CstardbError(f"{ensemble.name} has just been amended; run the command again")
        fingerprint, standing = request_digest(identity), newest_runs(session, ensemble, self.name)
        if (job := newest_job(session, ensemble, self.name)) and job.fingerprint != fingerprint:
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
        tried = _tried(session, ensemble, self.name)
        is_shared = identity["reads"] != "correlator" and not any(
            map(may_differ, self.parameters["depends_on"])
        )
        return [
            PlannedTask(
                c.label,
                c,
                ProgramRequest(
                    self.name,
                    is_shared,
                    c.replica,
                    c.number,
                    c.trajectory,
                    again or c.configuration_id in tried,
                ),
            )
            for c in rest
        ]

    def _require_that_it_may_replace(self, job: models.Job) -> None:
        """`job` has run another version."""
        change = f"{changes(job, self.identity)} since job {job.id} ran {self.name}"
        if job.state in ACTIVE_STATES:
            cause = f"{change}, and that job is still {job.state}; wait for it, or run `cstardb job cancel {job.id}`"
        elif not self.parameters["again"]:
            cause = f"{change}; --again replaces its results, and another `name` keeps them apart"
        else:
            return
        raise CstardbError(f"{self.parameters['recipe']}: {cause}")


def allowed_by(job: models.Job) -> dict[str, list[str]]:
    return dict(job.activity.parameters.get("allowed", {}))


def has_parameters(ensemble: models.Ensemble, identity: Mapping[str, Any]) -> bool:
    now = {name: parameter.text for name, parameter in parameters_of(ensemble).items()}
    return bool(identity["parameters"].items() <= now.items())


def newest_runs(session: Session, ensemble: models.Ensemble, name: str) -> dict[int, str]:
    """The fingerprint for each configuration, among the runs of which nothing is retracted."""
    run = program_run.c
    query = select(run.configuration_id, run.fingerprint).filter_by(ensemble_id=ensemble.id, program=name)
    return dict(session.execute(query.order_by(run.job_id)).all())


def newest_job(session: Session, ensemble: models.Ensemble, name: str) -> models.Job | None:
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


def changes(job: models.Job, identity: Mapping[str, Any]) -> str:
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


def narrow(plain: Any, subject: Subject, keep: Keep) -> ProgramRequest | None:
    """Two versions of one recipe never run side by side."""
    request = msgspec.convert(plain, ProgramRequest)
    owner = None if request.is_shared else subject.ensemble.id
    return request if keep((request.part, owner, subject.configuration_id), 0) else None


def store(delivery: Delivery) -> None:
    from cstardb.kinds.program.outputs import store_output  # It loads the importers.

    store_output(delivery)


def review(session: Session, job: models.Job) -> list[str]:
    """What the importers have noticed, and values that only some runs have given."""
    query = select(models.Task.details).filter_by(job_id=job.id, state="done").order_by(models.Task.number)
    found = session.scalars(query.limit(_TASKS_REVIEWED))
    warnings: list[str] = next(
        (details["warnings"] for details in found if details and details["warnings"]), []
    )
    name, result = models.Measurement.name, models.Result
    names = (
        select(name, func.count()).join(result).where(result.activity_id == job.activity_id).group_by(name)
    )
    counts = dict(session.execute(names).all())
    if rare := sorted(name for name, count in counts.items() if count < max(counts.values())):
        return [
            *warnings,
            f"some runs of {job.program} have not written {', '.join(rare)}, unlike the others",
        ]
    return warnings


def shares(plain: Any) -> Iterator[Share]:
    yield Share(msgspec.convert(plain, ProgramRequest).part, 1)


KIND = Kind(
    "program", lambda given: ProgramOptions(given).work(), narrow, store, review=review, shares=shares
)


def program_work(
    database: Database, name: str, path: Path, selection: Selection, again: bool
) -> tuple[Work, Program]:
    with database.read() as session:
        recipe = read_recipe(path, find_ensemble(session, name))
    parameters = {
        "program": recipe.program.name,
        "recipe": str(recipe.path),
        "recipe_text": recipe.text,
        "identity": recipe.identity,
        "depends_on": recipe.depends_on,
        "allowed": recipe.allowed,
        "again": bool(again),
    }
    work = replace(
        ProgramOptions(parameters | selection.parameters).work(),
        inputs=recipe.checksums,
        warnings=lambda *_: recipe.warnings,
        on_launch=lambda uuid: _note(uuid, recipe.path),
    )
    return work, recipe.program


def program_for_retry(database: Database, job_id: int, path: Path | None) -> Program:
    with database.read() as session:
        job = session.get_one(models.Job, job_id)
        ensemble = session.get_one(models.Ensemble, job.ensemble_id)
        if (path := path or _noted(job.activity.uuid)) is None:
            raise CstardbError(
                f"job {job.id} runs a program, and a command is never taken from the catalogue; "
                f"name its recipe, as in `cstardb job retry {job.id} --recipe RECIPE.toml`"
            )
        recipe, advice = read_recipe(path, ensemble), "`cstardb run program` launches the recipe as it is now"
        if recipe.program.name != job.program:
            raise CstardbError(
                f"{path}: it is the recipe {recipe.program.name}, and job {job.id} ran {job.program}"
            )
        if request_digest(recipe.identity) != job.fingerprint:
            raise CstardbError(f"{path}: {changes(job, recipe.identity)} since job {job.id} ran it; {advice}")
        if recipe.allowed != allowed_by(job):
            raise CstardbError(f"{path}: it lets other names pass than when job {job.id} ran it; {advice}")
        later = newest_job(session, ensemble, recipe.program.name)
        if later and later.id > job.id and later.fingerprint != job.fingerprint:
            raise CstardbError(f"job {later.id} has run another version of {job.program} since; {advice}")
    return recipe.program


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
