"""`reads = "values"`: a name and a number on each line."""

from pathlib import Path

from sqlalchemy import select

from cstardb.analysis.names import looks_like_weight, means_weight
from cstardb.campaigns.program import allowed_by
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.store import Incoming, Store
from cstardb.imports.table.numbers import NumberError, NumberReader
from cstardb.imports.table.observables import MEASUREMENTS
from cstardb.jobs.tasks import Delivery, Intake
from cstardb.storage.models import Configuration, Measurement, Result
from cstardb.storage.models.views import foreign_job, program_job
from cstardb.text.files import decode
from cstardb.text.value_checks import column_name


def store_values(store: Store, delivery: Delivery, configuration: Configuration, path: Path) -> None:
    values = read_values(path, store.journal.read(path, limits.INPUT_MIB))
    for name in filter(looks_like_weight, values):
        if name not in map(column_name, allowed_by(delivery.job).get("observables", ())):
            raise CstardbError(
                f"{path}: {name} would enter no weight. Give a weight to `cstardb import table`; "
                f'if it is none, rename it, or write `observables = ["{name}"]` in the recipe'
            )
    rows = [Incoming((configuration.id, name), x, (x,), str(path), name) for name, x in values.items()]
    own = (
        Measurement.configuration_id == configuration.id,
        Result.activity_id.not_in(delivery.intake.once(_apart)),
    )
    store.add(MEASUREMENTS, rows, store.earlier(MEASUREMENTS, Measurement.value, *own))


def _apart(intake: Intake) -> set[int]:
    """The activities of the jobs whose values no ensemble or target has together with this job's."""
    sharing = select(program_job.c.ensemble_id).filter_by(job_id=intake.job.id)
    rivals = select(program_job.c.job_id).where(program_job.c.ensemble_id.in_(sharing))
    query = select(foreign_job.c.activity_id).filter_by(ensemble_id=intake.ensemble.id)
    return set(intake.session.scalars(query.where(foreign_job.c.job_id.not_in(rivals))))


def read_values(path: Path, data: bytes) -> dict[str, float]:
    values: dict[str, float] = {}
    for number, line in enumerate(decode(path, data).split("\n"), 1):
        words, place = line.partition("#")[0].split(), f"{path}, line {number}"
        if len(words) == 3 and words[1] == "=":
            del words[1]
        if not words:
            continue
        name = column_name(words[0])
        if len(words) != 2 or not (
            name[0].isalpha() and name.isprintable() and len(name) <= limits.NAME_CHARACTERS
        ):
            raise CstardbError(f"{place}: expected a name and a number, not {line.strip()[:80]!r}")
        if means_weight(name):
            raise CstardbError(
                f"{place}: {name} would be a mere observable; rename it, or give a weight to `cstardb import table`"
            )
        if name in values:
            raise CstardbError(f"{place}: {name} appears twice")
        values[name] = _number(words[1], f"{place}: the value {words[1][:40]!r} of {name}")
    if not values:
        raise CstardbError(f"{path}: it holds no values")
    return values


def _number(word: str, what: str) -> float:
    try:
        if (value := NumberReader([word], "point").read(word)) is None:
            raise NumberError("is not a number")
        if abs(value) >= limits.LARGEST_VALUE:
            raise NumberError("is too large")
    except NumberError as error:
        raise CstardbError(f"{what} {error}") from None
    return value
