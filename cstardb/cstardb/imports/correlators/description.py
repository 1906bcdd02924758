"""Settles what holds for a whole named correlator: its symmetry, flavours, labels and times."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cstardb.analysis.names import BUILT_IN
from cstardb.analysis.quark_roles import roles
from cstardb.ensembles.file import NAME
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.channels import other_channel
from cstardb.imports.correlators.series import Reading, Series
from cstardb.imports.correlators.symmetry import SIGNS, Evidence, binned
from cstardb.imports.correlators.times import Times
from cstardb.imports.correlators.unshifted import find_unshifted
from cstardb.records.ensembles import CorrelatorInfo
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import TEXT

WORD = NAME.where(
    f"printable text of 1 to {limits.NAME_CHARACTERS} characters, without blanks at its ends",
    lambda text: len(text) <= limits.NAME_CHARACTERS,
)
_SYMMETRY = TEXT.where("even, odd or none", lambda text: text in (*SIGNS, "none"))
_MEASURED = ("P_", "A0_")
# As a share of |C(t)| + |C(T − t)|. The noise of a short, autocorrelated history can fake a smaller asymmetry.
GROSS = 0.3


class Description(NamedTuple):
    symmetry: str
    flavours: tuple[str, ...]
    labels: dict[str, str]
    times: range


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
    peers: Sequence[Series],
    series: Sequence[Series],
    reading: Reading,
    times: Times,
    again: bool,
) -> Description:
    """What is not stated is inherited. Only a new correlator's symmetry is read from its data."""
    if stored and not again:
        _refuse_contradictions(statement, stored)
    # What was found before a shift says nothing of the shifted data.
    is_judged_anew = stored and again and stored.symmetry == "none" and any(own.x0 for own in series)
    known = statement.symmetry or (stored.symmetry if stored and not is_judged_anew else None)
    symmetry = judge(() if again else peers, series, known, reading, times)
    flavours, labels = (stored.flavours, stored.labels) if stored else ((), {})
    if known is None:
        found = "neither even nor odd" if symmetry == "none" else symmetry
        reading.journal.warn(
            f"the data of {reading.name} look {found} about T/2, so its symmetry is taken to be {symmetry}; "
            "--symmetry with --again changes that"
        )
    span = range(series[0].first, series[0].last + 1)
    return Description(symmetry, statement.flavours or flavours, labels | statement.labels, span)


def judge(
    peers: Sequence[Series], series: Sequence[Series], symmetry: str | None, reading: Reading, times: Times
) -> str:
    """Refuses new series that are not one correlator with each other and their stored peers. Gives its symmetry."""
    _require_common_times(peers, series, reading)
    _check_times(series[0], symmetry, reading)
    if other := other_channel(peers, series, reading.ignored):
        raise CstardbError(
            f"{other[1]}, so these are not one correlator. Read each sort of file with the dataset that has the "
            f"right attributes. If they are to be averaged, give {reading.option('ignore-attribute', other[0])}"
        )
    # One configuration is too noisy to tell much, so a program's output is judged with the earlier ones.
    together = [*(x for x in peers if (x.first, x.last) == (series[0].first, series[0].last)), *series]
    sample = together if reading.has_recipe else series
    is_as_it_stands = all(own.x0 == 0 for own in series)
    times.require_no_jump(sample, reading)
    for found in () if is_as_it_stands else find_unshifted(together, reading.extent):
        is_stated = all(own.x0 is not None for own in found.series)
        if not (is_stated and found.is_by_symmetry and symmetry == "none"):
            raise _not_from_the_source(found.series, series, found.cause, reading)
    if symmetry == "none":
        return symmetry
    evidence = Evidence(binned(sample, reading.extent))
    if symmetry is None:
        return evidence.clear_symmetry()
    fault = (
        f"the symmetry of {reading.name} is {symmetry}, but these data are clearly not {symmetry} about T/2"
    )
    if not is_as_it_stands and evidence.contradicts(symmetry, GROSS):
        raise CstardbError(
            f"{series[0].place}: {fault}. Give the right one with {reading.option('symmetry')}, or the time of "
            f"the source with {reading.option('x0', 'N')}; {reading.option('x0', 0)} takes them as they are"
        )
    if evidence.contradicts(symmetry):
        reading.journal.warn(f"{fault}, so fits use only their {symmetry} part")
    return symmetry


def _not_from_the_source(
    wrong: Sequence[Series], new: Sequence[Series], cause: str, reading: Reading
) -> CstardbError:
    ids = set(map(id, new))
    place = next((own for own in wrong if id(own) in ids), wrong[0]).place
    others = ", or with {x0} in --pattern or --dataset" * (not reading.has_recipe)
    return CstardbError(
        f"{place}: t does not count from the source of {reading.name}, since {cause}. Give the time of the source "
        f"with {reading.option('x0', 'N')}{others}; {reading.option('x0', 0)} takes the times as they are"
    )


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


def _require_common_times(peers: Sequence[Series], series: Sequence[Series], reading: Reading) -> None:
    spans = Counter((own.first, own.last) for own in series)
    usual = max(spans, key=lambda span: (span == (0, reading.extent - 1), spans[span], span[1] - span[0]))
    model = peers[-1] if peers else next(own for own in series if (own.first, own.last) == usual)
    other = "the stored ones have" if peers else f"{model.title} has"
    for own in series:
        if own.first != model.first:
            advice = f"; give {reading.option('first-time', 'N')}" * (not own.states_times)
            raise CstardbError(
                f"{own.place}: {own.title} begins at t = {own.first}, but {other} the times "
                f"{model.first}-{model.last}{advice}"
            )
        if (length := len(own.values)) != len(model.values):
            subject = "it" if reading.has_recipe else own.title
            gap = f", so time slice {own.last + 1} is missing" * (own.last < model.last)
            raise CstardbError(
                f"{own.place_of(length - 1)}: {subject} has {length} time slices, but {other} "
                f"{len(model.values)}{gap}"
            )


def _check_times(own: Series, symmetry: str | None, reading: Reading) -> None:
    """A file that ends early may have been cut off, so the user has to say what it is."""
    length, extent, centre = len(own.values), reading.extent, reading.extent // 2
    if symmetry in SIGNS and own.first >= centre:
        raise CstardbError(
            f"{own.place}: {own.title} begins at t = {own.first}, so it has no first half to fold onto; "
            f"give {reading.option('symmetry', 'none')}"
        )
    has_both_halves = own.last >= extent - max(own.first, 1) and own.first < centre
    is_meant = symmetry == "none" or (symmetry and (own.first or own.last == centre))
    if length <= extent and (has_both_halves or is_meant):
        return
    advice = ""
    if length < extent:
        advice = f", so time slice {(own.last + 1) % extent} is missing. A shorter correlator needs "
        advice += reading.option("symmetry", "none")
        advice += ", or even or odd if it is already folded" * (own.last == centre)
        advice += f". If it does not begin at t = 0, give {reading.option('first-time', 'N')}" * (
            not own.states_times and not own.first
        )
    raise CstardbError(
        f"{own.place_of(length - 1)}: {own.title} has {length} time slices, but the ensemble has {extent}{advice}"
    )
