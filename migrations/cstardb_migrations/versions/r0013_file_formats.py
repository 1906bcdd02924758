"""Configurations in the formats of other collaborations, and exports of configurations."""

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions import r0004_imports as imports

revision = "0013"
down_revision = "0012"

_TABLE = "configuration_file"
_FILES = f"""
    SELECT c.ensemble, c.replica, c.number, x.source_sha256 IS NOT NULL AS is_export, x.format, x.bits,
        x.stored_rows, x.has_checksum, x.su3_distance, x.lfn, x.path, x.sha256, x.activity_id AS log_id
    FROM ensemble_configuration c JOIN {_TABLE} x ON x.configuration_id = c.configuration_id
    WHERE c.sha256 = COALESCE(x.source_sha256, x.sha256)"""


def upgrade() -> None:
    op.create_table(
        _TABLE,
        imports._reference(_TABLE, "configuration_id", "configuration"),
        imports._reference(_TABLE, "activity_id", "activity"),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("path", "sha256")),
        sa.Column("source_sha256", sa.Text()),
        sa.Column("format", sa.Text(), nullable=False),
        *(sa.Column(name, sa.Integer(), nullable=False) for name in ("bits", "stored_rows")),
        sa.Column("has_checksum", sa.Boolean(), nullable=False),
        sa.Column("su3_distance", sa.Double()),
        sa.Column("lfn", sa.Text()),
        sa.Column("ildg_records", sa.JSON(none_as_null=True)),
        sa.CheckConstraint(
            "format IN ('openqcd', 'ildg', 'scidac', 'nersc')", name=op.f(f"ck_{_TABLE}_format")
        ),
        sa.PrimaryKeyConstraint("configuration_id", "activity_id", name=op.f(f"pk_{_TABLE}")),
    )
    op.execute(f"CREATE VIEW v_file_formats AS {_FILES}")
