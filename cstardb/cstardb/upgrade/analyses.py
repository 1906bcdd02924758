"""Marks the stored analyses that hold a number which their release itself knew to be bad."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session, selectinload

from cstardb.edits.edit import perform
from cstardb.storage.activities import UPGRADE
from cstardb.storage.bulk_rows import among
from cstardb.storage.changes import Slot
from cstardb.storage.editing import steps_to
from cstardb.storage.models import Activity, Analysis, Ensemble
from cstardb.storage.models.views import stale_analysis

_WARNINGS = ("no finite-volume correction was made", "a weak coupling to so slow a mode cannot be seen")
_FAR_TOO_LARGE = 100


def analyses_known_to_be_bad(
    session: Session, ensemble: Ensemble, activities: list[Activity]
) -> Iterator[str]:
    query = select(Analysis).where(
        Analysis.ensemble_id == ensemble.id,
        among(Analysis.activity_id, [activity.id for activity in activities]),
        Analysis.id.not_in(select(stale_analysis.c.analysis_id)),
    )
    reason = (
        "analyses without the tail of a slow mode, without a finite-volume correction, or with an automatic fit "
        "whose χ² is far too large are stale; analyse again"
    )
    marks = {
        Slot("analysis", analysis.id, "outdated"): {"method": reason}
        for analysis in session.scalars(query.options(selectinload(Analysis.values)))
        if any(words in warning for words in _WARNINGS for warning in analysis.warnings)
        or any(_is_a_misfit(value.fit or {}) for value in analysis.values)
    }
    if perform(session, UPGRADE, [ensemble.id], steps_to(session, marks), reason).id:
        yield reason


def _is_a_misfit(fit: dict[str, Any]) -> bool:
    """Only an automatic fit has a scan, and only a tested one a p-value."""
    is_judged = "scan" in fit and fit["p_value"] is not None
    return is_judged and fit["chi2"] > _FAR_TOO_LARGE * fit["chi2_expected"]
