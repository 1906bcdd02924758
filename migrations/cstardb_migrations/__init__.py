"""The Alembic revisions of the catalogue, views included."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from alembic.config import Config
    from sqlalchemy import Connection

HEAD = "0019"
"""The newest revision. It is stated here so that opening a catalogue need not load Alembic."""

REVISIONS = tuple(f"{number:04}" for number in range(1, int(HEAD) + 1))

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
