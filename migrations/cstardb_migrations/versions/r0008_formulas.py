"""Formulas with a name, analyses that use several ensembles, and more about the error of a result."""

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions import r0002_views as first
from cstardb_migrations.versions import r0004_imports as imports

revision = "0008"
down_revision = "0007"

_OWN_ENSEMBLE = "FROM analysis n"
_ALL_ENSEMBLES = """FROM (
    SELECT id, ensemble_id FROM analysis UNION ALL SELECT analysis_id, ensemble_id FROM analysis_ensemble) n"""

_VIEWS = {
    "v_formulas": """
        SELECT f.name, f.text AS formula, a.user_name, a.created_at
        FROM formula f JOIN activity a ON a.id = f.activity_id
        WHERE f.text IS NOT NULL AND f.id = (SELECT MAX(g.id) FROM formula g WHERE g.name = f.name)""",
    "v_analyses": first._VIEWS["v_analyses"].replace(
        "AS fit", "AS fit, v.formula, v.systematic_error, v.tau_exp"
    ),
    "v_analysis_inputs": first._VIEWS["v_analysis_inputs"].replace(_OWN_ENSEMBLE, _ALL_ENSEMBLES),
}


def upgrade() -> None:
    op.create_table(
        "formula",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("text", sa.Text(), nullable=True),
        imports._reference("formula", "activity_id", "activity"),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_formula")),
    )
    op.create_index(op.f("ix_formula_name"), "formula", ["name"])
    op.create_table(
        "analysis_ensemble",
        imports._reference("analysis_ensemble", "analysis_id", "analysis"),
        imports._reference("analysis_ensemble", "ensemble_id", "ensemble"),
        sa.PrimaryKeyConstraint("analysis_id", "ensemble_id", name=op.f("pk_analysis_ensemble")),
    )
    op.add_column("analysis_value", sa.Column("formula", sa.Text(), nullable=True))
    for name in ("systematic_error", "tau_exp"):
        op.add_column("analysis_value", sa.Column(name, sa.Double(), nullable=True))
    for name, query in _VIEWS.items():
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"DROP VIEW IF EXISTS {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
