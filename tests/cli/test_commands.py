import subprocess
import sys
from pathlib import Path

import pytest

from support.ensembles import CSTARDB, description, write_fields
from support.jobs import work_through

NAME = "[bold]Q*D-32-2+RW :smile: <b>%_"


@pytest.fixture
def registered(cli, url, monkeypatch):
    monkeypatch.setenv("CSTARDB_URL", url)
    Path("e.toml").write_text(description(NAME))
    write_fields("cnfg", range(1, 7))
    assert cli("ensemble", "add", "e.toml", "--json").json["name"] == NAME
    assert len(cli("config", "add", NAME, "cnfg", "--json").json["added"]) == 6


def test_every_command_in_text_and_json(cli, registered):
    assert cli("run", "sign", NAME, "--on", "local", "--json").json["computed"] == 6
    assert cli("run", "sign", NAME, "--json").json == {"computed": 0, "job": None}
    assert "thermalised from" in cli("ensemble", "cut", NAME, "--first", 2).out
    result = cli("analyse", NAME, "--json").json
    assert list(result) == ["plaquette_su3", "plaquette_u1", "sign"]
    assert [result["sign"][key] for key in ("value", "error", "tau_int", "n")] == [1, 0, 0.5, 5]
    for command in [
        ("ensemble", "list"),
        ("ensemble", "show", NAME),
        ("job", "list", NAME),
        ("job", "show", 1),
        ("job", "sync", 1),
        ("provenance",),
        ("provenance", NAME, "--configs", "2"),
        ("sql", "SELECT * FROM v_jobs"),
    ]:
        assert NAME in cli(*command).out
        assert NAME in str(cli(*command, "--json").json)
    assert [c["number"] for c in cli("config", "list", NAME, "--configs", "1-5:2", "--json").json] == [
        1,
        3,
        5,
    ]
    assert str(Path("cnfg/an6").resolve()) in cli("config", "list", NAME).out


def test_the_suggested_command_works_in_a_shell(cli, registered):
    refusal = cli("analyse", NAME)
    assert (refusal.status, refusal.out) == (1, "")
    command = refusal.err.partition("run: cstardb ")[2].partition("\n")[0]
    subprocess.run(f"{sys.executable} -m cstardb_cli {command} --on folder", shell=True, check=True)
    work_through(folder := cli("job", "show", 1, "--json").json["folder"])
    cli("job", "ingest", folder)
    assert cli("analyse", NAME).status == 0


def test_each_failure_is_one_line(cli, registered):
    Path("cnfg/an7").touch()
    for command in [
        ("ensemble", "add", "cnfg"),
        ("ensemble", "add", "cnfg/an1"),
        ("ensemble", "show", "absent"),
        ("config", "list", NAME, "--configs", "x"),
        ("run", "sign", NAME, "--configs", "70"),
        ("job", "show", 10**20),
        ("provenance",),
        ("provenance", NAME, "--analysis", 1),
        ("sql", "DROP TABLE sign"),
        ("bench", "dirac", "--size", "4,4,4"),
        ("bench", "dirac", "--size", "4x4"),
        ("demo", "e.toml"),
    ]:
        outcome = cli(*command)
        assert (outcome.status, outcome.out, len(outcome.err.splitlines())) == (1, "", 1), command
        assert outcome.err.startswith("error: ")
        assert "unexpected" not in outcome.err
    outcome = cli("config", "add", NAME, "cnfg")
    assert (outcome.status, outcome.out) == (1, "0 added, 6 already known, 1 refused.\n")


def test_which_catalogue_is_meant(cli, monkeypatch):
    assert cli("init").out.endswith("/cstardb.sqlite\n")
    monkeypatch.setenv("CSTARDB_URL", "sqlite:///variable.sqlite")
    assert cli("init").out.endswith("/variable.sqlite\n")
    assert cli("--db", "before.sqlite", "init").out.endswith("/before.sqlite\n")
    assert cli("--db", "before.sqlite", "init", "--db", "sqlite:///after.sqlite").out.endswith(
        "/after.sqlite\n"
    )


def test_bench(cli):
    figures = cli("bench", "dirac", "--size", "4,4,4,4", "--rhs", 2, "--json").json
    assert figures["double_us"] > 0
    assert figures["single_us"] > 0
    assert figures["single_lanes"] == 2 * figures["double_lanes"]


@pytest.mark.parametrize(
    ("words", "unwanted"), [(["--help"], "sqlalchemy"), (["ensemble", "list"], "alembic")]
)
def test_light_commands_load_no_heavy_library(local_catalogue, words, unwanted):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *CSTARDB[1:], *words], capture_output=True, text=True, check=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {unwanted, "numpy", "numba", "mpi4py", "pyerrors"}
