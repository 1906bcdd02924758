"""Launches and retries `run program`, always from a recipe file that the user has named.

Others can write to the catalogue and send archives, so neither a command nor the path of a recipe is taken
from there. The paths that a user has named are noted in their own home folder.
"""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cstardb.campaigns.program import ProgramOptions, allowed_by, changes, newest_job
from cstardb.campaigns.recipe import read_recipe
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.jobs.tasks import Work
from cstardb.storage import models
from cstardb.storage.database import Database
from cstardb_compute.schema.job import request_digest
from cstardb_compute.schema.program import Program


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
