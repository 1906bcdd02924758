"""Upgrades of a catalogue that the first release wrote."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import cstardb_migrations
from cstardb import Catalogue, CstardbError
from cstardb.storage.database import Database
from cstardb_migrations import HEAD
from support.catalogues import OLD, TABLES, fill_the_other_tables, views, write_old_catalogue
from support.collaboration import Collaboration, without_rules
from support.ensembles import column


@pytest.fixture
def old_url(backend, empty_url, request):
    if backend == "sqlite":
        return str(shutil.copy(request.getfixturevalue("old_file"), "old.sqlite"))
    write_old_catalogue(empty_url)
    return empty_url


def statements_of(file):
    with closing(sqlite3.connect(file)) as connection:
        return list(connection.iterdump())


def revision_of(url):
    database = Database(url)
    try:
        return database.revision()
    finally:
        database.close()


@pytest.mark.both_databases
def test_an_old_catalogue_is_refused_then_upgraded_with_all_its_numbers(old_url, cli):
    before = views(old_url, with_ids=True)
    for words in (("ensemble", "list"), ("init",), ("sql", "SELECT 1")):
        outcome = cli(*words, "--db", old_url)
        assert outcome.status == 1
        assert "schema version 0002" in outcome.err
        assert "run `cstardb db upgrade --db " in outcome.err

    done = cli("db", "upgrade", "--json", "--db", old_url).json
    assert (done["old_version"], done["new_version"]) == ("0002", HEAD)
    after = views(old_url, with_ids=True)
    assert len(before["v_provenance"]) > 30
    for name, rows in before.items():
        if name == "v_weights":  # Its factors may be summed in another order.
            rows = [row | {"ln_w": row["ln_w"] and pytest.approx(row["ln_w"], rel=1e-14)} for row in rows]
        # A view may gain columns at its end.
        assert [dict(list(new.items())[: len(rows[0])]) for new in after[name]] == rows, name
    with Catalogue(old_url) as catalogue:
        stale, newest = catalogue.analyses()
        assert (stale.stale, newest.stale) == (True, False)
        again = catalogue.analyse(OLD, "plaquette_su3").estimates["plaquette_su3"]
        assert (again.value, again.error) == pytest.approx(newest.results["plaquette_su3"], rel=1e-12)
        assert catalogue.run_sign(OLD) is None
        assert {job.state for job in catalogue.jobs()} == {"succeeded"}
        fill_the_other_tables(catalogue)
    assert "up to date" in cli("db", "upgrade", "--db", old_url).out


def test_a_file_is_backed_up_first_and_no_backup_is_overwritten(old_file):
    file, earlier = Path(shutil.copy(old_file, "old.sqlite")), Path("old.sqlite.0002.backup")
    file.chmod(0o600)
    earlier.write_text("an earlier backup")
    backup = Path(Catalogue.upgrade(file).backup)
    assert statements_of(backup) == statements_of(old_file) != statements_of(file)
    assert backup.stat().st_mode == file.stat().st_mode
    assert earlier.read_text() == "an earlier backup"
    assert Catalogue.upgrade(file).backup is None
    assert set(Path.cwd().iterdir()) == {file.absolute(), earlier.absolute(), backup}


def test_without_a_backup_nothing_is_upgraded(old_file):
    file = shutil.copy(old_file, "old.sqlite")
    Path("old.sqlite.0002.backup.partial").mkdir()
    with pytest.raises(CstardbError, match=r"cannot write the backup .* nothing was upgraded"):
        Catalogue.upgrade(file)
    assert revision_of(file) == "0002"


@pytest.mark.both_databases
def test_a_damaged_file_is_not_upgraded(old_file):
    with closing(sqlite3.connect(file := shutil.copy(old_file, "old.sqlite"))) as connection:
        connection.executescript("PRAGMA ignore_check_constraints = ON; UPDATE simulation SET cstar = 7")
    with pytest.raises(CstardbError, match="is damaged, so it was not upgraded"):
        Catalogue.upgrade(file)
    assert (revision_of(file), list(Path().glob("*backup*"))) == ("0002", [])


def test_an_upgrade_that_fails_midway_changes_nothing(old_url):
    database = Database(old_url)
    with database.write() as session:
        session.connection().exec_driver_sql("CREATE VIEW v_locations AS SELECT 1 AS mine")
    before = views(old_url, with_ids=True)
    with pytest.raises(CstardbError, match=r"v_locations.* already exists"):
        Catalogue.upgrade(old_url)
    assert (revision_of(old_url), views(old_url, with_ids=True)) == ("0002", before)
    with database.write() as session:
        session.connection().exec_driver_sql("DROP VIEW v_locations")
    database.close()
    assert Catalogue.upgrade(old_url).new_version == HEAD


def test_a_server_is_upgraded_by_its_owner_and_then_takes_roles(postgres):
    collaboration = Collaboration(postgres, write_old_catalogue)
    author = collaboration.logins["author"]
    for kind in ("TABLES", "SEQUENCES"):
        postgres.execute(f"GRANT ALL ON ALL {kind} IN SCHEMA public TO {author}", collaboration.database)
    with pytest.raises(CstardbError, match="only an administrator"):
        Catalogue.upgrade(collaboration.url("author"))
    Catalogue.upgrade(collaboration.url("keeper"))
    # Before there were roles, collaborations shared a catalogue by such grants.
    with collaboration.open("author") as catalogue:
        fill_the_other_tables(catalogue)
        assert column(catalogue, "SELECT COUNT(*) FROM v_trajectories") == [2]
    with collaboration.set_up().connect("keeper") as connection:
        assert without_rules(connection, collaboration.logins) == []


def test_what_an_upgrade_creates_gets_its_grants(postgres):
    """The catalogue is set back by hand, since no release with roles has an older schema yet."""
    collaboration = Collaboration(postgres).set_up()
    database = Database(collaboration.url("keeper"))
    with database.restructure() as session:
        connection = session.connection()
        connection.exec_driver_sql(f"SET LOCAL ROLE {collaboration.database}_administrators")
        connection.exec_driver_sql(f"DROP TABLE cstardb_version, {', '.join(TABLES)} CASCADE")
        cstardb_migrations.upgrade(connection, "0003")
        connection.exec_driver_sql("GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC")
        connection.exec_driver_sql("ALTER TABLE activity ENABLE ROW LEVEL SECURITY")
    database.close()
    with pytest.raises(CstardbError, match="an administrator must run `cstardb db upgrade`"):
        collaboration.open("author")
    Catalogue.upgrade(collaboration.url("keeper"))
    with collaboration.connect("keeper") as connection:
        assert without_rules(connection, collaboration.logins) == []
    with collaboration.open("reader") as catalogue:
        assert catalogue.sql("SELECT * FROM v_flow_history") == []
