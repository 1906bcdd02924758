"""The options of importing runs, tables and correlators."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Literal

from cstardb.errors import CstardbError
from cstardb.options.common import FilePath, FilePaths, Name, Names, Progress, listed
from cstardb.options.declaration import Must, Options, Usage
from cstardb.text.value_checks import NAME, TEXT

_SPACING = TEXT.where(
    "two numbers such as 40:10, if configuration 1 belongs to trajectory 40 and one was saved every 10",
    re.compile(r"([1-9][0-9]{0,8}:[1-9][0-9]{0,8})?").fullmatch,
)


class Importing(Options):
    heading = "Storing"

    again: Annotated[bool, "Let values that differ from the stored ones become the current ones."] = False
    dry_run: Annotated[bool, "Show what would be stored, and store nothing."] = False


class RunHints(Options):
    heading = "What the run may not tell"

    harmless: Annotated[
        Names | None, Usage("NAME..."), "An unknown section or key that does not change the theory."
    ] = None
    flow_labels: Annotated[
        Literal["trajectory", "configuration"] | None, "What ms3 and ms5 records count."
    ] = None
    trajectories: Annotated[
        str | None,
        Must(_SPACING, "the trajectories"),
        Usage("FIRST:STEP"),
        "The trajectories that were saved.",
    ] = None
    factors: Annotated[
        str | None, Usage("TYPE:FLAVOUR,…"), "What the ms1 factors are, in place of its input and log."
    ] = None
    openqxd_version: Annotated[Literal["1.0", "1.1"] | None, "The version of openQ*D."] = None

    @property
    def spacing(self) -> tuple[int, int] | None:
        first, _, step = (self.trajectories or "").partition(":")
        return (int(first), int(step)) if step else None

    @property
    def version(self) -> tuple[int, int] | None:
        return (1, int(self.openqxd_version[-1])) if self.openqxd_version else None


class RunImport(Importing, RunHints, kw_only=False):
    folder: Annotated[FilePath, Usage("DIR"), "The folder that holds the inputs, logs and data."]
    ensemble: Annotated[
        str,
        Must(NAME, "the name of an ensemble"),
        Usage("--ensemble NAME"),
        "The ensemble, which is created if it is new.",
    ]
    _: KW_ONLY
    flavours: Annotated[
        Names | None, Usage("u,d,c"), "Names for the flavours, in the order of the input."
    ] = None
    replicas: Annotated[Names | None, Usage("--replica RUN..."), "Only this run."] = None
    exclude: Annotated[Names | None, Usage("PATTERN..."), "Leave out such files or folders."] = None
    progress: Progress | None = None


class TableFormat(Options):
    heading = "Reading the files"

    sheet: Annotated[str | None, Usage("NAME"), "The sheet, if several hold a table."] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, "The decimal mark, if the numbers leave it open."
    ] = None


class TableImport(Importing, TableFormat, kw_only=False):
    ensemble: Name
    file: Annotated[FilePath, Usage("FILE"), "Text with any usual separator, or xlsx."]
    _: KW_ONLY
    replica: Annotated[str | None, Usage("NAME"), "The replica of all rows, if no column gives it."] = None
    weight: Annotated[Names | None, Usage("A,B..."), "The columns whose product is the weight."] = None
    modulus: Annotated[bool, "The weight lacks its sign, which the flavours' signs then give."] = False
    observables: Annotated[
        Names | None,
        Usage("--observable COLUMN..."),
        "Take this column as an observable, although it is named like a weight.",
    ] = None
    replace: Annotated[
        Names | None, Usage("COLUMN..."), "Use this column in place of the built-in observable of its name."
    ] = None
    ignore: Annotated[Names | None, Usage("COLUMN..."), "Leave this column out."] = None
    create: Annotated[bool, "Create unknown configurations, also beside ones that have files."] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("weight", "observables", "replace", "ignore"):
            setattr(self, name, listed(getattr(self, name)))


class CorrelatorFormat(TableFormat):
    heading = TableFormat.heading

    part: Annotated[Literal["real", "imag"] | None, "The part of complex values to store."] = None
    column: Annotated[str | None, Usage("NAME"), "The column of values, if there are several."] = None
    pattern: Annotated[
        str | None, Usage("TEXT"), "The files' names, with {config}, {source}, {x0}, {replica} and *."
    ] = None
    dataset: Annotated[
        str | None, Usage("PATH"), "The dataset in an HDF5 file. It may hold the same placeholders."
    ] = None
    numbers: Annotated[
        str | Iterable[int] | None,
        Usage("NUMBERS|NAME"),
        "The configurations in the rows of an HDF5 array: such as 4-400:4, or a dataset or attribute.",
    ] = None
    ignore_attributes: Annotated[
        Names | None, Usage("--ignore-attribute NAME..."), "An attribute that may differ between files."
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.ignore_attributes = listed(self.ignore_attributes)
        if not isinstance(self.numbers, str | None):
            self.numbers = ",".join(map(str, self.numbers))


def _read_source_times(text: str) -> int | list[int] | str:
    """What is no list of numbers is left for the import to judge."""
    try:
        times = [int(word) for word in text.split(",")]
    except ValueError:
        return text
    return times if len(times) > 1 else times[0]


class CorrelatorTimes(Options):
    heading = "Times"

    x0: Annotated[
        int | Sequence[int] | Literal["source"] | None,
        Usage("N", _read_source_times),
        "The time of the source, if t counts from the lattice's origin. A list such as 0,16 has one for each "
        "source, and `source` takes their labels. 0 takes the times as they are.",
    ] = None
    first_time: Annotated[int | None, "The time of the first value, if the file states no times."] = None
    wrap: Annotated[
        Literal["periodic", "antiperiodic"] | None,
        "With --x0: whether values change their sign across the end of the lattice, as baryons do.",
    ] = None


def _read_labels(labels: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for label in labels:
        key, equals, value = map(str.strip, label.partition("="))
        if not equals:
            raise CstardbError(f"--label takes KEY=VALUE, such as smearing=gauss, not {label!r}")
        if found.setdefault(key, value) != value:
            raise CstardbError(f"the label {key} is given twice")
    return found


class CorrelatorImport(Importing, CorrelatorTimes, CorrelatorFormat, kw_only=False):
    ensemble: Name
    files: Annotated[
        FilePaths,
        Usage("FILE..."),
        "Tables, a text file for each configuration, HDF5 files, or folders of them.",
    ]
    name: Annotated[str, Usage("--as X"), "The name of the correlator."]
    _: KW_ONLY
    symmetry: Annotated[
        Literal["even", "odd", "none"] | None, "Its symmetry about T/2. Default: as the data show."
    ] = None
    flavours: Annotated[
        Names | None, Usage("u,d"), "Its two quarks, if it is to serve the built-in meson masses."
    ] = None
    labels: Annotated[
        Mapping[str, object] | None, Usage("--label KEY=VALUE...", _read_labels), "Such as smearing=gauss."
    ] = None
    source: Annotated[
        str | None, Usage("LABEL"), "Keeps these values apart from other sources on a configuration."
    ] = None
    replica: Annotated[str | None, Usage("NAME"), "The replica, if the files do not give it."] = None
    progress: Progress | None = None
