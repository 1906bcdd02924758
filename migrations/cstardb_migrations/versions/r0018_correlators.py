"""Correlators that begin after t = 0, and values that belong to the parameters that a program was given."""

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions import r0002_views as first
from cstardb_migrations.versions import r0007_imported_correlators as imported
from cstardb_migrations.versions import r0012_programs as programs

revision = "0018"
down_revision = "0017"

_WAS_GIVEN = {
    "sqlite": "EXISTS (SELECT 1 FROM json_each(a.parameters, '$.depends_on') d WHERE d.value = {})",
    "postgresql": "({}) IN (SELECT json_array_elements_text(a.parameters -> 'depends_on'))",
}
# SQLite looks each job up. PostgreSQL would plan that badly, and lists the few foreign ones once.
_IS_OWN = {
    "sqlite": "NOT EXISTS (SELECT 1 FROM foreign_job o WHERE o.ensemble_id = {} AND o.activity_id = {})",
    "postgresql": "({}, {}) NOT IN (SELECT ensemble_id, activity_id FROM foreign_job)",
}
_IS_NEWEST = """x.id = (
    SELECT y.id FROM measurement y JOIN result z ON z.id = y.id
    WHERE y.configuration_id = x.configuration_id AND y.name = x.name
        AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = y.id) AND {}
    ORDER BY y.id DESC LIMIT 1)"""


def _replaced(query: str, old: str, new: str) -> str:
    assert query.count(old) == 1
    return query.replace(old, new)


def views(dialect: str) -> dict[str, str]:
    """The new and the changed ones."""
    earlier = imported.views(dialect)
    kappa, rational = (
        _WAS_GIVEN[dialect].format(f"'{name} of flavour ' || f.position") for name in ("kappa", "rational")
    )
    is_own = _IS_OWN[dialect].format
    is_current = f"COALESCE({_IS_NEWEST.format(is_own('c.ensemble_id', 'z.activity_id'))}, FALSE)"
    measurements = first._all_results("measurement", first._NO_TEXT, "x.name", "x.value")
    own = _replaced(measurements, f"COALESCE({first._IS_NEWEST['measurement']}, FALSE)", is_current)
    own += f" WHERE {is_own('c.ensemble_id', '(SELECT activity_id FROM result WHERE id = x.id)')}"
    return {
        # The jobs whose program was given a parameter in which e differs from the job's own ensemble or target.
        "foreign_job": f"""
            SELECT eg.ensemble_id, j.id AS job_id, j.activity_id
            FROM job j JOIN activity a ON a.id = j.activity_id
            JOIN ensemble_flavour ef ON ef.ensemble_id = j.ensemble_id JOIN flavour f ON f.id = ef.flavour_id
            JOIN flavour g ON COALESCE(g.simulated_id, g.id) = COALESCE(f.simulated_id, f.id)
            JOIN ensemble_flavour eg ON eg.flavour_id = g.id
            WHERE j.program IS NOT NULL
                AND (g.kappa <> f.kappa AND {kappa} OR g.rational_id <> f.rational_id AND {rational})""",
        "program_job": f"{programs._JOBS} AND {is_own('e.id', 'j.activity_id')}",
        "current_measurement": f"""
            SELECT x.*, c.ensemble_id FROM {first._rows("measurement", prefix="")} WHERE {is_current}""",
        "v_measurements": f"""
            SELECT {first._KEY}, x.name, x.value FROM {first._rows("measurement", prefix="")} WHERE {is_current}""",
        "ensemble_result": _replaced(earlier["ensemble_result"], measurements, own),
        # PostgreSQL spelled out the * of this view when it was made.
        "current_imported_correlator": earlier["current_imported_correlator"],
        "v_imported_correlators": _replaced(
            earlier["v_imported_correlators"], " AS INTEGER) AS t", " + x.first_time AS INTEGER) AS t"
        ),
    }


def upgrade() -> None:
    for column in (
        sa.Column("first_time", sa.Integer(), nullable=False, server_default=sa.text("0")),
        sa.Column("source_time", sa.Integer()),
        sa.Column("attributes", sa.JSON(none_as_null=True)),
    ):
        op.add_column("imported_correlator", column)
    dialect = op.get_bind().dialect.name
    for name, query in views(dialect).items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW IF EXISTS {name}")
        op.execute(f"{'CREATE' if dialect == 'sqlite' else 'CREATE OR REPLACE'} VIEW {name} AS {query}")
