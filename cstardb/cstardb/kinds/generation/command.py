"""`run generate`: checks the options, fills in what the replicas already have, and launches."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_args

from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import MAX_NUMBER
from cstardb.ensembles.definition import find_ensemble
from cstardb.errors import CstardbError
from cstardb.jobs import launch, sync
from cstardb.jobs.kind import Kinds
from cstardb.jobs.launch_settings import Launch
from cstardb.jobs.schedulers.registry import for_submission
from cstardb.jobs.tasks import Work
from cstardb.kinds.generation.plan import Generation, files_read
from cstardb.kinds.generation.replicas import choose_replicas, progress_of, settle_chain
from cstardb.kinds.generation.starts import WITHOUT_FILE, checksum_of_start
from cstardb.kinds.generation.theory import theory_of
from cstardb.records.jobs import JobInfo
from cstardb.storage import models
from cstardb.storage.database import Database
from cstardb.text.value_checks import COUNT, FROM_ZERO, POSITIVE, TEXT, WHOLE, Rule
from cstardb.weights.rationals import coarse_rationals
from cstardb_compute.schema.generate import Integrator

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
        sync.sync_active(database, kinds)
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
