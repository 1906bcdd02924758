"""Correlators that other programs measured, and the times of the sources of our own."""

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions import r0002_views as first
from cstardb_migrations.versions import r0004_imports as imports
from cstardb_migrations.versions import r0005_steady_plans as steady

revision = "0007"
down_revision = "0006"

_TABLE = "imported_correlator"
_IS_NEWEST = first._is_newest(_TABLE, "ensemble_id", "name", "configuration_id", "source")
_OWN = "x.ensemble_id = c.ensemble_id AND x.configuration_id = c.configuration_id"
_FLAVOURS = """(
    SELECT f.name || ',' || g.name FROM flavour f, flavour g
    WHERE f.id = x.first_flavour_id AND g.id = x.second_flavour_id)"""


def views(dialect: str) -> dict[str, str]:
    """The new and the changed ones."""
    if dialect == "sqlite":
        results = imports._CHANGED_VIEWS["ensemble_result"]
        points, time = "json_each(x.points) p", "p.key"
    else:
        results = steady._VIEWS["ensemble_result"]
        points, time = "json_array_elements_text(x.points) WITH ORDINALITY p (value, place)", "p.place - 1"
    return {
        f"current_{_TABLE}": f"SELECT x.* FROM {_TABLE} x WHERE COALESCE({_IS_NEWEST}, FALSE)",
        "v_imported_correlators": f"""
            SELECT {first._KEY}, x.name, x.source, CAST({time} AS INTEGER) AS t,
                CAST(p.value AS DOUBLE PRECISION) AS value, x.symmetry, {_FLAVOURS} AS flavours,
                CAST(x.labels AS TEXT) AS labels
            FROM ensemble_configuration c JOIN current_{_TABLE} x ON {_OWN} CROSS JOIN {points}""",
        "ensemble_result": f"""{results}
            UNION ALL
            SELECT c.ensemble_id, {first._KEY}, c.configuration_id, c.path, c.sha256, x.id,
                'imported correlator', {_FLAVOURS}, x.name, NULL, COALESCE({_IS_NEWEST}, FALSE)
            FROM ensemble_configuration c JOIN {_TABLE} x ON {_OWN}""",
        "v_imports": imports._NEW_VIEWS["v_imports"].replace(
            "'import table'", "'import table', 'import correlators'"
        ),
    }


def upgrade() -> None:
    _create_table()
    op.add_column("correlator", sa.Column("sources_by_time", sa.JSON(), nullable=True))
    dialect = op.get_bind().dialect.name
    for name, query in views(dialect).items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW IF EXISTS {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
    if dialect == "postgresql":
        # PostgreSQL spelled out the * of this view when it was made, so it lacks the new column.
        op.execute(f"CREATE OR REPLACE VIEW current_correlator AS {steady._VIEWS['current_correlator']}")
        # Digits hardly compress, so the attempt is not worth its time.
        op.execute(f"ALTER TABLE {_TABLE} ALTER points SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160)")


def _create_table() -> None:
    op.create_table(
        _TABLE,
        imports._reference(_TABLE, "id", "result"),
        imports._reference(_TABLE, "configuration_id", "configuration"),
        imports._reference(_TABLE, "ensemble_id", "ensemble"),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("name", "source", "symmetry")),
        *(
            sa.Column(name, sa.Integer(), sa.ForeignKey("flavour.id", name=op.f(f"fk_{_TABLE}_{name}")))
            for name in ("first_flavour_id", "second_flavour_id")
        ),
        *(sa.Column(name, sa.JSON(), nullable=False) for name in ("labels", "points")),
        sa.CheckConstraint("symmetry IN ('even', 'odd', 'none')", name=op.f(f"ck_{_TABLE}_symmetry")),
        sa.CheckConstraint(
            "(first_flavour_id IS NULL) = (second_flavour_id IS NULL)", name=op.f(f"ck_{_TABLE}_flavours")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f(f"pk_{_TABLE}")),
    )
    for columns in (
        ["ensemble_id", "name", "configuration_id", "source", "id"],
        ["configuration_id", "ensemble_id", "name", "source", "id"],
    ):
        op.create_index(op.f(f"ix_{_TABLE}_{columns[0]}"), _TABLE, columns)
