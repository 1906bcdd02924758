"""What each repair is given: the rows that earlier releases stored of one ensemble, and the ways to mend them."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from sqlalchemy import ColumnElement, Select, select
from sqlalchemy.orm import Session

from cstardb.edits.dependants import covering
from cstardb.edits.doubts import Spoils, raise_doubt
from cstardb.edits.edit import perform
from cstardb.ensembles.selection import Selected, all_configurations, by_replica, format_numbers
from cstardb.storage.activities import UPGRADE, record_activity
from cstardb.storage.bulk_rows import among
from cstardb.storage.changes import Slot
from cstardb.storage.editing import steps_to
from cstardb.storage.models import Activity, Analysis, AnalysisResult, Ensemble, Result, Retraction
from cstardb.storage.models.views import stale_analysis

IS_UNRETRACTED = Result.id.not_in(select(Retraction.result_id))
IS_FRESH = Analysis.id.not_in(select(stale_analysis.c.analysis_id))


def has_used(results: Select[int]) -> ColumnElement[bool]:
    """Picks the analyses that used any of them."""
    return Analysis.id.in_(select(AnalysisResult.analysis_id).where(AnalysisResult.result_id.in_(results)))


@dataclass
class OldRows:
    session: Session
    ensemble: Ensemble
    activities: list[Activity]
    """Those of earlier releases in the ensemble's log, the oldest first."""
    remarks: list[str] = field(default_factory=list)
    """What the repairs have done."""

    def of_kind(self, *kinds: str) -> list[Activity]:
        return [activity for activity in self.activities if activity.kind in kinds]

    def made(self, model: Any, *kinds: str) -> ColumnElement[bool]:
        """Picks the rows of these activities, or of those of some kinds."""
        return among(model.activity_id, [x.id for x in (self.of_kind(*kinds) if kinds else self.activities)])

    def results(self, model: Any) -> Select[int]:
        return select(Result.id).join_from(Result, model, model.id == Result.id).where(self.made(Result))

    def configurations(self, ids: set[int]) -> list[Selected]:
        everything = all_configurations(self.session, self.ensemble) if ids else []
        return [c for c in everything if c.configuration_id in ids]

    def commands(self, command: str, configurations: Iterable[Selected], *options: str) -> str:
        """The edit of these configurations as a user can type it, once for each replica."""
        arguments = (
            [
                self.ensemble.name,
                *options,
                "--replica",
                name,
                "--configs",
                format_numbers(c.number for c in own),
            ]
            for name, own in by_replica(configurations).items()
        )
        return " and ".join(f"`cstardb {command} {shlex.join(x)} --reason TEXT`" for x in arguments)

    def record(self, reason: str) -> int:
        """Gives the entry of the log under which a repair appends rows."""
        return record_activity(self.session, UPGRADE, {"reason": reason}, about=[self.ensemble.id]).id

    def retract(self, result_ids: Iterable[int], reason: str) -> None:
        steps = covering(self.session, set(result_ids), reason)
        if perform(self.session, UPGRADE, [self.ensemble.id], steps, reason).id:
            self.remarks.append(reason)

    def doubt(
        self,
        record: Literal["result", "configuration"],
        ids: Iterable[int],
        reason: str,
        spoils: Spoils = "everything",
    ) -> None:
        if ids := list(ids):
            self.remarks.append(raise_doubt(self.session, self.ensemble, record, ids, reason, spoils))

    def mark_stale(self, reason: str, *conditions: ColumnElement[bool]) -> None:
        """The analyses of any ensemble that meet the conditions."""
        query = select(Analysis.id, Analysis.ensemble_id).where(IS_FRESH, *conditions)
        found = self.session.execute(query).all()
        for ensemble_id in sorted({own for _, own in found}):
            slots = (Slot("analysis", key, "outdated") for key, own in found if own == ensemble_id)
            steps = steps_to(self.session, {slot: {"method": reason} for slot in slots})
            perform(self.session, UPGRADE, [ensemble_id], steps, reason)
        if found:
            self.remarks.append(reason)
