"""`reads = "values"`: a name and a number on each line."""

from pathlib import Path

from cstardb.analysis.names import BUILT_IN, means_weight
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.store import Incoming, Store
from cstardb.imports.table.numbers import NumberError, NumberReader
from cstardb.imports.table.observables import MEASUREMENTS
from cstardb.storage.models import Configuration, Measurement
from cstardb.text.files import decode
from cstardb.text.value_checks import column_name


def store_values(store: Store, configuration: Configuration, path: Path) -> None:
    values = read_values(path, store.journal.read(path, limits.INPUT_MIB))
    rows = [Incoming((configuration.id, name), x, (x,), str(path), name) for name, x in values.items()]
    own = Measurement.configuration_id == configuration.id
    store.add(MEASUREMENTS, rows, store.earlier(MEASUREMENTS, Measurement.value, own))
    for name in filter(BUILT_IN.__contains__, values):
        store.journal.warn(
            f"the value {name} replaces the built-in {name}, in all results that rest on it. "
            "If that is not meant, retract the job, and rename the value"
        )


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
