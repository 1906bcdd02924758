"""What the solvers did for each task."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

_COLUMNS: dict[str, sa.types.TypeEngine[Any]] = {
    "solver": sa.Text(),
    "ranks": sa.Integer(),
    "iterations": sa.BigInteger(),
    "solver_seconds": sa.Double(),
    "multigrid_setups": sa.Integer(),
    "seconds_by_part": sa.JSON(none_as_null=True),
}

_TASKS = """
    SELECT j.id AS job, e.name AS ensemble, j.kind, t.label AS task, t.state, t.host, t.ranks, t.seconds,
        t.solver, t.solver_seconds, t.iterations, t.multigrid_setups
    FROM task t
    JOIN job j ON j.id = t.job_id
    JOIN ensemble e ON e.id = j.ensemble_id"""


def upgrade() -> None:
    for name, kind in _COLUMNS.items():
        op.add_column("task", sa.Column(name, kind, nullable=True))
    op.execute(f"CREATE VIEW v_tasks AS {_TASKS}")
