"""What the catalogue itself knows of how configurations were made: everything, if `run generate` made them."""

from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import configurations_of
from cstardb.storage.models import Activity, Configuration, Ensemble, Job, Task


class Generation(NamedTuple):
    version: str
    started: datetime


def generations(session: Session, ensemble: Ensemble) -> dict[int, Generation]:
    """By the id of the configuration."""
    is_own = (Job.ensemble_id == ensemble.id) & (Job.kind == "generate")
    jobs = {x.id: x for x in session.scalars(select(Activity).join(Job).where(is_own))}
    versions = defaultdict(list)
    ran = select(Job.activity_id, Task.code_version).join(Task).where(is_own, Task.state == "done")
    for key, version in session.execute(ran.distinct().order_by(Task.code_version)):
        versions[key].append(version or jobs[key].code_version)
    made = configurations_of(ensemble).add_columns(Configuration.activity_id)
    return {
        key: Generation(", ".join(versions[job]), jobs[job].created_at)
        for key, job in session.execute(made)
        if job in jobs
    }


def own_algorithm(ensemble: Ensemble) -> dict[str, str]:
    """As answers."""
    return {
        "algorithm": "RHMC" if ensemble.flavours else "HMC",
        "algorithm_reference": 'The manual of cstardb, page "The RHMC"',
        "exact": "yes",
    }
