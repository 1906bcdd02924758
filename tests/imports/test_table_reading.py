"""Tables as people save them give the same entries, or a message that names the cause."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.imports import limits
from cstardb.imports.journal import Journal
from cstardb.imports.table.entries import read_table
from cstardb.options.imports import TableImport

CLEAN = "config,replica,weight,q\n2,a,1.5,0.001\n4,a,-0.25,\n10,b,1,-12.5\n"
ENTRIES = [
    ("a", 2, {"weight": 1.5, "q": 0.001}),
    ("a", 4, {"weight": -0.25}),
    ("b", 10, {"weight": 1, "q": -12.5}),
]
SEMICOLONS = CLEAN.replace(",", ";")
BLANKS = CLEAN.replace(",\n", ",NA\n").replace(",", "   ")


def entries(content, ignore=(), sheet=None, decimal=None):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(TableImport("", "t.csv", ignore=ignore, sheet=sheet, decimal=decimal), Journal())
    return [tuple(entry[1:]) for entry in table.entries]


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


CELLS = [
    ["Config", "replica", "weight", "Q"],
    [2, "a", 1.5, "1.0D-03"],
    [],
    [4.0, "a", -0.25],
    [10, "b", 1, -12.5],
]
SAVED = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": BLANKS,
    "aligned by tabs": BLANKS.replace("   ", "\t").replace("a\t1", "a\t\t1"),
    "blanks after commas": CLEAN.replace(",", " , "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and blanks": BLANKS.replace(".", ","),
    "quoted decimal commas": "".join(
        f'"{line}"\n' for line in CLEAN.replace(",", '","').replace(".", ",").split()
    ),
    "both decimal marks": SEMICOLONS.replace("1.5", "1,5"),
    "remarks": CLEAN.replace("\n", ",checked\n"),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": CLEAN.replace("\n", "\r"),
    "an umlaut in a comment": f"# by Jürgen\n{CLEAN}",
    "capitals": CLEAN.replace("config,replica,weight,q", "CONFIG,Replica,WEIGHT,Q"),
    "empty rows": f"\n;;;\n{SEMICOLONS.replace('4;a', ';;;' + chr(10) * 2 + '4;a')};;;\n\n",
    "comments": "# one row per config\n"
    + CLEAN.replace("\n4", "\n# config 3 was lost\n4").replace("5\n", "5 # ok\n"),
    "a commented header": f"# numbers of each config\n# {BLANKS}",
    "a title": f"sep=;\nWeights of each config;;;\nbeta = 3,24;;;\n{SEMICOLONS}",
    "separators at the ends": SEMICOLONS.replace("\n", ";\n"),
    "Fortran": CLEAN.replace("0.001", "1.0D-03").replace("-12.5", "−.125d+02").replace("\n2,", "\n2.0E+00,"),
    "no last line end": CLEAN.rstrip(),
    "joined with cat": CLEAN.replace("\n10", "\nconfig,replica,weight,q\n10"),
    "an index of pandas": "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(CLEAN.split())),
    "names of files": "cnfg weight q\ncnfg/an2 1.5 1e-3\nan4 -.25 n/a\nbn10 +1 -12.5",
    "names in quotes of any kind": CLEAN.replace("config,replica,weight", "'config',„replica“,“weight”"),
    "no-break and invisible blanks": CLEAN.replace(",", "\u00a0,\u200b"),
    "joined with their marks": CLEAN.replace("\n10", "\n\ufeffconfig,replica,weight,q\n10"),
    "quoted remarks": CLEAN.replace("\n", ',"it\'s ""fine"", see # 3"\n').replace("it's", "note", 1),
    "xlsx with a title like a header": workbook(data=[["config", "list"], [], *CELLS]),
    "xlsx": workbook(
        notes=[["see the next sheet"]], data=[["Weights of each config"], ["# checked"], *CELLS]
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(way):
    assert entries(SAVED[way]) == ENTRIES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("config,q\n1,0.5\n2,nan\n", "line 3: 'nan' in column q is not finite"),
        ("config,q\n1,-Inf\n", "line 2: '-Inf' in column q is not finite"),
        ("config,q\n1,1e999\n", "line 2: '1e999' in column q is not finite"),
        ("config,weight\n1,1e-999\n", "line 2: '1e-999' in column weight is too small"),
        ("config;q\n1;1,234\n", "line 2: '1,234' in column q is ambiguous"),
        ("config;q\n1;0,5\n2;1.234\n", "line 3: '1.234' in column q is ambiguous"),
        ("config;q\n1;0.5\n2;1,250\n", "line 3: '1,250' in column q is ambiguous"),
        ("config,Signs\n1,2\n", "line 1: the column 'signs' would be a mere observable"),
        ("config,weight\n1,high\n", "line 2: 'high' in column weight is not a number"),
        ("config,q\n1,lost\n2,3\n", "line 2: 'lost' in column q is not a number"),
        ("config;q\n1;1.234,5\n", "line 2: '1.234,5' in column q is ambiguous"),
        ("config;q\n1.000;2\n", "line 2: '1.000' in column config is ambiguous"),
        ("config,q\n1,0,5\n", "line 2: it has 3 cells, but the header in line 1 has 2; a decimal comma"),
        ("config a b\n1 2 3\n2 3\n", "line 3: it has 2 cells"),
        ("config,q,Q\n1,2,3\n", "line 1: duplicate column: 'q'"),
        ("config,cfg\n1,2\n", "line 1: duplicate column: 'config'"),
        ("config,q,\n1,2,3\n", "line 2: column 3 has a value, but no name"),
        ("config,q\n1,1_0\n", "line 2: '1_0' in column q is not a number"),
        ("config,q\n1,2\n2,#DIV/0!\n", "line 3: '#DIV/0!' in column q is not a number"),
        ("q,config\n2,1\n#REF!,2\n", "line 3: '#REF!' in column q is not a number"),
        ("config,q\n1,2\n2,####\n", "line 3: '####' in column q is not a number"),
        ("config,q\n-1,2\n", "line 2: '-1' in column config is no configuration number"),
        ("config,q\n,2\n3,4\n", "line 2: '' in column config is no configuration number"),
        ("config,q\n2.5,2\n", "line 2: '2.5' in column config is not a whole number"),
        ("config,replica,q\n1,,2\n", "line 2: '' in column replica"),
        ("config,sign_u\n1,0\n", "line 2: '0' in column sign_u is neither"),
        ("config,sign\n1,-1\n", "line 1: a column `sign` would enter no weight"),
        ("config,sign,weight\n1,-1,2\n", "line 2: `sign` contradicts `weight`"),
        ('config,q\n1,"2\n', "line 2: a quotation mark"),
        ('config,q,note\n1,2,"\n2,3,"\n', "line 2: a quotation mark"),
        ('config,replica\n1,a"\n', "line 2: a quotation mark"),
        ("1,2\nconfig,q\n3,4\n", "line 1: these numbers stand above the header"),
        ("config,größe\n1,2\n".encode("cp1252"), "line 1 is not valid UTF-8"),
        (
            ("config,q\r\n" + "1,2\r\n" * 30_000 + "# Zürich").encode("cp1252"),
            "line 30002 is not valid UTF-8",
        ),
        (CLEAN.encode("utf-16"), "another encoding. Save the file as UTF-8"),
        (CLEAN.encode("utf-16-be"), "another encoding. Save the file as UTF-8"),
        ("config,q\n1,–2\n", "is not a number: it has the character U+2013 (en dash); type -"),
        ("config,ln_w,log(W)\n1,2,2\n", "line 1: duplicate column: 'ln_w'"),
        ("replica,config,q\na,1,2\na,2,3\nTotal,3,5\n", "line 4: 'Total' seems to sum up the other rows"),
        ("config,q\n", "line 1: no row follows"),
        ("number,q\n1,2\n", "no line names a column `config`"),
        ("", "it is empty"),
        (b"\x7fELF\0\0\0\0\1\2\3\4\5\6", "binary data"),
        (b"\xd0\xcf\x11\xe0", "old or an encrypted Excel file"),
        ("config," + "q," * 10_001, "over 10000 columns"),
        ("config,q\n" + "1" * 2_000_000, "line 2: it is over 1000000 characters"),
        (workbook(a=CELLS)[:900], "damaged"),
        (workbook(a=CELLS, b=CELLS), "--sheet"),
        (workbook(a=[["config", "q"], [1, "=1+1"]]), "sheet a, row 2: '=1+1' in column q is not a number"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_file_and_the_line(content, cause):
    with pytest.raises(CstardbError) as refused:
        entries(content)
    assert str(refused.value).startswith("t.csv")
    assert cause in str(refused.value)


def test_options_settle_what_the_file_leaves_open():
    assert entries("config;q;note\n1;1,234;2 May\n", ["Note"], decimal="comma") == [(None, 1, {"q": 1.234})]
    assert entries(workbook(a=[["config"], [7]], b=CELLS), sheet="b") == ENTRIES


@given(
    st.lists(st.tuples(*[st.floats(-1e100, 1e100)] * 2), min_size=1, max_size=4),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from("eEdD"),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig"]),
)
def test_any_number_survives(rows, separator, exponent, has_commas, encoding):
    def cell(x):
        text = f"{x:.17e}".replace("e", exponent)
        return f'"{text.replace(".", ",")}"' if has_commas else text

    lines = [("config", "a", "b"), *((str(n), *map(cell, row)) for n, row in enumerate(rows, 1))]
    content = "\n".join(separator.join(line) for line in lines).encode(encoding)
    assert entries(content) == [(None, n, {"a": a, "b": b}) for n, (a, b) in enumerate(rows, 1)]


@given(st.sampled_from(list(SAVED)), st.data())
def test_damage_stays_in_its_own_row_or_is_refused(way, data):
    """Text has no checksum, so a changed digit cannot be noticed. But the other rows must not move."""
    content = bytearray(SAVED[way] if isinstance(SAVED[way], bytes) else SAVED[way].encode())
    position = data.draw(st.integers(len(content) - 12, len(content) - 1) | st.integers(0, len(content) - 1))
    is_cut = data.draw(st.booleans())
    content[position:] = (
        b"" if is_cut else data.draw(st.binary(min_size=1, max_size=1)) + content[position + 1 :]
    )
    try:
        found = entries(bytes(content))
    except CstardbError as error:
        assert str(error).startswith("t.csv")  # noqa: PT017
        return
    if is_cut:
        assert found[:-1] == ENTRIES[: len(found) - 1]
    else:
        intact = [(number, list(values.values())) for _, number, values in ENTRIES]
        assert sum((number, list(values.values())) not in intact for _, number, values in found) <= 1


@pytest.mark.parametrize("form", ["{:.4e}", "{:.18e}", "{:.6f}", "{!r}"])
@pytest.mark.parametrize("scale", [1e-7, 0.1, 1e17])
def test_a_cut_never_gives_a_wrong_last_number(form, scale):
    """It may cost the last digits of a number whose length varies anyway."""
    values = [float(x) for x in scale * np.random.default_rng(3).uniform(1, 9, 12)]
    *above, last = cells = [form.format(x) for x in values]
    text = "config q\n" + "".join(f"{n} {cell}\n" for n, cell in enumerate(above)) + "11 "
    assert len(entries(text + last)) == 12
    for length in range(1, len(last)):
        found = [x["q"] for *_, x in entries(text + last[:length])]
        assert found == pytest.approx(list(map(float, cells))[: max(len(found), 11)], rel=1e-4, abs=0)


@pytest.mark.parametrize("numbers", ["1229 1236.5 1231.27 123", "1510 1475 1544 15", "0.58 0.61 0.595 0"])
def test_a_short_last_number_far_below_the_others_is_a_cut(numbers):
    text = "\n".join(["config,q", *(f"{n},{x}" for n, x in enumerate(numbers.split()))])
    assert (len(entries(text)), len(entries(text + "\n"))) == (3, 4)


def test_a_huge_name_is_not_taken_for_a_missing_header():
    with pytest.raises(CstardbError, match="line 1: a cell has 500000 characters, and the limit for a name"):
        entries(f"config,{'x' * 500_000}\n1,2\n")


@pytest.mark.parametrize(
    "numbers",
    [
        "0.25 0.75 1.25 0.5",
        "100 250 130 7",
        "1e-3 2e-3 5e-3 0.01",
        "9e-05 0.00012 8.5e-05 0.0001",
        "1.0 2.0 3.0 4",
    ],
)
def test_a_short_last_number_is_no_cut(numbers):
    text = "\n".join(["config,q", *(f"{n},{x}" for n, x in enumerate(numbers.split()))])
    assert [x["q"] for *_, x in entries(text)] == list(map(float, numbers.split()))


@pytest.mark.parametrize(
    ("limit", "content", "cause"),
    [
        ("TABLE_ROWS", "config\n" + "1\n" * 12, "line 12: the limit for one table is 10 rows"),
        ("TABLE_CELLS", "config,a,b\n" + "1,2,3\n" * 4, "line 5: the limit .* 10 cells"),
        ("TABLE_CELLS", workbook(a=[*CELLS, *[[]] * 5, [12]]), "10 cells"),
        ("WORKBOOK_ELEMENTS", workbook(a=CELLS), "about 5 rows and cells"),
        ("EMPTY_LINES", "config\n" + "\n#\n" * 6, "line 12: the limit is 10 empty lines"),
    ],
    ids=["rows", "cells", "sparse workbook", "workbook", "empty lines"],
)
def test_a_refusal_states_the_limit(monkeypatch, limit, content, cause):
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(CstardbError, match=cause):
        entries(content)
