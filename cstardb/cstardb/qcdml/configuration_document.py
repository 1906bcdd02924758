"""The document of one configuration's file."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.publication import Answers, chain_uri
from cstardb.ensembles.selection import Selected, configurations_of
from cstardb.qcdml.elements import CONFIGURATION, OWN, Builder, Element
from cstardb.qcdml.ensemble_document import archive_history, as_time
from cstardb.qcdml.ildg_files import IldgFile
from cstardb.storage.models import Activity, Configuration, Ensemble, Job, Task
from cstardb.weights.composition import Weight

_make, _own = Builder(CONFIGURATION), Builder(OWN)


class Generation(NamedTuple):
    version: str
    started: datetime


def generations(session: Session, ensemble: Ensemble) -> dict[int, Generation]:
    """What the catalogue knows of the configurations that `run generate` made, by their ids."""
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


class Subject(NamedTuple):
    configuration: Selected
    file: IldgFile
    lfn: str
    trajectory: int | None
    generation: Generation | None
    weight: Weight | None
    """None unless it is complete."""


def configuration_document(
    subject: Subject, answers: Answers, caveats: Sequence[str], now: datetime
) -> Element:
    """`caveats` are those about the layout of the file."""
    configuration, file, lfn, trajectory, generation, weight = subject
    machine = _make(
        "machine",
        name=answers["machine"],
        institution=answers["machine_institution"],
        machineType=answers["machine_type"],
    )
    is_unknown = trajectory is None
    step = _make(
        "markovStep",
        *_make.leaves(
            annotation="The number of the trajectory is not known." if is_unknown else None,
            update="" if is_unknown else trajectory,
        ),
        *(_make("record", field=x.field, crcCheckSum=x.crc, avePlaquette=x.plaquette) for x in file.records),
    )
    own = _own(
        "configuration",
        replica=configuration.replica,
        number=configuration.number,
        file=file.file_name,
        thermalised=bool(configuration.thermalised),
        weight=_own("weight", sign=weight.sign, ln_w=weight.ln_w) if weight else None,
    )
    return _make(
        "gaugeConfiguration",
        *_make.leaves(dataLFN=lfn),
        _make("management", archive_history(_make, answers, now)),
        _make("implementation", machine, _code(answers, generation)),
        _make("algorithm"),
        *_make.leaves(precision="single" if file.precision == 32 else "double"),
        _make("markovSequence", markovChainURI=chain_uri(answers), series=configuration.replica, step=step),
        _make("additionalInfo", annotation="\n".join(caveats) or None, own=own),
    )


def _code(answers: Answers, generation: Generation | None) -> Element:
    if generation is None:
        date = f"{answers['code_date']}T00:00:00"
        return _make("code", name=answers["code"], version=answers["code_version"], date=date)
    note = "The date is that of the job, which compiles its own kernels."
    return _make(
        "code", annotation=note, name="cstardb", version=generation.version, date=as_time(generation.started)
    )
