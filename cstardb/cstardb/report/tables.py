"""The four tables of the RC* paper and that of the user's own observables, before they take a format."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cstardb.records.results import Estimate
from cstardb.report.gather import Subject
from cstardb.text.notation import in_quark_order, with_error
from cstardb.weights.composition import Weighting


class Heading(NamedTuple):
    key: str
    text: str
    latex: str | None = None


class Cell(NamedTuple):
    text: str
    is_number: bool = False
    subject: int | None = None
    """Whose provenance the number leads to."""
    note: int | None = None


@dataclass
class Table:
    key: str
    title: str
    headings: list[Heading]
    rows: list[list[Cell]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Why cells are empty, numbered from 1."""
    remarks: dict[str, list[int]] = field(default_factory=dict)
    """What a reader must know of some rows, which are listed by position."""

    def empty_cell(self, reason: str) -> Cell:
        if reason not in self.notes:
            self.notes.append(reason)
        return Cell("", note=self.notes.index(reason) + 1)

    def add_row(self, cells: list[Cell], remarks: Iterable[str] = ()) -> None:
        for remark in dict.fromkeys(remarks):
            self.remarks.setdefault(remark, []).append(len(self.rows))
        self.rows.append(cells)

    @property
    def has_numbers(self) -> bool:
        return any(cell.is_number for row in self.rows for cell in row)

    @property
    def footnotes(self) -> list[str]:
        """The remarks, each with the ensembles that it concerns."""
        return [
            f"{', '.join(dict.fromkeys(self.rows[row][0].text for row in rows))}: {remark}"
            for remark, rows in self.remarks.items()
        ]


_NAME = Heading("ensemble", "ensemble")
_RESULTS = {
    ("scale", "Scale and coupling"): [
        Heading("a_fm", "a [fm]", "$a$ [fm]"),
        Heading("alpha_r", "α_R", r"$\alpha_R$"),
        Heading("l_fm", "L [fm]", "$L$ [fm]"),
        Heading("m_pi_l", "m(π±)·L", r"$m_{\pi^\pm} L$"),
        Heading("sign", "mean sign"),
    ],
    ("masses", "Masses"): [
        Heading("m_pi_mev", "π± [MeV]", r"$m_{\pi^\pm}$ [MeV]"),
        Heading("dm_k_mev", "K⁰ − K± [MeV]", r"$m_{K^0} - m_{K^\pm}$ [MeV]"),
        Heading("m_d0_mev", "D⁰ [MeV]", "$m_{D^0}$ [MeV]"),
        Heading("dm_d_mev", "D± − D⁰ [MeV]", r"$m_{D^\pm} - m_{D^0}$ [MeV]"),
        Heading("photon_mev", "π√3/L [MeV]", r"$\pi\sqrt{3}/L$ [MeV]"),
    ],
    ("phis", "Tuning observables"): [Heading(f"phi{n}", f"φ{'₀₁₂₃'[n]}", rf"$\phi_{n}$") for n in range(4)],
}
_WEIGHTINGS = {
    "unweighted": "unweighted, so signs and reweighting factors are left out (--unweighted)",
    "assume-positive": "unknown signs are assumed to be positive (--assume-positive)",
}


def build_tables(subjects: Sequence[Subject], weighting: Weighting) -> list[Table]:
    published = (_results(key, title, own, subjects, weighting) for (key, title), own in _RESULTS.items())
    tables = [_parameters(subjects, weighting), *published, _own_observables(subjects, weighting)]
    return [table for table in tables if table.rows]


def _parameters(subjects: Sequence[Subject], weighting: Weighting) -> Table:
    flavours = in_quark_order(flavour.name for subject in subjects for flavour in subject.info.flavours)
    headings = [
        _NAME,
        Heading("lattice", "lattice"),
        Heading("beta", "β", r"$\beta$"),
        Heading("alpha0", "α₀", r"$\alpha_0$"),
        *(Heading(f"kappa_{name}", f"κ({name})") for name in flavours),
        Heading("configurations", "configurations"),
        Heading("csw_su3", "c_sw SU(3)", r"$c_\mathrm{sw}^{SU(3)}$"),
        Heading("csw_u1", "c_sw U(1)", r"$c_\mathrm{sw}^{U(1)}$"),
        Heading("time_boundary", "time"),
        Heading("cstar", "C* directions", "C$^*$"),
    ]
    table = Table("parameters", "Parameters", headings)
    for position, subject in enumerate(subjects):
        info = subject.info
        own = sorted(info.flavours, key=lambda flavour: flavours.index(flavour.name))
        kappas = {flavour.name: flavour.kappa for flavour in own}
        numbers = [
            info.su3["beta"] if info.su3 else None,
            info.u1["alpha"] if info.u1 else 0,
            *map(kappas.get, flavours),
            subject.chosen,
            _shared(flavour.csw_su3 for flavour in own if info.su3),
            _shared(flavour.csw_u1 for flavour in own if info.u1 and flavour.qhat),
        ]
        cells = [Cell("") if number is None else Cell(str(number), True, position) for number in numbers]
        boundaries = [Cell(info.time_boundary), Cell(str(info.cstar), True)]
        row = [Cell(info.name), Cell("×".join(map(str, info.size))), *cells, *boundaries]
        table.add_row(row, _remarks(weighting, ()))
    return table


def _shared(values: Iterable[float]) -> str | None:
    """One number if all flavours agree, and otherwise that of each."""
    texts = list(map(str, values))
    return " / ".join(texts[:1] if len(set(texts)) == 1 else texts) or None


def _results(
    key: str, title: str, headings: list[Heading], subjects: Sequence[Subject], weighting: Weighting
) -> Table:
    table = Table(key, title, [_NAME, *headings])
    for position, subject in enumerate(subjects):
        row, estimates = [Cell(subject.info.name)], [subject.estimate(heading.key) for heading in headings]
        for heading, estimate in zip(headings, estimates, strict=True):
            if heading.key == "sign" and subject.assumes_signs:
                row.append(table.empty_cell("the signs are assumed, and not measured"))
            elif estimate:
                row.append(Cell(with_error(estimate.value, estimate.error, digits=1), True, position))
            else:
                row.append(table.empty_cell(subject.reason(heading.key)))
        table.add_row(row, _remarks(weighting, filter(None, estimates)))
    return table


def _own_observables(subjects: Sequence[Subject], weighting: Weighting) -> Table:
    headings = [
        _NAME,
        *(Heading(name, name) for name in ("observable", "formula", "result", "configurations")),
    ]
    table = Table("observables", "Imported and defined observables", headings)
    for position, subject in enumerate(subjects):
        for name, estimate in subject.own_observables.items():
            texts = (subject.info.name, name, "" if estimate.formula == name else estimate.formula or "")
            result = Cell(with_error(estimate.value, estimate.error), True, position)
            table.add_row(
                [*map(Cell, texts), result, Cell(str(estimate.n), True)], _remarks(weighting, [estimate])
            )
    return table


def _remarks(weighting: Weighting, estimates: Iterable[Estimate]) -> Iterator[str]:
    if weighting in _WEIGHTINGS:
        yield _WEIGHTINGS[weighting]
    for estimate in estimates:
        if estimate.error is None:
            yield "(?) marks an error that is unknown, since the result rests on something that never changed"
        yield from (f"the imported column {name} replaces the built-in {name}" for name in estimate.replaced)
