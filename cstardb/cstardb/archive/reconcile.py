"""What becomes of a row that both sides have: it is equal, or gains what it lacked, or is a conflict."""

import json
import math
from typing import Any, NamedTuple

from sqlalchemy import JSON, Table

from cstardb.archive.identity import PLAQUETTE_TOLERANCE
from cstardb.storage.models.base import traits_of

Fields = dict[str, Any]

_ACTIVE = ("queued", "running")
# All else of a job or a task is progress. A retry even asks anew.
_SUBJECT_OF_A_JOB = ("ensemble_id", "kind", "label", "configuration_id")


class Verdict(NamedTuple):
    updates: Fields
    conflicts: list[str]
    """Names of columns."""


def on_arrival(table: Table, row: Fields) -> Fields:
    """For the tables in ADAPTED: the row as it is to be stored."""
    if table.name == "analysis":
        # A digest of the other catalogue's ids could be that of a different analysis here.
        return row | {"fingerprint": ""}
    if row["state"] in _ACTIVE:
        # It is the other catalogue's to follow, and must not hold back the same work here.
        message = f"it was still {row['state']} in another catalogue when that was exported"
        return row | {"state": "cancelled", "message": message, "finished_at": None}
    return row


ADAPTED = ("analysis", "job")


class Reconciler:
    def __init__(self) -> None:
        self._advanced_jobs: set[int] = set()

    def compare(self, table: Table, ours: Fields, theirs: Fields) -> Verdict:
        differing = [name for name in ours if not _same(table, name, ours[name], theirs[name])]
        if table.name in ("job", "task"):
            progress = {name: theirs[name] for name in differing if name not in _SUBJECT_OF_A_JOB}
            conflicts = [name for name in differing if name in _SUBJECT_OF_A_JOB]
            return Verdict(progress if self._has_advanced(table, ours, theirs) else {}, conflicts)
        if table.name == "flavour" and ours["simulated_id"] is not None:
            # A variant is known by the parameters of its rational, whichever row holds them.
            differing = [name for name in differing if name != "rational_id"]
        unknown = [
            x for x in differing if x in traits_of(table).filled_in_later and None in (ours[x], theirs[x])
        ]
        return Verdict(
            {name: theirs[name] for name in unknown if ours[name] is None},
            [name for name in differing if name not in unknown],
        )

    def _has_advanced(self, table: Table, ours: Fields, theirs: Fields) -> bool:
        """A job that is under way here, and a task that is done, are never set back."""
        if table.name == "task":
            return ours["state"] != "done" and (
                theirs["state"] == "done" or ours["job_id"] in self._advanced_jobs
            )
        if ours["state"] in (*_ACTIVE, "succeeded") or theirs["finished_at"] is None:
            return False
        if (
            ours["finished_at"] is None
            or theirs["state"] == "succeeded"
            or theirs["finished_at"] > ours["finished_at"]
        ):
            self._advanced_jobs.add(ours["id"])
        return ours["id"] in self._advanced_jobs


def _same(table: Table, name: str, ours: Any, theirs: Any) -> bool:
    # Both sides may have made the same row for themselves, and then its author differs.
    if ours == theirs or name == "activity_id" or name in traits_of(table).may_differ:
        return True
    if ours is None or theirs is None:
        return False
    if table.name == "gauge_field" and name.startswith("plaquette"):
        return bool(abs(ours - theirs) <= PLAQUETTE_TOLERANCE)
    if isinstance(table.c[name].type, JSON):
        ours, theirs = json.loads(ours), json.loads(theirs)
    if (table.name, name) == ("activity", "parameters"):
        # Migrations fill these in from the rows that each side has.
        ours, theirs = (x | {"reason": None, "withdraws": None} for x in (ours, theirs))
    # Each side may have run the Remez algorithm for itself.
    return _close(ours, theirs, 1e-12 if table.name == "rational" else 0.0)


def _close(ours: Any, theirs: Any, tolerance: float) -> bool:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_close(ours[k], theirs[k], tolerance) for k in ours)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(
            _close(a, b, tolerance) for a, b in zip(ours, theirs, strict=True)
        )
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=tolerance) or (math.isnan(ours) and math.isnan(theirs))
    return bool(ours == theirs)
