"""Tables and JSON are printed faithfully, and the quick commands stay light."""

import json
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from cstardb import Member
from cstardb_cli import output
from support.ensembles import add_with_files, write_fields


@pytest.mark.parametrize("name", ["u", "Q*D [bold] ", "φ₁×4", "格子", "e\u0301"])
def test_a_table_is_laid_out_as_rich_would(name, capsys):
    output.print_table(("name", "κ", "none"), [(name, 0.125, None), ("", [1, 2], True)])
    plain = capsys.readouterr().out
    output._print_folded([["name", name, ""], ["κ", "0.125", "1 2"], ["none", "", "yes"]])
    assert plain == capsys.readouterr().out


def test_a_cell_of_two_lines_stays_in_its_column(capsys):
    output.print_table(("a", "b"), [(1, "x\ny")])
    assert capsys.readouterr().out.splitlines()[2:] == ["1   x", "    y"]


@pytest.mark.parametrize(
    ("odd", "shown"),
    [
        *((x, x) for x in (None, 1e-7, 5e-324, 2**63 - 1, "é")),
        (float("nan"), "nan"),
        ([-float("inf")], ["-inf"]),
        (b"x", "b'x'"),
        ("\udcff", "\\udcff"),
    ],
)
def test_json(odd, shown, capsys):
    value = [Member("é", "reader"), {"at": datetime(2020, 1, 2, tzinfo=UTC), 1: (odd, [], {})}]
    output.print_json(output.plain(value))
    expected = [{"login": "é", "role": "reader"}, {"at": "2020-01-02T00:00:00+00:00", "1": [shown, [], {}]}]
    printed = capsys.readouterr().out
    assert json.loads(printed) == expected
    assert printed.startswith('[\n  {\n    "login": ')


def test_an_infinity_in_an_answer_is_not_taken_for_null(cli, local_catalogue):
    rows = cli("sql", "SELECT 1e999 AS a, NULL AS b, 0.5 AS c, 'é' AS d", "--json").json
    assert rows == [{"a": "inf", "b": None, "c": 0.5, "d": "é"}]


def packages_loaded_by(*words):
    command = [sys.executable, "-X", "importtime", "-m", "cstardb_cli", *words]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


@pytest.mark.parametrize(
    "words", [("--help",), ("ensemble", "list"), ("status",), ("sql", "SELECT 1")], ids=" ".join
)
def test_quick_commands_load_no_heavy_library(local_catalogue, words):
    loaded = packages_loaded_by(*words)
    assert "typer" in loaded
    assert not loaded & {"sqlalchemy", "numpy", "psycopg", "rich"}


def test_a_file_is_checked_without_a_compiler(local_catalogue):
    add_with_files(local_catalogue, 1)
    loaded = packages_loaded_by("config", "add", "tiny", *write_fields("cnfg", [2]))
    assert {"numpy", "numba"} & loaded == {"numpy"}
