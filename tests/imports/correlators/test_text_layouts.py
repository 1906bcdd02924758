"""Tables and files of one configuration give the same values, or a message with the file and the line."""

import io
import random
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.imports.correlators.file_names import FileName, Naming, Template
from cstardb.imports.correlators.importer import read_file
from cstardb.imports.correlators.series import Origin, Reading
from cstardb.imports.journal import Journal
from cstardb.options.imports import CorrelatorFormat
from support.correlators import EXPECTED, ROWS, T, long_table, wide_table, written

LONG, WIDE = long_table(), wide_table()
HEADER, *LINES = LONG.splitlines(keepends=True)


def workbook(text):
    """openpyxl would round numbers, so the values stay text."""
    book, data = openpyxl.Workbook(), io.BytesIO()
    for line in ["Pions, by config", *text.splitlines()]:
        book.active.append([int(cell) if cell.isdigit() else cell for cell in line.split(",")])
    book.save(data)
    return data.getvalue()


def read(content, extent=T, **options):
    name = FileName(Path(written("c.txt", content)), Origin(number=2))
    return {
        x.number: list(x.values)
        for x in read_file(name, Reading("X", extent, Journal(), CorrelatorFormat(**options)))
    }


TABLES = {
    "long": LONG,
    "in any order": HEADER + "".join(random.Random(1).sample(LINES, len(LINES))),
    "joined with cat": LONG + LONG,
    "other names and order": long_table(header="Corr\tX0\tCfg", line="{x}\t{t}.0\t{n}"),
    "named by the correlator": long_table(header="config t y x", line="{n} {t} 1 {x}"),
    "with errors": long_table(header="config,t,value,error", line="{n},{t},{x},0.1"),
    "from pandas": long_table(header=",config,t,pion", line="7,{n},{t},{x}"),
    "by file names": long_table(line="an{n},{t},{x}"),
    "from a German Excel": f"Pion;;\n\n{LONG}".replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "header in a comment": "# one line per config\n# " + LONG.replace(",", "  "),
    "long workbook": workbook(LONG),
    "wide workbook": workbook(wide_table(name="{}")),
    "wide backwards": "".join(",".join(line.split(",")[::-1]) + "\n" for line in WIDE.splitlines()),
    **{
        f"wide {name}": wide_table(name=name)
        for name in ("{}", "t{}", "c_{:02}", "t={}", "t = {}", "C({})", "C[{}]")
    },
    "wide with blanks": "# " + wide_table(separator=" "),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(form):
    assert read(TABLES[form]) == ROWS


def one(line, header=""):
    return header + "".join(line.format(t=t, x=x, y=-x) + "\n" for t, x in enumerate(ROWS[2]))


SINGLE = {
    "t value": one("{t} {x}"),
    "value": one("  {x}"),
    "from numpy": one("{t:.18e} {x:.18e}", "# t C(t)\n"),
    "commas": one("{t},{x}", "t,value\n"),
    "commas and blanks": one("{t}, {x}"),
    "decimal commas": one("{x}").replace(".", ","),
    "decimal commas and tabs": one("{t}\t{x}").replace(".", ","),
    "semicolons": one("{t};{x};", "Zeit;Wert;\n").replace(".", ","),
    "a comment like a header": one("{t} {x}", "# config 2\n# config 2 source 0\n# config 2, t = 0\n"),
    "a remark as wide as the rows": one("{t} {x}", "# correlator pion\n"),
    "a title": one("{t} {x} # fine", "2pt function of config 2\n\n"),
    "a title as wide as the rows": one("{t} {x}", "Pion configuration\n# t value\n"),
    "columns by their names": one("{y} {x} {t}", "# error value t\n"),
    "Fortran": one("{t:4} {x:.17E}").replace("E", "D"),
    "backwards": "\n".join(one("{t} {x}").splitlines()[::-1]),
}


@pytest.mark.parametrize("form", SINGLE)
def test_files_of_one_configuration(form):
    assert read(SINGLE[form]) == {2: ROWS[2]}


@pytest.mark.parametrize(
    "content",
    [
        one("{t} {x} {y}"),
        one("{x} {y}"),
        one("{t} {y} {x}", "# t Im(C) Re(C)\n"),
        one("2,{t},{x},{y}", "config,t,re,im\n"),
        "config,"
        + ",".join(f"re_{t},im_{t}" for t in range(T))
        + "\n2"
        + "".join(f",{x},{-x}" for x in ROWS[2]),
    ],
)
def test_complex_values_need_a_part(content):
    assert read(content, part="real") == {2: ROWS[2]}
    assert read(content, part="imag") == {2: [-x for x in ROWS[2]]}
    with pytest.raises(CstardbError, match=r"c.txt, line 1: .*(--part|not a whole number)"):
        read(content)


def test_one_of_several_columns():
    content = long_table(header="config,t,pion,kaon", line="{n},{t},1,{x}")
    assert read(content, column="Kaon") == ROWS
    with pytest.raises(CstardbError, match="choose one of pion, kaon with --column"):
        read(content)


VALUE = st.floats(-1e100, 1e100, allow_subnormal=False)


@given(
    st.dictionaries(st.integers(0, 10**6), st.lists(VALUE, min_size=4, max_size=4), min_size=1, max_size=4),
    st.sampled_from([",", ";", "\t", "  "]),
    st.randoms(use_true_random=False),
)
def test_any_values_come_back_bit_for_bit(rows, separator, rng):
    header, *lines = long_table(rows).replace(",", separator).splitlines()
    rng.shuffle(lines)
    for content in ("\n".join([header, *lines, ""]), wide_table(rows, separator=separator)):
        assert str(sorted(read(content, 4).items())) == str(sorted(rows.items()))


@given(
    st.sampled_from([LONG, WIDE, one("{t} {x}"), one("{x}")]),
    st.integers(0, 200),
    st.text(",; \n#\"t0-.e'", max_size=4),
)
def test_any_typing_error_is_read_or_refused_in_words(content, position, typed):
    try:
        outcome = read(content[:position] + typed + content[position + 1 :])
    except CstardbError as error:
        outcome = str(error)
    assert outcome.startswith("c.txt") if isinstance(outcome, str) else all(outcome.values())


@given(st.lists(VALUE, min_size=1, max_size=T), st.sampled_from(["{} {}\n", " {}\t{:.17e} \r\n"]))
def test_any_values_of_one_configuration_come_back_bit_for_bit(values, line):
    assert str(read("# t value\n" + "".join(line.format(*pair) for pair in enumerate(values)))) == str(
        {2: values}
    )


def changed(line, text):
    return "".join([HEADER, *LINES[: line - 2], text, *LINES[line - 1 :]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (changed(13, ""), "line 13: time slice 3 of configuration 4 is missing"),
        (
            changed(17, ""),
            "line 16: configuration 4 has 7 time slices, but configuration 2 has 8, so time slice 7",
        ),
        (changed(5, "2,3,NaN\n"), "line 5: 'NaN' in column value is not finite"),
        (changed(5, "2,3,\n"), "line 5: '' in column value is a missing value"),
        (changed(5, "2,3,1e200\n"), "line 5: '1e200' in column value is too large"),
        (changed(5, "2,3,1_0\n"), "line 5: '1_0' in column value is not a number"),
        (changed(5, "2,3,0,5\n"), "line 5: it has 4 cells, but the header in line 1 has 3"),
        (changed(5, '2,3,"1,234"\n'), "line 5: '1,234' in column value is ambiguous"),
        (
            changed(5, "2,8,1\n"),
            "line 5: '8' in column t is no time slice of the ensemble; they go from 0 to 7",
        ),
        (changed(5, "2,2.5,1\n"), "line 5: '2.5' in column t is not a whole number"),
        (
            LONG + "4,1,0.5\n",
            "line 26: time slice 1 of configuration 4 differs from that in line 11. If it is",
        ),
        (LONG.replace("\n12,", "\n13,"), "line 18: tiny has no configuration 13 in replica a; it has 2,4,12"),
        (long_table(header="replica,config,t,value", line="b,{n},{t},{x}"), "line 2: tiny has no replica b"),
        (
            long_table({n: row[:5] for n, row in ROWS.items()}),
            "line 6: configuration 2 has 5 time slices, but the",
        ),
        (HEADER, "line 1: no row follows the header"),
        ("config,t,time,value\n2,0,0,1\n", "line 1: duplicate column: 't'"),
        ("config,value\n2,1\n", "line 1: it names no time slices"),
        (
            WIDE.replace("t0,", "t8,"),
            "line 2: configuration 2 has the times 1-8, but those of the ensemble go",
        ),
        (WIDE.replace("t7", "t-1"), "line 1: it has negative time slices"),
        (WIDE.replace(f",{ROWS[4][7]}", ""), "line 3: it has 8 cells, but the header in line 1 has 9"),
        (
            WIDE + "4" + ",1" * T + "\n",
            "line 5: X[0] of configuration 4 differs from X of configuration 4 in",
        ),
        (wide_table({2: [1.0] * 9}), "line 2: configuration 2 has 9 time slices, but the ensemble has 8"),
        (WIDE.partition("\n")[2], "line 1: it has 9 cells. A file of one configuration has"),
        (one("{x}") + "1\n", "line 9: it has more values than the ensemble's 8 time slices"),
        ("nan\n" + one("{x}"), "line 1: 'nan' in column value is not finite"),
        (one("{t} {x}") + "7\n", "line 9: it has 1 cell, but line 1 has 2"),
        (one("{t},", "t,value\n"), "line 2: '' in column value is a missing value"),
        (one("{t} {x}", "# pion\n").rpartition("7 ")[0], "line 8: configuration 2 has 7 time slices"),
        (
            one("{t} {x}").replace("\n3 ", "\n4 "),
            "line 5: time slice 4 of configuration 2 differs from that in line 4",
        ),
        ("0 1\n1 1e999\n", "line 2: '1e999' in column value is not finite"),
        ("0 1\n1 1e-999\n", "line 2: '1e-999' in column value is too small"),
        ("0 1\n1 1.2.3\n", "line 2: '1.2.3' in column value is not a number"),
    ],
    ids=range(32),
)
def test_refusals_name_the_line(refusal, content, message):
    assert f"c.2.txt, {message}" in refusal(written("c.2.txt", content))


def test_files_without_a_correlator(refusal):
    assert "c.txt: it is empty" in refusal(written("c.txt", "\n"))
    assert "c.txt: no line begins with a number" in refusal(written("c.txt", "Notes\n"))
    assert "c.txt: line 1 is not valid UTF-8: it holds binary data" in refusal(
        written("c.txt", b"\1\2\3\0\5\6\7\7")
    )
    assert "absent: cannot be read" in refusal("absent")
    assert "--part imag finds nothing" in refusal(written("c.txt", LONG), part="imag")
    assert "no HDF5 file" in refusal("c.txt", dataset="pion")
    assert "needs from 1 to" in refusal([])


def origin(name, pattern=None):
    naming = Naming(pattern and Template("--pattern", pattern), ["a", "A1r001"], True, ["X2", "Q*D-32-2"])
    found = naming.read(Path(name))
    return found.origin._replace(number=found.number(""))


@pytest.mark.parametrize(
    ("name", "pattern", "expected"),
    [
        ("A1r001n12", None, ("A1r001", 12, "")),
        ("pion_A1r001n12.src03.dat", None, ("A1r001", 12, "3")),
        ("B7r002n12.dat", None, ("B7r002", 12, "")),
        ("an12.txt", None, ("a", 12, "")),
        ("pion12", None, (None, 12, "")),
        ("pion.12.dat", None, (None, 12, "")),
        ("a.0012.h5", None, (None, 12, "")),
        ("cfg_0012_src3.txt", None, (None, 12, "3")),
        ("pion_t8_r2_conf12", None, ("r2", 12, "")),
        ("Q*D-32-2_X2_12.dat", None, (None, 12, "")),
        ("2pt_t08.12.dat", "*_t{source}.{config}.dat", (None, 12, "8")),
        ("b/112/pion", "{replica}/*{config}/pion", ("b", 112, "")),
    ],
)
def test_names(name, pattern, expected):
    assert origin(name, pattern)[:3] == expected


@pytest.mark.parametrize(
    ("name", "pattern", "cause"),
    [
        ("pion_t8.12.dat", None, "several numbers.*--pattern"),
        ("cfg1_cfg2", None, "several numbers"),
        ("pion_2pt.dat", None, "no configuration number"),
        ("pion.dat", None, "no configuration number"),
        ("pion.99999999999", None, "is no configuration number; they go from"),
        ("pion.12.dat", "kaon.{config}.dat", "does not fit the pattern"),
        ("pion.12.dat", "pion.{number}.dat", "but not {number}"),
        ("pion.12.dat", "{source}{config}", "text between them"),
    ],
)
def test_names_are_not_guessed(name, pattern, cause):
    with pytest.raises(CstardbError, match=cause):
        origin(name, pattern)


def test_a_folder_stands_for_its_files(tiny, imported, refusal):
    for number, row in ROWS.items():
        written(f"out/pion.{number}.dat", "\n".join(map(str, row)))
        written(f"tree/{number}/pion", "\n".join(map(str, row)))
    written("out/.hidden", "")
    assert imported("out") == EXPECTED
    written("out/log.txt", "All went well.")
    assert "log.txt" in refusal("out")
    summary = tiny.import_correlators("tiny", "out", "X", pattern="pion.{config}.dat")
    assert (summary.id, summary.known["correlators"], len(summary.passed_over)) == (None, 3, 1)
    assert tiny.import_correlators("tiny", "tree", "X", pattern="{config}/pion").known["correlators"] == 3
    assert "tree: it has no files" in refusal("tree")


def test_import_table_points_here(tiny):
    with pytest.raises(CstardbError, match=r"c.csv, line 3: .* use `cstardb import correlators`"):
        tiny.import_table("tiny", written("c.csv", LONG))
    assert tiny.import_table("tiny", written("c.csv", "config,t\n2,0.5\n4,0.7\n")).added == {
        "measurements": 2
    }
