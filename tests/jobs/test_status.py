import shlex
from pathlib import Path

import pytest
from sqlalchemy import text

import cstardb_migrations
from cstardb import Catalogue, CstardbError
from cstardb.storage.database import Database
from cstardb.upgrade.catalogue import upgrade
from support.edits import filled, import_rows, quarks
from support.ensembles import add_ensemble, add_with_files, rows_of, tuples
from support.jobs import work_through

NAME = "it's Q*D"


def counts(catalogue, name):
    rows = catalogue.status(name)
    assert rows == [row for row in catalogue.status() if row.ensemble == name]
    return {x.work: (x.done, x.running, x.failed, x.missing) for x in rows}


def test_only_complete_and_current_work_is_done(catalogue):
    filled(catalogue).retract("tiny", "factor", configs="1-2", flavour="d", reason="doubt")
    catalogue.retract("moved", "sign", configs=3, reason="doubt")
    catalogue.remove_configurations("tiny", configs=6, reason="damaged")
    common = {
        "reweight": (3, 0, 0, 2),
        "spectrum": (0, 0, 0, 5),
        "flow": (5, 0, 0, 0),
        "mesons": (0, 0, 0, 5),
    }
    assert counts(catalogue, "tiny") == common | {"sign": (5, 0, 0, 0)}
    assert counts(catalogue, "moved") == common | {"sign": (4, 0, 0, 1)}
    assert {x.command for x in catalogue.status()} == {None}, "no job can run without files"
    Path("weights.csv").write_text("config,weight\n1,0.5\n2,1.5\n")
    catalogue.import_table("moved", "weights.csv")
    assert counts(catalogue, "moved").keys() & {"sign", "reweight", "weight"} == {"weight"}
    assert counts(catalogue, "moved")["weight"] == (2, 0, 0, 3)
    add_ensemble(catalogue, "gluons", "")
    assert counts(catalogue, "gluons") == {"flow": (0, 0, 0, 0)}
    import_rows(catalogue, [1], "gluons")
    with pytest.raises(CstardbError, match="no ensemble 'absent'"):
        catalogue.status("absent")


def test_jobs_and_the_command_that_fills_the_gap(catalogue, url, cli):
    add_with_files(catalogue, 5, NAME, quarks())
    catalogue.run_sign(NAME, configs="1-3", on="folder")
    with rows_of(catalogue, NAME) as rows:
        rows.signs(rows.existing()[::3], "u", [1, None])
        rows.session.execute(
            text("UPDATE task SET state = 'failed', seconds = 900, ranks = 8 WHERE label = 'an3'")
        )
    assert counts(catalogue, NAME)["sign"] == (1, 1, 2, 1)
    ((hours, command),) = tuples(catalogue, "SELECT core_hours, command FROM v_status WHERE work = 'sign'")
    assert (hours, shlex.split(command)) == (2.0, ["cstardb", "run", "sign", NAME])
    catalogue.cancel_job(1)
    for expected in ((1, 0, 1, 3), (4, 0, 1, 0)):
        assert counts(catalogue, NAME)["sign"] == expected
        _, *words = shlex.split(cli("status", NAME, "--json", "--db", url).json[0]["command"])
        work_through(folder := cli(*words, "--on", "folder", "--json").json["job"]["folder"])
        catalogue.ingest_job(folder)
    assert (counts(catalogue, NAME)["sign"], catalogue.status(NAME)[0].command) == ((5, 0, 0, 0), None)


@pytest.mark.both_databases
def test_mesons_are_not_missing_where_imported_correlators_give_every_mass(catalogue):
    add_with_files(catalogue, 4, flavours=quarks())

    def import_pair(pair, scale):
        rows = (f"{n},{t},{scale * n + abs(t - 2)}\n" for n in (1, 2, 3) for t in range(4))
        Path("pair.csv").write_text("config,t,value\n" + "".join(rows))
        catalogue.import_correlators("tiny", "pair.csv", "".join(pair), flavours=pair, symmetry="even")
        return counts(catalogue, "tiny")["mesons"]

    assert import_pair(("d", "u"), 0.1) == (0, 0, 0, 4)
    assert import_pair(("d", "d"), 0.2) == (3, 0, 0, 1)
    assert tuples(catalogue, "SELECT missing FROM v_status WHERE work = 'mesons'") == [(1,)]
    assert [job.kind for job in catalogue.run_missing("tiny", dry_run=True)] == ["reweight", "sign"]


def test_an_upgraded_catalogue_has_the_view_of_a_new_one(local_catalogue):
    with (old := Database("old.sqlite")).restructure() as session:
        cstardb_migrations.upgrade(session.connection(), "0014")
    upgrade(old)
    old.close()
    query = "SELECT sql FROM sqlite_master WHERE name = 'v_status'"
    with Catalogue("old.sqlite") as upgraded:
        assert upgraded.sql(query) == local_catalogue.sql(query)
