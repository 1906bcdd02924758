"""Configurations may be numbered from 0, as tmLQCD numbers them. Without a cut, number 0 is thermalised too."""

from alembic import op

from cstardb_migrations.versions import r0004_imports as imports

revision = "0006"
down_revision = "0005"

_VIEW = imports._CHANGED_VIEWS["ensemble_configuration"].replace(", 1) AS thermalised", ", 0) AS thermalised")


def upgrade() -> None:
    if op.get_bind().dialect.name == "sqlite":
        # SQLite rebuilds a table to alter it. Meanwhile the views lack that table, which only this mode allows.
        op.execute("PRAGMA legacy_alter_table = ON")
        _allow_zero()
        op.execute("PRAGMA legacy_alter_table = OFF")
        op.execute("DROP VIEW ensemble_configuration")
        op.execute(f"CREATE VIEW ensemble_configuration AS {_VIEW}")
    else:
        _allow_zero()
        op.execute(f"CREATE OR REPLACE VIEW ensemble_configuration AS {_VIEW}")


def _allow_zero() -> None:
    for table, column in (("configuration", "number"), ("thermalisation_cut", "first_number")):
        name = op.f(f"ck_{table}_{column}")
        with op.batch_alter_table(table) as batch:
            batch.drop_constraint(name, type_="check")
            batch.create_check_constraint(name, f"{column} >= 0")
