"""Jobs that run the user's own programs."""

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions.r0011_status import QUOTED_NAME, status_view

revision = "0012"
down_revision = "0011"

# A correlator belongs to one ensemble or target. All else belongs to the configuration, so they share it.
_JOBS = """
    SELECT e.id AS ensemble_id, j.id AS job_id, j.program, j.fingerprint, j.state
    FROM job j JOIN ensemble own ON own.id = j.ensemble_id
    JOIN ensemble e ON e.simulation_id = own.simulation_id AND (j.reads <> 'correlator' OR e.id = own.id)
    WHERE j.program IS NOT NULL"""
_RETRACTED = "FROM retraction x JOIN result r ON r.id = x.result_id WHERE"
_STANDS = {
    "sqlite": f"t.id NOT IN (SELECT r.task_id {_RETRACTED} r.task_id IS NOT NULL)",
    "postgresql": f"NOT EXISTS (SELECT 1 {_RETRACTED} r.task_id = t.id)",
}
_RUNS = """
    SELECT j.ensemble_id, j.job_id, t.id AS task_id, t.configuration_id, j.program, j.fingerprint
    FROM program_job j JOIN task t ON t.job_id = j.job_id WHERE t.details IS NOT NULL AND {}"""
_PROGRAM_RUNS = """
    SELECT e.name AS ensemble, r.name AS replica, c.number, j.program, j.id AS job, j.fingerprint,
        t.host, t.seconds, t.details
    FROM job j JOIN ensemble e ON e.id = j.ensemble_id JOIN task t ON t.job_id = j.id
    JOIN configuration c ON c.id = t.configuration_id JOIN replica r ON r.id = c.replica_id
    WHERE j.program IS NOT NULL AND t.details IS NOT NULL AND NOT e.removed AND NOT c.removed"""

_IS_ACTIVE = "j.state IN ('queued', 'running')"
# Only results of the recipe's newest version count as done. 3 is done, 2 running and 1 failed.
_STATES = f"""
    SELECT n.ensemble_id, n.program, n.configuration_id,
        CASE WHEN j.fingerprint = w.fingerprint THEN 3 ELSE 0 END AS state
    FROM (SELECT ensemble_id, program, configuration_id, MAX(job_id) AS job_id FROM program_run GROUP BY 1, 2, 3) n
    JOIN job j ON j.id = n.job_id
    JOIN (SELECT ensemble_id, program, MAX(job_id) AS job_id FROM (
            SELECT ensemble_id, program, job_id FROM program_run
            UNION SELECT ensemble_id, program, job_id FROM program_job j WHERE {_IS_ACTIVE}) a GROUP BY 1, 2
        ) newest ON newest.ensemble_id = n.ensemble_id AND newest.program = n.program
    JOIN job w ON w.id = newest.job_id
    UNION ALL
    SELECT j.ensemble_id, j.program, t.configuration_id,
        CASE WHEN t.state = 'failed' THEN 1 WHEN {_IS_ACTIVE} THEN 2 ELSE 0 END
    FROM program_job j JOIN task t ON t.job_id = j.job_id
    WHERE j.state NOT IN ('succeeded', 'cancelled') AND t.state <> 'done'"""
_COUNTS = ", ".join(
    f"CAST(SUM(CASE s.state WHEN {state} THEN 1 ELSE 0 END) AS INTEGER) AS {name}"
    for state, name in ((3, "done"), (2, "running"), (1, "failed"))
)
_STATUS = f"""
    SELECT x.name, 'program ' || x.program, x.done, x.running, x.failed, x.total - x.done - x.running - x.failed,
        (SELECT COALESCE(SUM(t.seconds * COALESCE(t.ranks, 1)), 0) / 3600.0 FROM job j JOIN task t ON t.job_id = j.id
            WHERE j.ensemble_id = x.id AND j.program = x.program),
        CASE WHEN x.total > x.done + x.running THEN 'cstardb run program' || {QUOTED_NAME} || ' RECIPE.toml' END
    FROM (
        SELECT e.name, e.id, s.program, {_COUNTS},
            (SELECT COUNT(*) FROM replica r JOIN configuration c ON c.replica_id = r.id
                WHERE r.simulation_id = e.simulation_id AND NOT c.removed) AS total
        FROM (SELECT ensemble_id, program, configuration_id, MAX(state) AS state FROM ({_STATES}) a GROUP BY 1, 2, 3) s
        JOIN configuration c ON c.id = s.configuration_id JOIN ensemble e ON e.id = s.ensemble_id
        WHERE NOT c.removed AND NOT e.removed GROUP BY e.name, e.id, e.simulation_id, s.program) x"""


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    for name in ("program", "reads", "fingerprint"):
        op.add_column("job", sa.Column(name, sa.Text(), nullable=True))
    op.add_column("task", sa.Column("details", sa.JSON(none_as_null=True), nullable=True))
    op.execute(f"CREATE VIEW program_job AS {_JOBS}")
    op.execute(f"CREATE VIEW program_run AS {_RUNS.format(_STANDS[dialect])}")
    op.execute(f"CREATE VIEW v_program_runs AS {_PROGRAM_RUNS}")
    if dialect == "sqlite":
        op.execute("DROP VIEW v_status")
    # On PostgreSQL, the users' own views of it stay.
    create = "CREATE" if dialect == "sqlite" else "CREATE OR REPLACE"
    op.execute(f"{create} VIEW v_status AS {status_view(dialect)} UNION ALL {_STATUS}")
