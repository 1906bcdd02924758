"""What the user says of a correlator: its name, symmetry, flavours, labels and times."""

import json
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from cstardb.analysis.names import BUILT_IN
from cstardb.analysis.quark_roles import roles
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.imports.correlators.series import Reading, Series
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import FROM_ZERO, NAME, TEXT
from cstardb_compute.schema.physics import Lattice

_SYMMETRY = TEXT.where("even, odd or none", lambda text: text in ("even", "odd", "none"))
_WRAP = TEXT.where("periodic or antiperiodic", lambda text: text in ("periodic", "antiperiodic"))
_MEASURED = ("P_", "A0_")


def check_name(name: str) -> None:
    NAME.check("the name of a correlator", name)
    if name in BUILT_IN:
        raise CstardbError(f"{name} is a built-in observable; give the correlator another name")
    if name.startswith(_MEASURED):
        raise CstardbError(
            f"names that begin with {' or '.join(_MEASURED)} are those of the correlators that cstardb measures; "
            f"give {name} another one"
        )


class Statement(NamedTuple):
    """What an import or a recipe says of its correlator."""

    symmetry: str | None
    flavours: tuple[str, ...]
    labels: dict[str, str]
    times: "Times"
    source: str = ""
    """It goes before the label of each source."""

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        symmetry: str | None,
        flavours: Sequence[str],
        labels: Mapping[str, object],
        times: "Times",
        source: str = "",
    ) -> "Statement":
        return cls(
            None if symmetry is None else _SYMMETRY.check("the symmetry", symmetry),
            _pair(ensemble, flavours) if flavours else (),
            {
                NAME.check("the key of a label", k): NAME.check(f"the label {k}", str(v))
                for k, v in labels.items()
            },
            times,
            source,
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
        symmetry = self.symmetry or texts.get("symmetry")
        flavours = self.flavours or [name for name in texts.get("flavours", "").split(",") if name]
        try:
            return self.of(ensemble, symmetry, flavours, labels | self.labels, self.times, self.source)
        except CstardbError as error:
            raise CstardbError(f"{place}: {error}") from None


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


@dataclass(frozen=True)
class Times:
    """Makes t count from the source: C(t) is what the file has at the time (x0 + t) mod T."""

    x0: tuple[int, ...] | Literal["source"] | None
    """One for all sources, or one for each. "source" means that their labels are their times."""
    first: int | None
    wrap: str | None

    @classmethod
    def of(cls, x0: Any, first: object, wrap: object, extent: int) -> "Times":
        time = FROM_ZERO.where(f"a time slice from 0 to {extent - 1}", lambda t: t < extent)
        if x0 is not None and str(x0) != "source":
            x0 = time.list_of("").convert(x0) or (time.check("x0", x0),)
        return cls(
            x0,
            None if first is None else time.check("the first time", first),
            None if wrap is None else _WRAP.check("wrap", wrap),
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
