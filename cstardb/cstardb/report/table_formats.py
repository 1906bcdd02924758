"""Tables as LaTeX, Markdown and CSV. Whatever a user named stays text in each."""

import re
from collections.abc import Sequence

from pylatexenc.latexencode import unicode_to_latex

from cstardb.report.tables import Cell, Table
from cstardb.text import cells

_POWER_OF_TEN = re.compile(r"e([-+]?[0-9]+)")
_MARKDOWN_SPECIALS = re.compile(r"([\\`*_{}\[\]<>#|~$&!])")


def as_latex(table: Table) -> str:
    """A fragment for \\input. It needs no package."""

    def cell(entry: Cell) -> str:
        if entry.note:
            return f"---$^{{{entry.note}}}$"
        return f"${_POWER_OF_TEN.sub(_as_power, entry.text)}$" if entry.is_number else _latex_text(entry.text)

    lines = [
        rf"\begin{{tabular}}{{l{'c' * (len(table.headings) - 1)}}}",
        r"\hline",
        " & ".join(heading.latex or _latex_text(heading.text) for heading in table.headings) + r" \\ \hline",
        *(" & ".join(map(cell, row)) + r" \\" for row in table.rows),
        r"\hline",
        r"\end{tabular}",
        *(rf"\par{{\footnotesize $^{{{n}}}$ {_latex_text(note)}}}" for n, note in enumerate(table.notes, 1)),
        *(rf"\par{{\footnotesize {_latex_text(remark)}}}" for remark in table.footnotes),
    ]
    return "\n".join(lines) + "\n"


def latex_document(tables: Sequence[Table]) -> str:
    sections = "".join(f"\\subsection*{{{table.title}}}\n{as_latex(table)}" for table in tables)
    head = "\\documentclass{article}\n\\setlength{\\parindent}{0pt}\n\\begin{document}\n"
    return f"{head}{sections}\\end{{document}}\n"


def as_markdown(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(cells)} |\n"

    rows = [
        [f"— ({cell.note})" if cell.note else _markdown_text(cell.text) for cell in row] for row in table.rows
    ]
    head = line([_markdown_text(heading.text) for heading in table.headings]) + line(
        ["---"] * len(table.headings)
    )
    notes = "".join(f"\n({n}) {_markdown_text(note)}\n" for n, note in enumerate(table.notes, 1))
    remarks = "".join(f"\n{_markdown_text(remark)}\n" for remark in table.footnotes)
    return head + "".join(map(line, rows)) + notes + remarks


def as_csv(table: Table) -> str:
    rows: list[list[object]] = [[*(heading.key for heading in table.headings), "notes"]]
    for position, row in enumerate(table.rows):
        reasons = dict.fromkeys(table.notes[cell.note - 1] for cell in row if cell.note)
        notes = " | ".join(
            [*(remark for remark, rows in table.remarks.items() if position in rows), *reasons]
        )
        rows.append([*(cells.Number(cell.text) if cell.is_number else cell.text for cell in row), notes])
    return cells.as_csv(rows)


def _as_power(match: re.Match[str]) -> str:
    return rf"\times 10^{{{int(match[1])}}}"


def _latex_text(text: str) -> str:
    # The braces keep a leading * or [ from the line break before it, and -- from becoming a dash.
    encoded = unicode_to_latex(text, unknown_char_policy="unihex", unknown_char_warning=False)
    return "{" + re.sub("-(?=-)", "-{}", encoded) + "}"


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SPECIALS.sub(r"\\\1", text)
