"""Gives the jobs, retractions and analyses of earlier versions the form that new ones have."""

import os
from datetime import UTC, datetime

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"

_ACTIVITY = sa.table(
    "activity", sa.column("id"), sa.column("kind"), sa.column("host"), sa.column("parameters", sa.JSON())
)
_JOB = sa.table(
    "job",
    *map(sa.column, ("id", "activity_id", "kind", "state", "message")),
    sa.column("finished_at", sa.DateTime(timezone=True)),
    sa.column("placement", sa.JSON()),
)
_RETRACTION = sa.table("retraction", sa.column("activity_id"), sa.column("reason"))


def upgrade() -> None:
    _place_jobs()
    _set_quenched_jobs_apart()
    _give_retractions_their_reason()
    _let_errors_be_unknown()


def _place_jobs() -> None:
    """Before revision 0003 all jobs were local. Who ran one is not known, so the upgrading user may follow it."""
    unplaced = sa.select(_JOB.c.id, _ACTIVITY.c.host).where(
        _JOB.c.activity_id == _ACTIVITY.c.id, _JOB.c.placement.is_(None)
    )
    for key, host in op.get_bind().execute(unplaced).all():
        placement = {"host": host, "uid": os.getuid(), "since": 0.0}
        op.get_bind().execute(_JOB.update().where(_JOB.c.id == key).values(placement=placement))


def _set_quenched_jobs_apart() -> None:
    """Before there was an RHMC, the demo generated whole replicas without their quarks, in a request of its own."""
    generating = sa.select(_ACTIVITY.c.id, _ACTIVITY.c.parameters).where(_ACTIVITY.c.kind == "run generate")
    quenched = [key for key, given in op.get_bind().execute(generating).all() if given.get("quenched")]
    jobs = _JOB.update().where(_JOB.c.activity_id.in_(quenched))
    op.get_bind().execute(jobs.values(kind="quenched demo"))
    op.get_bind().execute(
        jobs.where(_JOB.c.state.in_(("queued", "running"))).values(
            state="cancelled", message="`cstardb run generate` has replaced it", finished_at=datetime.now(UTC)
        )
    )


def _give_retractions_their_reason() -> None:
    """Before revision 0010 only the retracted rows had it."""
    reason = sa.select(sa.func.min(_RETRACTION.c.reason)).where(_RETRACTION.c.activity_id == _ACTIVITY.c.id)
    retracting = sa.select(_ACTIVITY.c.id, _ACTIVITY.c.parameters, reason.scalar_subquery())
    for key, given, text in op.get_bind().execute(retracting.where(_ACTIVITY.c.kind == "retract")).all():
        if "reason" not in given:
            own = _ACTIVITY.update().where(_ACTIVITY.c.id == key)
            op.get_bind().execute(own.values(parameters=given | {"reason": text}))


def _let_errors_be_unknown() -> None:
    """A column that never changed had the error 0."""
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    if is_sqlite:  # As in revision 0006.
        op.execute("PRAGMA legacy_alter_table = ON")
    with op.batch_alter_table("analysis_value") as batch:
        for column in ("error", "tau_int", "tau_int_error"):
            batch.alter_column(column, existing_type=sa.Double(), nullable=True)
    if is_sqlite:
        op.execute("PRAGMA legacy_alter_table = OFF")
    op.execute(
        """UPDATE analysis_value SET error = NULL, tau_int = NULL, tau_int_error = NULL
        WHERE error <= 1e-15 * abs(value) AND formula IS NULL AND observable <> 'sign'
        AND (observable LIKE 'plaquette%' OR observable IN (SELECT name FROM measurement))"""
    )
