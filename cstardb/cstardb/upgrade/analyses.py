"""Marks the stored analyses of earlier releases whose numbers would be different today."""

from contextlib import suppress
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session, selectinload

from cstardb.analysis.names import BUILT_IN
from cstardb.errors import CstardbError
from cstardb.options.analysis import Settings
from cstardb.storage.bulk_rows import among
from cstardb.storage.models import Analysis, AnalysisEnsemble, Ensemble, Measurement, Result
from cstardb.storage.models.views import foreign_job
from cstardb.upgrade.old_rows import IS_FRESH, OldRows, has_used

_WARNINGS = ("no finite-volume correction was made", "a weak coupling to so slow a mode cannot be seen")
_FAR_TOO_LARGE = 100


def with_replaced_built_ins(old: OldRows) -> None:
    """A column or a program's value named t0 took the place of the measured one. The column itself may stay."""
    stored = old.results(Measurement).where(Measurement.name.in_(BUILT_IN))
    for name in sorted(old.session.scalars(stored.with_only_columns(Measurement.name).distinct())):
        if not _still_serves(old.session, old.ensemble, name):
            reason = f"analyses in which stored values took the place of the measured {name} are stale"
            old.mark_stale(reason, has_used(stored.where(Measurement.name == name)))


def _still_serves(session: Session, ensemble: Ensemble, name: str) -> bool:
    from cstardb.analysis.analyser import Analyser

    with suppress(CstardbError):
        analyser = Analyser(session, ensemble, Settings(unweighted=True))
        return name in analyser.inputs.column_names and name in analyser.observables[name].replaced
    return False


def with_foreign_values(old: OldRows) -> None:
    """Of a program, for other quark masses. A formula that names another ensemble may have used those rightly."""
    foreign = select(foreign_job.c.activity_id).filter_by(ensemble_id=old.ensemble.id)
    old.mark_stale(
        "analyses that took a program's values for the quarks of another target or ensemble are stale",
        old.made(Analysis),
        Analysis.ensemble_id == old.ensemble.id,
        Analysis.id.not_in(select(AnalysisEnsemble.analysis_id)),
        has_used(select(Measurement.id).join(Result).where(Result.activity_id.in_(foreign))),
    )


def known_to_be_bad(old: OldRows) -> None:
    """Their release had warned of it, or had stored the χ² that tells."""
    query = select(Analysis).filter_by(ensemble_id=old.ensemble.id).where(old.made(Analysis), IS_FRESH)
    ids = [
        analysis.id
        for analysis in old.session.scalars(query.options(selectinload(Analysis.values)))
        if any(words in warning for words in _WARNINGS for warning in analysis.warnings)
        or any(_is_a_misfit(value.fit or {}) for value in analysis.values)
    ]
    reason = (
        "analyses without the tail of a slow mode, without a finite-volume correction, or with an automatic fit "
        "whose χ² is far too large are stale; analyse again"
    )
    old.mark_stale(reason, among(Analysis.id, ids))


def _is_a_misfit(fit: dict[str, Any]) -> bool:
    """Only an automatic fit has a scan, and only a tested one a p-value."""
    is_judged = "scan" in fit and fit["p_value"] is not None
    return is_judged and fit["chi2"] > _FAR_TOO_LARGE * fit["chi2_expected"]
