"""Repairs the weights that earlier releases imported."""

from collections.abc import Iterator

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.analysis.names import means_weight
from cstardb.edits.doubts import raise_doubt
from cstardb.ensembles.selection import all_configurations
from cstardb.storage import models
from cstardb.upgrade.stored_rows import results_of, retract
from cstardb.weights.composition import Weigher, whole_weights
from cstardb.weights.history import Reading, derived_weights, find_echo

# In ln W. It allows for a spreadsheet that kept six digits.
_COPY_TOLERANCE = 1e-5


def copied_weights(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """An export that was imported again became whole weights, which no longer followed the signs and factors."""
    weights = whole_weights(session, ensemble, None)
    readings = {key: _reading(w.sign, w.ln_w) for key, w in weights.items()}
    if readings and find_echo(readings, derived_weights(session, ensemble)):
        # The superseded ones go too, or they would become current.
        stored = results_of(models.WholeWeight, activities).where(
            models.WholeWeight.ensemble_id == ensemble.id
        )
        reason = "the imported weights were a copy of what the signs and factors give, and are retracted"
        yield from retract(session, ensemble, set(session.scalars(stored)), reason)


def weights_among_observables(
    session: Session, ensemble: models.Ensemble, activities: list[models.Activity]
) -> Iterator[str]:
    """A column such as ln_w became an observable. That spoils the weight, unless it only repeats it."""
    result, measurement = models.Result, models.Measurement
    stored = results_of(measurement, activities).where(result.id.not_in(select(models.Retraction.result_id)))
    weighing = results_of(models.WholeWeight, activities).with_only_columns(result.activity_id)
    is_beside_weights = result.activity_id.in_(weighing.correlate(None))
    names = session.scalars(stored.with_only_columns(measurement.name).distinct())
    for name in sorted(filter(means_weight, names)):
        column = stored.where(measurement.name == name)
        is_copy = _repeats_the_factors(session, ensemble, column)
        left_over = session.scalars(column if is_copy else column.where(is_beside_weights))
        reason = f"the column {name} only repeated a weight, and is retracted as an observable"
        yield from retract(session, ensemble, set(left_over), reason)
        if doubtful := session.scalars(column).all():
            yield raise_doubt(
                session,
                ensemble,
                "result",
                doubtful,
                f"{name} is stored as an observable, so it enters no weight. If it is the weight, withdraw it with "
                f"`cstardb retract measurement --observable {name}`, and import it as `weight` or `ln_w`",
                spoils="weights",
            )


def _repeats_the_factors(session: Session, ensemble: models.Ensemble, column: Select[int]) -> bool:
    """An export has ln_w even where the signs are missing, and so the weight."""
    weigher, measurement = Weigher(session, ensemble, "weighted"), models.Measurement
    weights = {c.configuration_id: weigher.as_far_as_known(c) for c in all_configurations(session, ensemble)}
    known = {key: [(w.sign, w.ln_w)] for key, w in weights.items() if not w.missing_factors}
    values = session.execute(column.with_only_columns(measurement.configuration_id, measurement.value))
    return bool(find_echo({key: _reading(None, value) for key, value in values}, known))


def _reading(sign: int | None, ln_w: float) -> Reading:
    return Reading(sign, ln_w, ln_w - _COPY_TOLERANCE, ln_w + _COPY_TOLERANCE)
