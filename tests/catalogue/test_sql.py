from pathlib import Path

import pytest

from cstardb import CstardbError
from support.ensembles import add_ensemble, row_counts


def test_rows_are_plain_objects(catalogue):
    add_ensemble(catalogue, "50% :x")
    assert catalogue.sql("SELECT name FROM ensemble WHERE name LIKE '50% :x';") == [{"name": "50% :x"}]
    assert catalogue.sql(
        "-- mean\nWITH m AS (SELECT AVG(multiplicity) AS x FROM flavour) SELECT x, 1 AS x FROM m"
    ) == [{"x": 1.5, "x_2": 1}]
    assert catalogue.sql("SELECT * FROM v_signs") == []
    assert isinstance(catalogue.sql("SELECT created_at FROM activity")[0]["created_at"], str)


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM ensemble_flavour",
        "UPDATE flavour SET kappa = 0.1",
        "DROP VIEW v_signs",
        "CREATE TABLE extra (x INTEGER)",
        "SELECT 1; DELETE FROM ensemble_flavour",
        "COMMIT; DELETE FROM ensemble_flavour",
        "WITH gone AS (DELETE FROM ensemble_flavour RETURNING *) SELECT * FROM gone",
        "WITH x AS (SELECT 1) DELETE FROM ensemble_flavour",
        "SELECT * INTO extra FROM flavour",
        "SELECT nextval('flavour_id_seq')",
        "PRAGMA user_version = 5",
        "ATTACH 'other.sqlite' AS other",
        "VACUUM INTO 'other.sqlite'",
        "",
    ],
)
def test_nothing_can_be_written(catalogue, statement):
    add_ensemble(catalogue)
    before = row_counts(catalogue), catalogue.ensemble("tiny")
    with pytest.raises(CstardbError):
        catalogue.sql(statement)
    assert (row_counts(catalogue), catalogue.ensemble("tiny")) == before
    assert not Path("other.sqlite").exists()


def test_messages(catalogue):
    with pytest.raises(CstardbError, match="read-only"):
        catalogue.sql("DELETE FROM flavour")
    with pytest.raises(CstardbError, match=r"the query failed: .*v_sings"):
        catalogue.sql("SELECT * FROM v_sings")
    with pytest.raises(CstardbError, match="time limit"):
        catalogue.sql(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT MAX(i) FROM n",
            time_limit=0.2,
        )
    assert add_ensemble(catalogue).name == "tiny"
