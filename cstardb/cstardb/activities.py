"""Records who is changing the catalogue, and with which code."""

import getpass
import os
import re
import shlex
import sys
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sqlalchemy import text
from sqlalchemy.orm import Session

from cstardb.models import Activity, InputFile
from cstardb_compute.schema.environment import current_environment

_PASSWORDS = re.compile(r"(://[^:/@]*:).*(?=@)|(password=)[^&]*")


def record_activity(
    session: Session,
    kind: str,
    parameters: Mapping[str, Any],
    seed: int | None = None,
    inputs: Mapping[str, str] | None = None,
) -> Activity:
    """`inputs` gives the SHA-256 of each file that was read."""
    environment = current_environment()
    activity = Activity(
        uuid=str(uuid.uuid4()),
        kind=kind,
        user_name=_user_name(),
        host=environment.host,
        created_at=datetime.now(UTC),
        command=_command_line(),
        code_version=environment.code_version,
        libraries=environment.libraries,
        parameters=dict(parameters),
        seed=seed,
    )
    session.add(activity)
    session.flush()
    session.add_all(
        InputFile(activity_id=activity.id, path=path, sha256=sha) for path, sha in (inputs or {}).items()
    )
    return activity


def may_write(session: Session, activity: Activity) -> bool:
    """Whether this user may write rows of the activity, for instance ingest its job."""
    if session.connection().dialect.name != "postgresql":
        return True
    allowed = text(
        "SELECT has_table_privilege('result', 'INSERT') "
        "AND (NOT row_security_active('activity') OR session_user = :author)"
    )
    return bool(session.scalar(allowed, {"author": activity.user_name}))


def _command_line() -> str:
    words = [Path(sys.argv[0]).name, *sys.argv[1:]] if sys.argv else []
    line = shlex.join(_PASSWORDS.sub(lambda match: f"{match[1] or match[2]}***", word) for word in words)
    return line.encode(errors="replace").decode()


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # Containers often run under a number that has no name.
        return f"uid {os.getuid()}"
