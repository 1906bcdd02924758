"""`retract import` names its import in a way that holds in every catalogue."""

import sqlalchemy as sa
from alembic import op

revision = "0017"
down_revision = "0016"

_ACTIVITY = sa.table("activity", sa.column("id"), sa.column("kind"), sa.column("parameters", sa.JSON()))

# Its number is of no use after a merge. Whatever else it retracted was built on the import, and so came later.
_IMPORT = sa.text("""
    SELECT a.uuid FROM activity a JOIN result r ON r.activity_id = a.id
    WHERE a.kind IN ('import run', 'import table', 'import correlators') AND r.id IN (
        SELECT result_id FROM retraction WHERE activity_id = :retraction
        UNION SELECT result_id FROM change WHERE activity_id = :retraction)
    ORDER BY a.created_at LIMIT 1""")


def upgrade() -> None:
    connection = op.get_bind()
    retractions = sa.select(_ACTIVITY.c.id, _ACTIVITY.c.parameters).where(_ACTIVITY.c.kind == "retract")
    for key, given in connection.execute(retractions).all():
        if "import" in given and (uuid := connection.scalar(_IMPORT, {"retraction": key})):
            own = _ACTIVITY.update().where(_ACTIVITY.c.id == key)
            connection.execute(own.values(parameters=given | {"withdraws": uuid}))
