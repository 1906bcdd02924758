from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import CheckConstraint, inspect, text

import cstardb_migrations
from cstardb import Catalogue, CstardbError
from cstardb.storage import models
from cstardb.storage.database import Database
from support.ensembles import add_ensemble, row_counts, rows_of

pytestmark = pytest.mark.both_databases

VIEWS = {
    "v_configurations": "trajectory thermalised plaquette_su3 plaquette_u1 path sha256",
    "v_signs": "flavour kappa sign lambda_min crossings job",
    "v_factors": "flavour kind ln_w ln_w_error job",
    "v_spectra": "flavour kappa qhat_min qhat_max",
    "v_weights": "sign ln_w",
    "v_flow": "t e_su3_clover e_su3_plaquette e_u1_clover charge",
    "v_correlators": "flavours channel dressing t value",
    "v_imported_correlators": "name source t value symmetry flavours labels",
}


def test_models_and_migrations_agree(catalogue, backend):
    with catalogue._database.read() as session:
        context = MigrationContext.configure(
            session.connection(), opts={"version_table": cstardb_migrations.VERSION_TABLE}
        )
        assert compare_metadata(context, models.Base.metadata) == []
        # Alembic does not compare check constraints. PostgreSQL rewrites their text, so there the names must do.
        for table in models.Base.metadata.sorted_tables:
            stored = {
                c["name"]: c["sqltext"]
                for c in inspect(session.connection()).get_check_constraints(table.name)
            }
            declared = {c.name: str(c.sqltext) for c in table.constraints if isinstance(c, CheckConstraint)}
            assert stored.keys() == declared.keys()
            assert backend == "postgresql" or stored == declared


def test_the_stated_head_is_the_newest_revision():
    scripts = ScriptDirectory.from_config(cstardb_migrations.configuration())
    assert scripts.get_heads() == [cstardb_migrations.HEAD]
    assert tuple(script.revision for script in scripts.walk_revisions())[::-1] == cstardb_migrations.REVISIONS


def test_views_start_with_their_fixed_columns(catalogue):
    with catalogue._database.read() as session:
        for view, further in VIEWS.items():
            expected = ["ensemble", "replica", "number", *further.split()]
            assert list(session.execute(text(f"SELECT * FROM {view}")).keys())[: len(expected)] == expected


def test_the_database_itself_refuses_nonsense(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        configurations = rows.configurations([1, 2])
        rows.signs(configurations, "u", [1, -1])
        rows.factors(configurations, "u", "RWTM", [0.1, 0.2])
    for statement in [
        "UPDATE simulation SET cstar = 4",
        "UPDATE simulation SET size_2 = 3",
        "UPDATE flavour SET kappa = -0.1",
        "UPDATE flavour SET multiplicity = 0",
        "UPDATE configuration SET number = 1",
        "UPDATE configuration SET replica_id = 99",
        "DELETE FROM configuration",
        "DELETE FROM activity",
        "UPDATE sign SET sign = 0",
        "UPDATE sign SET sign = NULL",
        "UPDATE sign SET sign = 1, crossings = 3",
        "UPDATE factor SET ln_w = 1e305",
        "INSERT INTO ensemble (id, name, simulation_id, activity_id) VALUES (9, 'second parent', 1, 1)",
    ]:
        with pytest.raises(CstardbError, match="constraint"), catalogue._database.write() as session:
            session.execute(text(statement))


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_factor_must_be_finite(catalogue, value):
    add_ensemble(catalogue)
    with pytest.raises(CstardbError, match="constraint"), rows_of(catalogue) as rows:
        rows.factors(rows.configurations([1]), "u", "RWTM", [value])
    assert row_counts(catalogue)["configuration"] == 0


def test_init_twice_keeps_the_contents(empty_url):
    with pytest.raises(CstardbError, match="cstardb init"):
        Catalogue(empty_url)
    with Catalogue.create(empty_url) as catalogue:
        add_ensemble(catalogue)
    with Catalogue.create(empty_url) as catalogue:
        assert [ensemble.name for ensemble in catalogue.ensembles()] == ["tiny"]


def test_another_programs_database_is_left_alone(empty_url):
    database = Database(empty_url)
    with database.write() as session:
        session.execute(text("CREATE TABLE accounts (id INTEGER)"))
    with pytest.raises(CstardbError, match="not a catalogue"):
        Catalogue.create(empty_url)
    assert inspect(database.engine).get_table_names() == ["accounts"]
    database.engine.dispose()


def test_a_newer_catalogue_is_refused(catalogue, url):
    with catalogue._database.write() as session:
        session.execute(text("UPDATE cstardb_version SET version_num = '9999'"))
    for opening in (Catalogue, Catalogue.create, Catalogue.upgrade):
        with pytest.raises(CstardbError, match="install a newer cstardb"):
            opening(url)
    # One that was open during the upgrade stops writing.
    with pytest.raises(CstardbError, match="install a newer cstardb"):
        add_ensemble(catalogue)


def test_opening_creates_no_file():
    with pytest.raises(CstardbError, match="there is no catalogue"):
        Catalogue()
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("notes.txt", "not a database"),
        ("nowhere/x.sqlite", "folder does not exist"),
        ("mysql://h/db", "sqlite:/// or postgresql://"),
        (":memory:", "needs a file name"),
        ("sqlite://", "use sqlite:///FILE"),
    ],
)
def test_bad_locations(location, cause):
    Path("notes.txt").write_text("These are notes.\n" * 20)
    with pytest.raises(CstardbError, match=cause):
        Catalogue.create(location)
