"""Records who is changing the catalogue, and with which code."""

import getpass
import os
import shlex
import sys
import uuid
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sqlalchemy import select, text
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.storage.models import Activity, Ensemble, EnsembleActivity, InputFile
from cstardb.storage.urls import without_passwords
from cstardb_compute.schema.environment import current_environment

IMPORT_KINDS = IMPORT_RUN, IMPORT_TABLE, IMPORT_CORRELATORS = (
    "import run",
    "import table",
    "import correlators",
)
EXPORT_CONFIGS = "export configs"
UPGRADE = "db upgrade"
CONFIG_ADD, CONFIG_REMOVE = "config add", "config remove"
RETRACT, UNDO, MERGE = "retract", "undo", "archive merge"

UNDOES, WITHDRAWS = "undoes", "withdraws"
"""The parameters in which an undo and `retract import` give the uuid of their subject."""
SETTLES = "settles"
"""The parameter of an edit that only applies the other entries, and has no say of its own."""


def record_activity(
    session: Session,
    kind: str,
    parameters: Mapping[str, Any],
    seed: int | None = None,
    inputs: Mapping[str, str] | None = None,
    about: Iterable[int] = (),
) -> Activity:
    """`inputs` gives the SHA-256 of each file that was read.

    The activity enters the logs of the ensembles with the ids in `about`, or else that of its parameter `ensemble`.
    """
    environment, user = current_environment(), user_name(session)
    if not _has_role_to_append(session):
        raise CstardbError(
            f"{user} may only read this catalogue; an administrator can change that with "
            f"`cstardb db roles --contributor {shlex.quote(user)}`"
        )
    activity = Activity(
        uuid=str(uuid.uuid4()),
        kind=kind,
        user_name=user,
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
    named = select(Ensemble.id).where(Ensemble.name == parameters.get("ensemble", ""), ~Ensemble.removed)
    session.add_all(
        EnsembleActivity(ensemble_id=key, activity_id=activity.id)
        for key in set(about) or session.scalars(named).all()
    )
    return activity


def ensembles_of(session: Session, activity_id: int) -> list[int]:
    return list(session.scalars(select(EnsembleActivity.ensemble_id).filter_by(activity_id=activity_id)))


def is_edit(activity: Activity) -> bool:
    """Other commands add rows, and may fill in what was unknown."""
    return "changes" in activity.parameters


def standing_undos(session: Session, *planned: Activity) -> dict[str, Activity]:
    """By the uuid of what they have undone. Those that are undone themselves are left out."""
    found: dict[str, Activity] = {}
    for activity in (
        *planned,
        *session.scalars(select(Activity).filter_by(kind=UNDO).order_by(-Activity.id)),
    ):
        if activity.uuid not in found:
            found.setdefault(activity.parameters[UNDOES], activity)
    return found


def may_contribute(session: Session) -> bool:
    """False for a reader, and for all where the server or the database is read-only."""
    is_writable = text("SELECT current_setting('transaction_read_only') = 'off'")
    return _has_role_to_append(session) and (not _has_logins(session) or bool(session.scalar(is_writable)))


def _has_role_to_append(session: Session) -> bool:
    allowed = text("SELECT has_any_column_privilege('activity', 'INSERT')")
    return not _has_logins(session) or bool(session.scalar(allowed))


def may_write_for_others(session: Session) -> bool:
    """True for an administrator, and for all who can write to a catalogue without roles."""
    allowed = text("SELECT has_table_privilege('activity', 'INSERT') AND NOT row_security_active('activity')")
    return not _has_logins(session) or bool(session.scalar(allowed))


def may_write(session: Session, activity: Activity) -> bool:
    """Whether this user may write rows of the activity, for instance ingest its job."""
    return may_write_for_others(session) or (
        _has_role_to_append(session) and activity.user_name == user_name(session)
    )


def user_name(session: Session) -> str:
    """The login on a server, which has checked it. For SQLite, the user of this machine."""
    if _has_logins(session):
        return str(session.scalar(text("SELECT session_user")))
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # Containers often run under a number that has no name.
        return f"uid {os.getuid()}"


def _has_logins(session: Session) -> bool:
    return session.connection().dialect.name == "postgresql"


def _command_line() -> str:
    words = [Path(sys.argv[0]).name, *sys.argv[1:]] if sys.argv else []
    return shlex.join(map(without_passwords, words)).encode(errors="replace").decode()
