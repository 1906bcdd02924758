"""Jobs on clusters: where an attempt runs, and who cancelled it."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("job", sa.Column("placement", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("job", sa.Column("cancelled_by", sa.Text(), nullable=True))
