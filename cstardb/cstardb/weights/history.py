"""The weights that configurations have or once had, and whether given numbers only repeat them.

A table may come back long after it was exported, when results have been retracted or superseded.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import unknown_weights
from cstardb.ensembles.selection import configurations_of
from cstardb.ensembles.standing.supplies import is_of_undone
from cstardb.storage.models import (
    Configuration,
    Ensemble,
    Factor,
    Flavour,
    Result,
    Retraction,
    Sign,
    WeightTerm,
    WholeWeight,
)
from cstardb.weights.composition import (
    own_terms,
    shifted_flavours,
    shifted_terms,
    signed_flavours,
)

LARGEST_LOGARITHM = 300
"""Beyond it, exports take a whole number from each ln W. The square of exp(300) is still finite."""

_LEAST_ROWS_IN_PROPORTION = 3

Value = tuple[int | None, float]
"""The sign, or None for a modulus, and ln |W|."""
Known = Mapping[int, Sequence[Value]]
"""By configuration."""


class Reading(NamedTuple):
    """A weight as a table gives it. Since it may be rounded, ln |W| can be anywhere from `low` to `high`."""

    sign: int | None
    """None if the table does not say."""
    ln_w: float
    low: float
    high: float

    def allows(self, value: Value, offset: float, slack: float) -> bool:
        sign, ln_w = value
        if self.sign == 0:  # This may also be a weight that is too small to be written.
            return sign == 0 or ln_w - offset <= self.high + slack
        return self.sign in (None, sign) and self.low - slack <= ln_w - offset <= self.high + slack

    def shifted(self, offset: float) -> "Reading":
        ln_w = self.ln_w + offset if self.sign != 0 else 0.0
        return Reading(self.sign, ln_w, self.low + offset, self.high + offset)


class Echo(NamedTuple):
    values: dict[int, Value]
    offset: float
    """By how much the readings lie below the values, in ln W."""


def find_echo(readings: Mapping[int, Reading], known: Known) -> Echo | None:
    """The known values that the readings repeat, but for a common factor. None unless every reading does."""
    if not (readings and all(known.get(key) for key in readings)):
        return None
    for offset, slack in _offsets(readings, known):
        values = {
            key: value
            for key, x in readings.items()
            for value in known[key]
            if x.allows(value, offset, slack)
        }
        if len(values) == len(readings):
            return Echo(values, offset)
    return None


def derived_weights(session: Session, ensemble: Ensemble) -> Known:
    """Each weight and each modulus that the ensemble has ever had without an imported weight of its own."""
    signs, found = _signs(session, ensemble, signed_flavours(ensemble)), defaultdict[int, list[Value]](list)
    if not unknown_weights(ensemble):
        for key, sums in _sums(session, ensemble, own_terms(ensemble)).items():
            found[key] += product([None, *signs[key]], sums)
    if ensemble.parent and (inherited := imported_weights(session, ensemble.parent)):
        flips = _signs(session, ensemble, shifted_flavours(ensemble))
        for key, sums in _sums(session, ensemble, shifted_terms(ensemble)).items():
            for (stated, ln_w), shift in product(inherited.get(key, ()), sums):
                possible = (
                    signs[key] if stated is None else {stated * x for x in flips[key]} if stated else {0}
                )
                found[key] += product([None, *possible], [ln_w + shift])
    return dict(found)


def imported_weights(session: Session, ensemble: Ensemble) -> Known:
    """The retracted ones too, and the newest last."""
    query = select(WholeWeight.configuration_id, WholeWeight.sign, WholeWeight.ln_w).order_by(WholeWeight.id)
    query = query.where(
        ~select(Result).join(Retraction).where(Result.id == WholeWeight.id, is_of_undone(session)).exists()
    )
    found = defaultdict(list)
    for key, sign, ln_w in session.execute(query.filter_by(ensemble_id=ensemble.id)):
        found[key].append((sign, ln_w))
    return dict(found)


def with_signs(session: Session, ensemble: Ensemble, imported: Known) -> Known:
    """Adds to each modulus the weights that the flavours' signs have ever made of it."""
    signs = _signs(session, ensemble, signed_flavours(ensemble)) if imported else {}
    return {
        key: [
            (sign, ln_w)
            for stated, ln_w in values
            for sign in (*(signs.get(key, ()) if stated is None else ()), stated)
        ]
        for key, values in imported.items()
    }


def _signs(session: Session, ensemble: Ensemble, flavours: Sequence[Flavour]) -> dict[int, set[int]]:
    """Each product that they have ever had, by configuration."""
    own = configurations_of(ensemble, with_removed=True)
    parts = [
        select(Sign.id, Configuration.id, Sign.sign)
        .join_from(Sign, Configuration, Configuration.field_id == Sign.field_id)
        .where(Configuration.id.in_(own), Sign.operator_id == f.operator_id, Sign.kappa == f.kappa)
        for f in flavours
    ]
    results = _results(session, Sign, parts)
    return {key: set(map(math.prod, _states(results[key], len(parts)))) for key in session.scalars(own)}


def _sums(session: Session, ensemble: Ensemble, terms: Mapping[WeightTerm, int]) -> dict[int, set[float]]:
    """Each logarithm that the product of their factors has ever had, by configuration."""
    own = configurations_of(ensemble, with_removed=True)
    parts = [
        select(Factor.id, Factor.configuration_id, Factor.ln_w * power).where(
            Factor.configuration_id.in_(own), Factor.term_id == term.id
        )
        for term, power in terms.items()
    ]
    results = _results(session, Factor, parts)
    return {key: set(map(math.fsum, _states(results[key], len(parts)))) for key in session.scalars(own)}


def _offsets(readings: Mapping[int, Reading], known: Known) -> Iterator[tuple[float, float]]:
    """Those worth trying, each with its uncertainty."""
    yield 0.0, 0.0
    if not (nonzero := {key: x for key, x in readings.items() if x.sign != 0}):
        return
    key, largest = max(nonzero.items(), key=lambda item: item[1].ln_w)
    slack = largest.high - largest.low
    # Any few or equal numbers are in proportion to some others, so those prove nothing.
    is_telling = len(nonzero) >= _LEAST_ROWS_IN_PROPORTION and any(
        x.high < largest.low - 10 * slack for x in nonzero.values()
    )
    for _, ln_w in known[key]:
        if abs(offset := ln_w - largest.ln_w) >= LARGEST_LOGARITHM - 1:
            yield round(offset), 0.0
        if is_telling:
            yield offset, slack + 2 * math.ulp(ln_w)


class _Result(NamedTuple):
    id: int
    part: int
    value: Any
    retracted_by: float
    """The id of the activity, or infinity."""


def _results(
    session: Session, model: Any, parts: Iterable[Select[int, int, Any]]
) -> Mapping[int, list[_Result]]:
    found = defaultdict(list)
    for part, query in enumerate(parts):
        dated = query.add_columns(Retraction.activity_id).outerjoin_from(
            model, Retraction, Retraction.result_id == model.id
        )
        for result_id, key, value, retraction in session.execute(dated):
            found[key].append(_Result(result_id, part, value, retraction or math.inf))
    return found


def _states(results: list[_Result], parts: int) -> Iterator[list[Any]]:
    """Plays one configuration's results again, before and after each retraction, and gives each complete set."""
    times = {0, *(result.retracted_by for result in results)} - {math.inf}
    for time in times:
        states: list[dict[int, Any]] = [{}]
        for result in sorted(results):
            if result.retracted_by > time:
                states.append(states[-1] | {result.part: result.value})
        for state in states:
            if len(state) == parts and None not in state.values():
                yield list(state.values())
