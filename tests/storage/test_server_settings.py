"""Whatever a server, a database, a login or a client has set, and through a pooler, the outcome is the same."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import text

from cstardb import Catalogue, CstardbError
from cstardb.storage import bulk_rows, models
from support.catalogues import OLD, contents, write_old_catalogue
from support.collaboration import Collaboration
from support.ensembles import add_ensemble, column, flavour, rows_of

ODD = {
    "default_transaction_isolation": "serializable",
    "extra_float_digits": "0",
    "DateStyle": "German",
    "IntervalStyle": "iso_8601",
    "TimeZone": "Asia/Kathmandu",
    "client_encoding": "LATIN1",
    "standard_conforming_strings": "off",
    "array_nulls": "off",
    "quote_all_identifiers": "on",
    "transform_null_equals": "on",
    "bytea_output": "escape",
    "row_security": "off",
    "synchronous_commit": "off",
    "statement_timeout": "2s",
}
QUERY = r"""
    SELECT min(created_at) AS first, interval '1 day 2 hours' AS span, 'a\n' AS text, 0.1::float8 + 0.2 AS sum
    FROM activity"""


def alter(postgres, database, **settings):
    statements = (f"ALTER DATABASE {database} SET {name} = '{value}'" for name, value in settings.items())
    postgres.execute("; ".join(statements))


def import_text(catalogue, table, file="t.csv"):
    Path(file).write_text(table)
    return catalogue.import_table("tiny", file)


def outcome_of_some_work(url, archive):
    """It takes every way to the server: the models, plain connections, COPY, arrays and cursors."""
    with Catalogue(url) as catalogue:
        catalogue.merge_archive(archive)
        found = {"rows": contents(catalogue), "jobs": catalogue.jobs(), "query": catalogue.sql(QUERY)}
        found["faults"] = catalogue.verify(quick=True).faults
        add_ensemble(catalogue, "β\\n'", flavour("u", kappa=0.12345678901234568))
        with rows_of(catalogue, OLD) as rows:
            row = (rows.existing()[0].replica_id, rows.activity_id, 77, 0.5, True, None)
            names = "replica_id activity_id number delta_h accepted plaquette_su3"
            bulk_rows.insert_rows(rows.session, models.Trajectory, names, [row])
        found["ensembles"] = catalogue.ensembles()
        found["archive"] = catalogue.export_archive("again.cstardb").rows
    Path("again.cstardb").unlink()
    return found


@pytest.fixture(scope="module")
def usual_outcome(postgres, postgres_template, full_archive, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("usual"))
        found = outcome_of_some_work(postgres.url(postgres.new_database(postgres_template)), full_archive)
    (answer,) = found["query"]
    assert (answer["span"], answer["text"], answer["sum"]) == (timedelta(1, hours=2), "a\\n", 0.1 + 0.2)
    assert answer["first"].endswith("+00:00")
    assert found["ensembles"][-1].kappas == {"u": 0.12345678901234568}
    assert not [fault for fault in found["faults"] if "certificate" in fault]
    return found


@pytest.mark.parametrize("source", ["database", "PGOPTIONS", "variables", "pooler"])
def test_odd_settings_change_nothing(
    postgres, database, source, usual_outcome, full_archive, monkeypatch, request
):
    if source == "PGOPTIONS":
        monkeypatch.setenv(source, " ".join(f"-c {name}={value}" for name, value in ODD.items()))
    elif source == "variables":
        for name, value in {
            "PGTZ": "Asia/Tokyo",
            "PGDATESTYLE": "SQL, DMY",
            "PGCLIENTENCODING": "SQL_ASCII",
        }.items():
            monkeypatch.setenv(name, value)
    else:
        alter(postgres, database, **ODD)
    server = request.getfixturevalue("start_pooler")(2) if source == "pooler" else postgres
    assert outcome_of_some_work(server.url(database), full_archive) == usual_outcome


def test_upgrades_and_roles_under_odd_settings(postgres):
    people = Collaboration(postgres, write_old_catalogue)
    alter(postgres, people.database, **ODD)
    Catalogue.upgrade(people.url("keeper"))
    with people.set_up().open("author") as catalogue:
        assert add_ensemble(catalogue).name == "tiny"
        assert column(catalogue, "SELECT COUNT(*) FROM v_signs")[0] > 0


@pytest.mark.parametrize("level", ["repeatable read", "serializable"])
def test_of_two_conflicting_imports_one_is_refused(postgres, database, level):
    alter(postgres, database, default_transaction_isolation=level)
    with Catalogue(postgres.url(database)) as catalogue, ThreadPoolExecutor() as threads:
        add_ensemble(catalogue)
        import_text(catalogue, "config,y\n1,0\n")
        with catalogue._database.write():
            imports = [
                threads.submit(import_text, catalogue, f"config,x\n1,{x}\n", f"{x}.csv") for x in (1, 2)
            ]
            while column(catalogue, "SELECT COUNT(*) FROM pg_locks WHERE NOT granted") != [2]:
                assert not any(attempt.done() for attempt in imports)
                time.sleep(0.02)
        (refusal,) = filter(None, (attempt.exception() for attempt in imports))
        assert isinstance(refusal, CstardbError)
        assert "serialize" not in str(refusal)
        assert column(catalogue, "SELECT COUNT(*) FROM measurement WHERE name = 'x'") == [1]


def test_a_write_is_checked_and_durable(postgres, database):
    alter(postgres, database, session_replication_role="replica", synchronous_commit="off")
    with Catalogue(postgres.url(database)) as catalogue:
        add_ensemble(catalogue)
        with catalogue._database.write() as session:
            assert session.scalar(text("SHOW synchronous_commit")) == "local"
        with pytest.raises(CstardbError, match="foreign key"), catalogue._database.write() as session:
            session.execute(text("DELETE FROM activity"))


def test_time_limits_do_not_cut_work_short(postgres, database):
    alter(postgres, database, statement_timeout="1s", idle_in_transaction_session_timeout="1s")
    with (
        Catalogue(postgres.url(database)) as catalogue,
        catalogue._database.write() as writer,
        catalogue._database.read() as reader,
    ):
        writer.execute(text("SELECT pg_sleep(1.2)"))
        limit = text("SHOW idle_in_transaction_session_timeout")
        assert (writer.scalar(limit), reader.scalar(limit)) == ("10min", "0")


def test_a_read_only_database_is_respected(postgres, database):
    with Catalogue(postgres.url(database)) as catalogue:
        add_ensemble(catalogue)
        import_text(catalogue, "config,weight,x\n" + "".join(f"{n},1,{n % 3}\n" for n in range(1, 10)))
    alter(postgres, database, default_transaction_read_only="on")
    with Catalogue(postgres.url(database)) as catalogue:
        with pytest.raises(CstardbError, match="default_transaction_read_only is on"):
            add_ensemble(catalogue, "other")
        analysis = catalogue.analyse("tiny", ["x"])
        assert any("not stored" in warning for warning in analysis.warnings)
        assert (len(catalogue.ensembles()), catalogue.analyses()) == (1, [])


def test_a_database_without_an_encoding_holds_all_text(postgres, usual_outcome, full_archive):
    url = postgres.url(postgres.new_database(options="ENCODING 'SQL_ASCII'"))
    Catalogue.create(url).close()
    assert outcome_of_some_work(url, full_archive) == usual_outcome


def test_a_latin1_database_refuses_only_names_that_it_cannot_hold(postgres):
    with Catalogue.create(postgres.url(postgres.new_database(options="ENCODING 'LATIN1'"))) as catalogue:
        with pytest.raises(CstardbError, match=r"LATIN1.*only a database with the encoding UTF8"):
            add_ensemble(catalogue, "β")
        add_ensemble(catalogue, "é")
        assert [ensemble.name for ensemble in catalogue.ensembles()] == ["é"]
        with rows_of(catalogue, "é") as rows:
            job = {
                "kind": "sign",
                "state": "failed",
                "backend": "local",
                "ranks": 1,
                "folder": "x",
                "message": "ΔH",
                "placement": {"host": "here", "uid": 0, "since": 0},
            }
            rows.session.add(models.Job(activity_id=rows.activity_id, ensemble_id=rows.ensemble.id, **job))
            row = (rows.configurations([1])[0].replica_id, rows.activity_id, 1, 0.5, True, {"β": 1})
            names = "replica_id activity_id number delta_h accepted checkpoint"
            bulk_rows.insert_rows(rows.session, models.Trajectory, names, [row])
        assert catalogue.job(1).message == "\\u0394H"
        assert column(catalogue, "SELECT checkpoint FROM trajectory") == [{"β": 1}]


def test_a_table_earlier_on_the_search_path_is_not_taken_for_the_catalogues(postgres, database):
    """The usual path begins with the schema that has the login's name."""
    postgres.execute(
        "CREATE SCHEMA postgres; CREATE TABLE postgres.ensemble (LIKE public.ensemble)", database
    )
    postgres.execute("CREATE TABLE postgres.notes AS SELECT 'mine' AS note", database)
    with Catalogue(postgres.url(database)) as catalogue:
        add_ensemble(catalogue)
        assert column(catalogue, "SELECT name FROM public.ensemble") == ["tiny"]
        assert [ensemble.name for ensemble in catalogue.ensembles()] == ["tiny"]
        assert column(catalogue, "SELECT note FROM notes") == ["mine"]


def test_the_search_path_chooses_the_catalogue(postgres, database):
    url = f"{postgres.url(database)}&options=-c%20search_path%3Dother"
    with pytest.raises(CstardbError, match="the schema public has one, but is not on your search_path"):
        Catalogue(url)
    with pytest.raises(CstardbError, match="search_path must name a schema that exists"):
        Catalogue.create(url)
    postgres.execute("CREATE SCHEMA other", database)
    with Catalogue.create(url) as other, Catalogue(postgres.url(database)) as first:
        add_ensemble(other)
        assert (len(other.ensembles()), len(first.ensembles())) == (1, 0)


def test_a_pooled_session_is_left_as_it_was_found(postgres, start_pooler):
    database = postgres.new_database()
    alter(postgres, database, **ODD)
    url = start_pooler(1).url(database)
    state = """
        SELECT name, setting FROM pg_settings UNION ALL SELECT 'prepared', statement FROM pg_prepared_statements
        UNION ALL SELECT 'lock', mode FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
        UNION ALL SELECT 'session', pg_backend_pid()::text"""
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as stranger:
        before = stranger.execute(state).fetchall()
        for name in ("a", "b"):
            with Catalogue.create(url) as catalogue:
                for number in range(7):  # The driver would prepare what it has run five times.
                    add_ensemble(catalogue, f"{name}{number}")
                assert column(catalogue, "SELECT COUNT(*) FROM ensemble") == [len(catalogue.ensembles())]
        assert stranger.execute(state).fetchall() == before
