"""The Alembic revisions of the catalogue, views included."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from alembic.config import Config
    from sqlalchemy import Connection

REVISIONS = tuple(sorted(path.name[1:5] for path in Path(__file__).with_name("versions").glob("r*.py")))
"""From the names of their files, so that opening a catalogue need not load Alembic."""

HEAD = REVISIONS[-1]

VERSION_TABLE = "cstardb_version"


def configuration(connection: Connection | None = None) -> Config:
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    return config


def upgrade(connection: Connection, revision: str = HEAD) -> None:
    """Within the caller's transaction."""
    from alembic import command

    command.upgrade(configuration(connection), revision)
