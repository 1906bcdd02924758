from contextlib import suppress
from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.storage import readonly_sql
from support.ensembles import add_ensemble, row_counts

pytestmark = pytest.mark.both_databases


def test_rows_are_plain_objects(catalogue):
    add_ensemble(catalogue, "50% :x")
    assert catalogue.sql("SELECT name FROM ensemble WHERE name LIKE '50% :x';") == [{"name": "50% :x"}]
    assert catalogue.sql(
        "-- mean\nWITH m AS (SELECT AVG(multiplicity) AS x FROM flavour) SELECT x, 1 AS x FROM m"
    ) == [{"x": 1.5, "x_2": 1}]
    assert catalogue.sql("SELECT * FROM v_signs") == []
    assert isinstance(catalogue.sql("SELECT created_at FROM activity")[0]["created_at"], str)


WRITING = [
    "DELETE FROM ensemble_flavour",
    "UPDATE flavour SET kappa = 0.1",
    "UPDATE flavour SET kappa = 0.1 RETURNING id",
    "REPLACE INTO cstardb_version VALUES ('9999')",
    "TRUNCATE ensemble_flavour",
    "DROP VIEW v_signs",
    "CREATE TABLE extra (x INTEGER)",
    "CREATE TEMP TABLE extra AS SELECT 1",
    "SELECT 1; DELETE FROM ensemble_flavour",
    "SELECT 1; COMMIT; DELETE FROM ensemble_flavour",
    "COMMIT; DELETE FROM ensemble_flavour",
    "SET TRANSACTION READ WRITE",
    "WITH gone AS (DELETE FROM ensemble_flavour RETURNING *) SELECT * FROM gone",
    "WITH x AS (SELECT 1) DELETE FROM ensemble_flavour",
    "EXPLAIN ANALYZE DELETE FROM ensemble_flavour",
    "DO $$ BEGIN DELETE FROM ensemble_flavour; END $$",
    "SELECT * INTO extra FROM flavour",
    "SELECT * FROM flavour FOR UPDATE",
    "SELECT nextval('flavour_id_seq')",
    "SELECT set_config('transaction_read_only', 'off', true)",
    "SELECT pg_advisory_lock(1)",
    'SELECT U&"pg_advisory_\\006Cock"(1)',
    "SELECT PG_CATALOG.LO_CREAT /* */ (-1)",
    "SELECT pg_stat_reset()",
    "SELECT query_to_xml('SELECT pg_advisory' || '_lock(1)', true, true, '')",
    "PRAGMA user_version = 5",
    "PRAGMA journal_mode = WAL",
    "UPDATE sqlite_master SET sql = ''",
    "ANALYZE",
    "REINDEX",
    "BEGIN EXCLUSIVE",
    "ATTACH 'other.sqlite' AS other",
    "VACUUM INTO 'other.sqlite'",
    "SELECT 1\0; DELETE FROM ensemble_flavour",
    "SELECT '\udcff'",
    "",
]


def test_nothing_can_be_written(catalogue):
    """On PostgreSQL this is a superuser, whom no grant restricts."""
    add_ensemble(catalogue)
    before, accepted = (row_counts(catalogue), catalogue.ensemble("tiny")), []
    for statement in WRITING:
        with suppress(CstardbError):
            catalogue.sql(statement)
            accepted.append(statement)
    assert accepted == []
    assert (row_counts(catalogue), catalogue.ensemble("tiny")) == before
    assert not Path("other.sqlite").exists()


@pytest.mark.parametrize("backend", ["postgresql"])
def test_functions_that_change_nothing_may_be_called(catalogue):
    query = "SELECT random() < 2 AS a, pg_table_size('flavour') >= 0 AS b, 'system' AS c"
    assert catalogue.sql(query) == [{"a": True, "b": True, "c": "system"}]
    with pytest.raises(CstardbError, match="time limit"):
        catalogue.sql("SELECT pg_sleep(100)", time_limit=0.1)


def test_the_time_limit_covers_waiting_for_a_lock(catalogue, backend):
    with catalogue._database.engine.connect() as other:
        lock = "BEGIN EXCLUSIVE" if backend == "sqlite" else "LOCK flavour"
        other.connection.driver_connection.execute(lock)
        with pytest.raises(CstardbError, match="time limit"):
            catalogue.sql("SELECT * FROM flavour", time_limit=0.1)


def test_messages(catalogue, monkeypatch):
    with pytest.raises(CstardbError, match="read-only"):
        catalogue.sql("DELETE FROM flavour")
    with pytest.raises(CstardbError, match=r"the query failed: .*v_sings"):
        catalogue.sql("SELECT * FROM v_sings")
    monkeypatch.setattr(readonly_sql, "_SECONDS_OF_A_RECURSION", 0.05)
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT MAX(i) FROM n"
    for given, limit in ((None, 0.05), (0.1, 0.1)):
        with pytest.raises(CstardbError, match=f"time limit of {limit} s; see that its recursion ends"):
            catalogue.sql(endless, time_limit=given)
    assert add_ensemble(catalogue).name == "tiny"


ENDLESS = "WITH RECURSIVE n(i, x) AS (SELECT 1, CAST('x' AS TEXT) UNION ALL SELECT i + 1, {} FROM n) SELECT * FROM n"


def test_an_answer_is_whole_or_refused(catalogue):
    for count in (0, 25, 26, 3000):
        rows = catalogue.sql(f"{ENDLESS.format('x')} LIMIT {count}", row_limit=3000)
        assert rows == [{"i": i + 1, "x": "x"} for i in range(count)]
    with pytest.raises(CstardbError, match=r"over 3000 rows, which is the limit.*--row-limit"):
        catalogue.sql(ENDLESS.format("x"), row_limit=3000)
    with pytest.raises(CstardbError, match="row limit must be"):
        catalogue.sql("SELECT 1", row_limit=0)
