"""Explains a weight: which rows entered it, which did not, and why."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Row, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, Selection, is_of
from cstardb.records.results import WeightEntry, WeightInfo
from cstardb.storage import models
from cstardb.weights.composition import Weigher, Weight, terms_of

_ALL_FLAVOURS = "all"
_SUPERSEDED = "superseded by a newer row"
_IMPORTED = "the imported weight takes its place"


class _Rows:
    """Those of one table on the chosen configurations, retracted or not, and the newest first."""

    def __init__(
        self,
        session: Session,
        ensemble: models.Ensemble,
        chosen: Sequence[Selected],
        model: type[models.Sign | models.Factor | models.WholeWeight],
    ) -> None:
        table, self._place = model.__table__, "field_id" if model is models.Sign else "configuration_id"
        query = (
            select(model, models.Job.id.label("job"), models.Retraction.reason, models.Activity.user_name)
            .join(models.Result, models.Result.id == model.id)
            .outerjoin(models.Job, models.Job.activity_id == models.Result.activity_id)
            .outerjoin(models.Retraction, models.Retraction.result_id == model.id)
            .outerjoin(models.Activity, models.Activity.id == models.Retraction.activity_id)
        )
        self._rows = defaultdict[int, list[Any]](list)
        for row in session.execute(query.where(is_of(table, ensemble, chosen)).order_by(model.id.desc())):
            self._rows[getattr(row[0], self._place)].append(row)

    def on(self, configuration: Selected) -> list[Row[Any]]:
        return self._rows[getattr(configuration, self._place)]


def explain_weights(session: Session, ensemble: models.Ensemble, selection: Selection) -> list[WeightInfo]:
    chosen = selection.apply(session, ensemble)
    weigher, reports = Weigher(session, ensemble, "weighted", chosen), []
    wholes, signs, factors = (
        _Rows(session, ensemble, chosen, model) for model in (models.WholeWeight, models.Sign, models.Factor)
    )
    for configuration in chosen:
        weight = weigher.as_far_as_known(configuration)
        entries = tuple(
            entry
            for flavour in ensemble.flavours
            for explain, rows in ((_signs, signs), (_factors, factors))
            for entry in explain(rows, weigher, flavour, configuration, weight.result_ids)
        )
        entries = (*_whole(wholes, weigher, configuration, weight), *entries)
        ln_w = None if weight.missing_factors else weight.ln_w
        error = None if ln_w is None or weight.variance is None else math.sqrt(weight.variance)
        sign = None if weight.missing_signs else weight.sign
        reports.append(WeightInfo(configuration.replica, configuration.number, sign, ln_w, error, entries))
    return reports


def _whole(stored: _Rows, weigher: Weigher, configuration: Selected, weight: Weight) -> Iterator[WeightEntry]:
    owners = {x.id for x in (weigher.ensemble, weigher.importer) if x}
    for row in (x for x in stored.on(configuration) if x.WholeWeight.ensemble_id in owners):
        why = None if row.WholeWeight.id in weight.result_ids else _retracted(row) or _SUPERSEDED
        yield WeightEntry(_ALL_FLAVOURS, "weight", row.WholeWeight.ln_w, None, None, None, why is None, why)
    if weigher.importer and not weight.result_ids:
        yield WeightEntry(_ALL_FLAVOURS, "weight", None, None, None, None, False, "missing")


def _signs(
    stored: _Rows,
    weigher: Weigher,
    flavour: models.Flavour,
    configuration: Selected,
    used: tuple[int, ...],
) -> Iterator[WeightEntry]:
    quarks = {(flavour.operator_id, x.kappa) for x in (flavour, flavour.simulated or flavour)}
    is_settled, is_needed = False, flavour in weigher.needed_signs(configuration)
    for row in (x for x in stored.on(configuration) if (x.Sign.operator_id, x.Sign.kappa) in quarks):
        sign = row.Sign
        if sign.id in used:
            why = None
        elif row.reason or sign.kappa != flavour.kappa:
            why = _retracted(row) or f"it belongs to the simulated kappa {sign.kappa}"
        elif is_settled:
            why = _SUPERSEDED
        elif is_needed:
            why = f"undetermined: {sign.reason}"
        else:
            why = _IMPORTED if flavour.multiplicity % 2 else "the multiplicity is even"
        is_settled |= not row.reason and sign.kappa == flavour.kappa
        yield WeightEntry(flavour.name, "sign", sign.sign, None, None, row.job, why is None, why)
    if is_needed and not is_settled:
        yield WeightEntry(flavour.name, "sign", None, None, None, None, False, "missing")


def _factors(
    stored: _Rows,
    weigher: Weigher,
    flavour: models.Flavour,
    configuration: Selected,
    used: tuple[int, ...],
) -> Iterator[WeightEntry]:
    """A factor that is divided out of the parent's imported weight is shown as its inverse."""
    own = terms_of(flavour)
    replaced = [term for term in flavour.simulated.terms if term not in own] if flavour.simulated else []
    for term in (*own, *replaced):
        rows = [x for x in stored.on(configuration) if x.Factor.term_id == term.id]
        power = weigher.terms.get(term)
        unneeded = _IMPORTED if weigher.importer else "it is the parent's; the target has its own"
        prefix = "1/" * (power == -1)
        for row in rows:
            factor = row.Factor
            why = None if factor.id in used else _retracted(row) or (_SUPERSEDED if power else unneeded)
            yield WeightEntry(
                flavour.name,
                prefix + factor.kind,
                (power or 1) * factor.ln_w,
                factor.ln_w_error,
                factor.sources,
                row.job,
                why is None,
                why,
            )
        if power and all(row.reason for row in rows):
            yield WeightEntry(flavour.name, prefix + term.name, None, None, None, None, False, "missing")


def _retracted(row: Row[Any]) -> str | None:
    return f"retracted by {row.user_name}: {row.reason}" if row.reason else None
