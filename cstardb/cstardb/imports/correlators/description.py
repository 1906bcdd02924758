"""Settles what holds for a whole named correlator: its symmetry, flavours, labels and length."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cstardb.analysis.names import BUILT_IN
from cstardb.analysis.quark_roles import roles
from cstardb.ensembles.file import NAME
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.series import Reading, Series
from cstardb.imports.correlators.symmetry import SIGNS, Evidence
from cstardb.records.ensembles import CorrelatorInfo
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import TEXT

WORD = NAME.where(
    f"printable text of 1 to {limits.NAME_CHARACTERS} characters, without blanks at its ends",
    lambda text: len(text) <= limits.NAME_CHARACTERS,
)
_SYMMETRY = TEXT.where("even, odd or none", lambda text: text in (*SIGNS, "none"))
_MEASURED = ("P_", "A0_")


class Description(NamedTuple):
    symmetry: str
    flavours: tuple[str, ...]
    labels: dict[str, str]
    slices: int


class Statement(NamedTuple):
    """What an import says of its correlator."""

    symmetry: str | None
    flavours: tuple[str, ...]
    labels: dict[str, str]

    @classmethod
    def of(
        cls, ensemble: Ensemble, symmetry: str | None, flavours: Sequence[str], labels: Mapping[str, object]
    ) -> "Statement":
        return cls(
            None if symmetry is None else _SYMMETRY.check("the symmetry", symmetry),
            _pair(ensemble, flavours) if flavours else (),
            {
                WORD.check("the key of a label", k): WORD.check(f"the label {k}", str(v))
                for k, v in labels.items()
            },
        )

    def with_columns(self, ensemble: Ensemble, stated: Mapping[str, tuple[str, str]]) -> "Statement":
        """Completed by the columns of an exported table."""
        if not stated:
            return self
        texts, place = {key: text for key, (text, _) in stated.items()}, next(iter(stated.values()))[1]
        try:
            labels = json.loads(texts.get("labels", "{}"))
        except (ValueError, RecursionError):
            labels = None
        if not isinstance(labels, dict):
            raise CstardbError(f'{place}: the column labels must hold JSON such as {{"smearing": "gauss"}}')
        flavours = self.flavours or [name for name in texts.get("flavours", "").split(",") if name]
        try:
            return self.of(ensemble, self.symmetry or texts.get("symmetry"), flavours, labels | self.labels)
        except CstardbError as error:
            raise CstardbError(f"{place}: {error}") from None


def check_name(name: str) -> None:
    WORD.check("the name of a correlator", name)
    if name in BUILT_IN:
        raise CstardbError(f"{name} is a built-in observable; give the correlator another name")
    if name.startswith(_MEASURED):
        raise CstardbError(
            f"names that begin with {' or '.join(_MEASURED)} are those of the correlators that cstardb measures; "
            f"give {name} another one"
        )


def _pair(ensemble: Ensemble, names: Sequence[str]) -> tuple[str, ...]:
    known = roles(ensemble.flavours) | {flavour.name: flavour for flavour in ensemble.flavours}
    if len(names) != 2:
        raise CstardbError(f"--flavours takes two flavours, such as u,d, not {','.join(names)}")
    if unknown := [name for name in names if name not in known]:
        raise CstardbError(
            f"{ensemble.name} has no flavour {unknown[0]!r}; it has {', '.join(known) or 'none'}"
        )
    return tuple(
        flavour.name for flavour in sorted((known[name] for name in names), key=lambda f: f.position)
    )


def settle(
    statement: Statement,
    stored: CorrelatorInfo | None,
    series: Sequence[Series],
    reading: Reading,
    again: bool,
) -> Description:
    """What is not stated is inherited. Only a new correlator's symmetry is read from its data."""
    if stored and not again:
        _refuse_contradictions(statement, stored)
    symmetry = statement.symmetry or (stored.symmetry if stored else None)
    slices = _common_length(series, reading.extent, None if again or not stored else stored.slices)
    _check_length(series[0], symmetry, reading.extent)
    if slices == reading.extent and symmetry != "none":
        evidence = Evidence(series)
        if symmetry is None:
            symmetry = evidence.clear_symmetry()
            found = "neither even nor odd" if symmetry == "none" else symmetry
            reading.journal.warn(
                f"the data of {reading.name} look {found} about T/2, so its symmetry is taken to be {symmetry}; "
                "--symmetry with --again changes that"
            )
        elif evidence.contradicts(symmetry):
            reading.journal.warn(
                f"the symmetry of {reading.name} is {symmetry}, but these data are clearly not {symmetry} about "
                "T/2. Does t count from the source? --symmetry with --again changes it"
            )
    assert symmetry is not None
    flavours, labels = (stored.flavours, stored.labels) if stored else ((), {})
    return Description(symmetry, statement.flavours or flavours, labels | statement.labels, slices)


def _refuse_contradictions(statement: Statement, stored: CorrelatorInfo) -> None:
    pairs = {
        "the symmetry": (stored.symmetry, statement.symmetry),
        "the flavours": (",".join(stored.flavours), ",".join(statement.flavours)),
        **{
            f"the label {key} =": (stored.labels.get(key, ""), text) for key, text in statement.labels.items()
        },
    }
    for what, (old, new) in pairs.items():
        if old and new and old != new:
            raise CstardbError(
                f"{stored.name} is stored with {what} {old}, not {new}; nothing was stored. Give another "
                "correlator another name with --as, or correct this one with --again"
            )


def _common_length(series: Sequence[Series], extent: int, stored: int | None) -> int:
    lengths = Counter(len(own.values) for own in series)
    usual = stored or (extent if extent in lengths else max(lengths, key=lambda n: (lengths[n], n)))
    for own in series:
        if (length := len(own.values)) != usual:
            other = (
                "the stored ones have"
                if stored
                else next(f"{x.title} has" for x in series if len(x.values) == usual)
            )
            gap = f", so time slice {length} is missing" * (length < usual)
            raise CstardbError(
                f"{own.place_of(length - 1)}: {own.title} has {length} time slices, but {other} {usual}{gap}"
            )
    return usual


def _check_length(first: Series, symmetry: str | None, extent: int) -> None:
    length, folded = len(first.values), extent // 2 + 1
    if length == extent or (length < extent and symmetry == "none") or (length == folded and symmetry):
        return
    advice = ""
    if length < extent:
        advice = f", so time slice {length} is missing. A shorter correlator needs --symmetry none"
        advice += ", or even or odd if it is already folded" * (length == folded)
    raise CstardbError(
        f"{first.place_of(length - 1)}: {first.title} has {length} time slices, but the ensemble has {extent}{advice}"
    )
