"""The four tables of the RC* paper, before they take a format."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cstardb.report.gather import Subject
from cstardb.text.notation import with_error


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


_NAME = Heading("ensemble", "ensemble")
_RESULTS = {
    ("scale", "Scale and coupling"): [
        Heading("a_fm", "a [fm]", "$a$ [fm]"),
        Heading("alpha_r", "α_R", r"$\alpha_R$"),
        Heading("l_fm", "L [fm]", "$L$ [fm]"),
        Heading("m_pi_l", "m(π±)·L", r"$m_{\pi^\pm} L$"),
        Heading("sign", "mean sign"),
    ],
    ("masses", "Masses in MeV"): [
        Heading("m_pi_mev", "π±", r"$m_{\pi^\pm}$"),
        Heading("dm_k_mev", "K⁰ − K±", r"$m_{K^0} - m_{K^\pm}$"),
        Heading("m_d0_mev", "D⁰", "$m_{D^0}$"),
        Heading("dm_d_mev", "D± − D⁰", r"$m_{D^\pm} - m_{D^0}$"),
        Heading("photon_mev", "π√3/L", r"$\pi\sqrt{3}/L$"),
    ],
    ("phis", "Tuning observables"): [Heading(f"phi{n}", f"φ{'₀₁₂₃'[n]}", rf"$\phi_{n}$") for n in range(4)],
}


def build_tables(subjects: Sequence[Subject]) -> list[Table]:
    return [
        _parameters(subjects),
        *(_results(key, title, headings, subjects) for (key, title), headings in _RESULTS.items()),
    ]


def _parameters(subjects: Sequence[Subject]) -> Table:
    flavours = list(dict.fromkeys(flavour.name for subject in subjects for flavour in subject.info.flavours))
    headings = [
        _NAME,
        Heading("lattice", "lattice"),
        Heading("beta", "β", r"$\beta$"),
        Heading("alpha0", "α₀", r"$\alpha_0$"),
        *(Heading(f"kappa_{name}", f"κ({name})") for name in flavours),
        Heading("configurations", "configurations"),
    ]
    table = Table("parameters", "Parameters", headings)
    for position, subject in enumerate(subjects):
        info = subject.info
        kappas = {flavour.name: flavour.kappa for flavour in info.flavours}
        numbers = [
            info.su3["beta"] if info.su3 else None,
            info.u1["alpha"] if info.u1 else 0,
            *map(kappas.get, flavours),
            sum(replica.configurations for replica in info.replicas),
        ]
        cells = [Cell("") if number is None else Cell(str(number), True, position) for number in numbers]
        table.rows.append([Cell(info.name), Cell("×".join(map(str, info.size))), *cells])
    return table


def _results(key: str, title: str, headings: list[Heading], subjects: Sequence[Subject]) -> Table:
    table = Table(key, title, [_NAME, *headings])
    for position, subject in enumerate(subjects):
        row = [Cell(subject.info.name)]
        for heading in headings:
            if estimate := subject.estimate(heading.key):
                row.append(Cell(with_error(estimate.value, estimate.error, digits=1), True, position))
                continue
            if (reason := subject.reason(heading.key)) not in table.notes:
                table.notes.append(reason)
            row.append(Cell("", note=table.notes.index(reason) + 1))
        table.rows.append(row)
    return table
