"""What the user says of a correlator: its name, symmetry, flavours, labels and times."""

import json
from array import array
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from cstardb.analysis.names import BUILT_IN
from cstardb.analysis.quark_roles import roles
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.channels import other_channel
from cstardb.imports.correlators.series import Reading, Series
from cstardb.imports.correlators.shape import SIGNS, Evidence, binned, find_unshifted
from cstardb.records.ensembles import CorrelatorInfo
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import FROM_ZERO, NAME, TEXT
from cstardb_compute.schema.physics import Lattice

WRAP = TEXT.where("periodic or antiperiodic", lambda text: text in ("periodic", "antiperiodic"))

_FEWEST_FOR_A_SIGN = 4


@dataclass(frozen=True)
class Times:
    """What the user says of the times in the files."""

    x0: tuple[int, ...] | Literal["source"] | None
    """One for all sources, or one for each. "source" means that their labels are their times."""
    first: int | None
    wrap: str | None

    @classmethod
    def of(cls, x0: object, first: object, wrap: object, extent: int) -> "Times":
        time = FROM_ZERO.where(f"a time slice from 0 to {extent - 1}", lambda t: t < extent)
        several = time.list_of("").convert(x0)
        return cls(
            x0 if x0 is None else "source" if str(x0) == "source" else several or (time.check("x0", x0),),
            None if first is None else time.check("the first time", first),
            None if wrap is None else WRAP.check("wrap", wrap),
        )

    def apply(self, series: Sequence[Series], reading: Reading, lattice: Lattice) -> None:
        by_label = self._by_label(series, reading)
        for own in series:
            if not own.states_times:
                own.first = self.first or 0
            elif self.first not in (None, own.first):
                raise CstardbError(
                    f"{own.place}: the times of {own.title} begin at {own.first}, not at {self.first}; "
                    f"{reading.option('first-time')} is for values without times"
                )
            if own.first and own.last >= reading.extent:
                raise CstardbError(
                    f"{own.place}: {own.title} has the times {own.first}-{own.last}, but those of the ensemble "
                    f"go from 0 to {reading.extent - 1}"
                )
            if (x0 := by_label.get(own.source, own.x0)) != own.x0 and own.x0 is not None:
                raise CstardbError(f"{own.place}: {{x0}} is {own.x0} here, but --x0 says {x0}")
            own.x0 = x0
            if x0:
                self._shift(own, x0, reading, lattice)

    def _by_label(self, series: Sequence[Series], reading: Reading) -> dict[str, int]:
        if self.x0 is None:
            return {}
        labels = sorted({own.source for own in series}, key=natural_order)
        if self.x0 == "source":
            if odd := next((x for x in series if not (x.source.isascii() and x.source.isdigit())), None):
                raise CstardbError(f"{odd.place}: the label of the source, {odd.source!r}, is no time")
            return {label: int(label) for label in labels}
        if len(self.x0) not in (1, len(labels)):
            raise CstardbError(
                f"{series[0].place}: {reading.option('x0')} has {len(self.x0)} times, but the number of "
                f"sources is {len(labels)}"
            )
        return dict(zip(labels, self.x0 * len(labels), strict=False))

    def _shift(self, own: Series, x0: int, reading: Reading, lattice: Lattice) -> None:
        extent, source = reading.extent, f"{own.place}: the source of {own.title} is at {x0}"
        keep = f"{reading.option('x0', 0)} keeps the times of the file"
        if x0 >= extent:
            raise CstardbError(f"{source}, but the times of the ensemble go from 0 to {extent - 1}")
        if lattice.time_boundary != "periodic" and 2 * x0 > extent:
            raise CstardbError(
                f"{source}, so t would soon run into the {lattice.time_boundary} boundary. Mirror the values, "
                f"so that t counts away from it, or {keep}"
            )
        if len(own.values) == extent:
            sign = -1 if self.wrap == "antiperiodic" else 1
            own.values = own.values[x0:] + array("d", (sign * x for x in own.values[:x0]))
            own.lines = [*own.lines[x0:], *own.lines[:x0]]
        elif own.first >= x0:
            own.first -= x0
        else:
            raise CstardbError(
                f"{source}, and it has only the times {own.first}-{own.last}. Times before the source "
                f"need all {extent} slices; otherwise, {keep}"
            )

    def require_no_jump(self, series: Sequence[Series], reading: Reading) -> None:
        """A baryon changes its sign where it crosses the boundary, and the shift moves that into its middle."""
        groups = defaultdict(list)
        for own in series:
            if self.wrap is None and own.x0 and len(own.values) == reading.extent >= own.x0 + 3 > 4:
                groups[own.x0].append(own)
        for x0, group in groups.items():
            seam = reading.extent - x0
            if _jumps(np.array([own.values[seam - 2 : seam + 2] for own in group])):
                raise CstardbError(
                    f"{group[-1].place}: {reading.name} changes its sign at t = {seam}, where it crosses the end "
                    f"of the lattice, as a baryon does. {reading.option('wrap', 'antiperiodic')} undoes that, and "
                    f"{reading.option('wrap', 'periodic')} keeps it"
                )


def _jumps(rows: np.ndarray) -> bool:
    """Whether four slices change their sign in the middle, while their modulus goes on smoothly."""
    mean = rows.mean(axis=0) * (1, 1, -1, -1)
    is_clear = np.sign(mean[0]) * mean > 5 * rows.std(axis=0) / np.sqrt(len(rows))
    if len(rows) < _FEWEST_FOR_A_SIGN or not is_clear.all():
        return False
    return bool((np.abs(np.diff(np.log(np.abs(mean)), 2)) < np.log(2)).all())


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
