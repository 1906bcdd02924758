"""Checks new configurations against those that the catalogue has.

It refuses twins, which are fields that an ensemble would count twice, in whichever format and precision their files
are. It warns of files that seem to belong to another ensemble.

A chain repeats its field while its trajectories are rejected. Such a stretch of equal fields is one occurrence.
One that ends before the thermalisation cut is none.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Row, Select, or_, select, true
from sqlalchemy.orm import Session, aliased

from cstardb.ensembles.registration import ContradictionError, plaquette_tolerance
from cstardb.ensembles.selection import (
    Selected,
    all_configurations,
    configurations_of,
    describe,
    natural_order,
)
from cstardb.storage.activities import IMPORT_TABLE, ensembles_of
from cstardb.storage.bulk_rows import among, rows_among
from cstardb.storage.models import Activity, Change, Configuration, Ensemble, GaugeField, Replica, Trajectory
from cstardb.storage.models.views import ensemble_configuration
from cstardb_compute.errors import FormatError

# Single precision moves a plaquette P by about 1e-7 √(1 − P).
_SAME_LANDMARK = 2e-5
# Among 2,000 different fields of 64×32³, two come this close in fewer than one of 10,000 ensembles.
_VERY_SAME_PLAQUETTE = 2e-15
_SUMMING = 1e-12
_COLD = 1 - _SUMMING
# Between two rejected trajectories, a few files may be missing.
_MOST_SPACINGS = 4
# In standard deviations. No chain in equilibrium comes near it, however long.
_FAR = 8
_MAD_TO_DEVIATION = 1.48
# The mean plaquette of V sites varies by about this over √V. That serves until there are enough to measure it.
_SPREAD_OF_ONE_SITE = 0.1
_LEAST_FOR_A_SPREAD = 20

_VIEW = ensemble_configuration.c
_IS_COMPARABLE = _VIEW.sha256.is_not(None) | _VIEW.trajectory.is_not(None)

Stretch = list[Selected]


class Twin(NamedTuple):
    original: Selected
    copies: list[Selected]


def require_counted_once(session: Session, ids: Iterable[int]) -> None:
    """For configurations that have just begun to count, or of whose fields more is known now."""
    by_ensemble = defaultdict[Ensemble, set[int]](set)
    owners = select(Configuration.id, Ensemble).where(
        Configuration.replica_id == Replica.id,
        Ensemble.simulation_id == Replica.simulation_id,
        Ensemble.parent_id.is_(None),
    )
    for key, ensemble in rows_among(session, owners, Configuration.id, ids):
        by_ensemble[ensemble].add(key)
    for ensemble, new in by_ensemble.items():
        if twins := list(Twins(session, ensemble).caused_by(new)):
            raise ContradictionError(
                f"{told(ensemble, twins)}. Leave the new ones out (`import run` has --exclude), or first take "
                "out the others with `cstardb config remove` or `cstardb ensemble cut`"
            )


def comparable(session: Session) -> set[int]:
    """The configurations that could be twins."""
    return set(session.scalars(select(_VIEW.configuration_id).where(_IS_COMPARABLE, _VIEW.thermalised)))


def in_doubt() -> Select[int | None]:
    """The configurations about which the user has been asked already."""
    return select(Change.configuration_id).filter_by(record="configuration", attribute="doubt")


def told(ensemble: Ensemble, twins: list[Twin]) -> str:
    copies, originals = _ordered(c for x in twins for c in x.copies), _ordered(x.original for x in twins)
    return (
        f"configurations {describe(copies)} have the same fields as {describe(originals)}, and do not directly "
        f"follow them in one chain, so {ensemble.name} would count those fields twice"
    )


class Twins:
    def __init__(self, session: Session, ensemble: Ensemble) -> None:
        self._session, self._simulation = session, ensemble.simulation
        self._tolerance = plaquette_tolerance(self._simulation.lattice)
        self._plaquette = _VIEW.plaquette_su3 if self._simulation.groups.su3 else _VIEW.plaquette_u1
        self._rows = select(*(_VIEW[name] for name in Selected._fields)).where(
            _VIEW.ensemble_id == ensemble.id, _IS_COMPARABLE, self._plaquette.is_not(None)
        )
        self._landmarks_of, self._files_of = cache(self._landmarks), cache(self._files)
        self._step_of = cache(lambda c: self._history(c, c.trajectory))

    def all(self) -> Iterator[Twin]:
        for group in self._equal_fields(true()):
            if len(stretches := self._stretches(group)) > 1:
                yield _twin(stretches)

    def caused_by(self, new: set[int]) -> Iterator[Twin]:
        """A new configuration may be a copy, or may come between two equal ones and show that they are."""
        for group in self._equal_fields(self._is_near(*new) if len(new) == 1 else true()):
            ids = [c.configuration_id for c in group if c.configuration_id in new]
            asked = set(self._session.scalars(in_doubt().where(among(Change.configuration_id, ids))))
            stretches = self._stretches([c for c in group if c.configuration_id not in asked])
            before = self._stretches([c for c in group if c.configuration_id not in new], without=new)
            if len(stretches) > max(len(before), 1):
                yield _twin(stretches)

    def _is_near(self, configuration_id: int) -> ColumnElement[bool]:
        """To this configuration or to the one before it. Thousands of single files must not each load all."""
        own = self._session.get_one(Configuration, configuration_id)
        query = self._rows.with_only_columns(self._plaquette).order_by(_VIEW.number.desc()).limit(2)
        values = self._session.scalars(
            query.where(_VIEW.replica == own.replica.name, _VIEW.number <= own.number)
        )
        return or_(
            False, *(self._plaquette.between(x - self._tolerance, x + self._tolerance) for x in values)
        )

    def _equal_fields(self, condition: ColumnElement[bool]) -> Iterator[list[Selected]]:
        """Any chain may start from the cold field, which is left out."""
        groups: list[list[Selected]] = []
        first_near = 0
        rows = self._session.execute(self._rows.where(condition).order_by(self._plaquette)).all()
        for c in (c for c in map(Selected._make, rows) if min(_plaquettes(c)) < _COLD):
            while groups[first_near:] and _gaps(groups[first_near][0], c)[0] > self._tolerance:
                first_near += 1
            if group := next((x for x in groups[first_near:] if self._are_equal(x[0], c)), None):
                group.append(c)
            else:
                groups.append([c])
        return (_ordered(group) for group in groups if len(group) > 1)

    def _are_equal(self, one: Selected, other: Selected) -> bool:
        """In a long chain, plaquettes alone agree by chance as closely as rounding lets them."""
        if not (one.sha256 and other.sha256):
            # Two chains never have both the same plaquette and the same ΔH, even from one start.
            own = max(_gaps(one, other)) < _SUMMING and self._step_of(one)
            return bool(own) and own == self._step_of(other)
        if one.sha256 == other.sha256:
            return True
        roughness = math.sqrt(1 - min(_plaquettes(one)))
        if (gap := max(_gaps(one, other))) > self._tolerance * roughness:
            return False
        ours, theirs = self._landmarks_of(one), self._landmarks_of(other)
        if ours and theirs:
            return all(abs(x - y) <= _SAME_LANDMARK * roughness for x, y in zip(ours, theirs, strict=True))
        return gap < _VERY_SAME_PLAQUETTE

    def _landmarks(self, c: Selected) -> list[float] | None:
        """If the catalogue lacks them, the start of the file gives them."""
        stored = self._session.get_one(GaugeField, c.field_id).landmarks
        if c.path and not stored:
            from cstardb_compute.formats.field_files import landmarks_of  # Loads numpy.

            with suppress(FormatError):
                return list(landmarks_of(Path(c.path), self._simulation.lattice, self._simulation.groups))
        return stored

    def _stretches(self, equal: list[Selected], without: Collection[int] = ()) -> list[Stretch]:
        stretches: list[Stretch] = []
        for c in equal:
            if stretches and self._follows(stretches[-1][-1], c, without):
                stretches[-1].append(c)
            else:
                stretches.append([c])
        # A replica may set out from a field of another, and stay on it for a while.
        return [x for x in stretches if x[-1].thermalised and not self._has_stayed(x[-1], since=0)]

    def _follows(self, earlier: Selected, later: Selected, without: Collection[int]) -> bool:
        if earlier.replica != later.replica:
            return False
        first, last = earlier.number, later.number
        if last == first + 1 or self._has_stayed(later, since=earlier.trajectory):
            return True
        numbers = [number for number, key in self._files_of(later.replica) if key not in without]
        spacings = [b - a for a, b in pairwise(numbers) if a != first]
        is_near = not spacings or last - first <= _MOST_SPACINGS * max(spacings)
        return is_near and not any(first < number < last for number in numbers)

    def _files(self, replica: str) -> list[tuple[int, int]]:
        query = self._rows.with_only_columns(_VIEW.number, _VIEW.configuration_id).order_by(_VIEW.number)
        return [*self._session.execute(query.where(_VIEW.replica == replica, _VIEW.sha256.is_not(None)))]

    def _has_stayed(self, c: Selected, since: int | None) -> bool:
        """Whether the history has rejected every trajectory after that one, up to this configuration."""
        verdicts = [] if since is None else [x.accepted for x in self._history(c, since + 1)]
        return bool(verdicts) and not any(verdicts)

    def _history(self, c: Selected, first: int | None) -> list[Row[Any]]:
        """From that trajectory up to this configuration."""
        if first is None or c.trajectory is None:
            return []
        step, replica = Trajectory, select(Configuration.replica_id).filter_by(id=c.configuration_id)
        query = select(step.accepted, step.delta_h, step.plaquette_su3, step.plaquette_u1)
        query = query.where(step.replica_id == replica.scalar_subquery())
        return [*self._session.execute(query.where(step.number.between(first, c.trajectory)))]


def _twin(stretches: list[Stretch]) -> Twin:
    """The original was registered first."""
    first, *others = sorted(stretches, key=lambda stretch: min(c.configuration_id for c in stretch))
    return Twin(first[0], [*chain(*others)])


def _ordered(configurations: Iterable[Selected]) -> list[Selected]:
    return sorted(configurations, key=lambda c: (natural_order(c.replica), c.number))


def _plaquettes(c: Selected) -> list[float]:
    return [x for x in (c.plaquette_su3, c.plaquette_u1) if x is not None]


def _gaps(one: Selected, other: Selected) -> list[float]:
    return [abs(x - y) for x, y in zip(_plaquettes(one), _plaquettes(other), strict=False)]


def arrivals(activity_id: int, *attributes: str) -> Select[Any]:
    """The configurations that it has made, or of which it has filled in one of these."""
    filled = select(Change.configuration_id).filter_by(activity_id=activity_id)
    made = select(Configuration.id).filter_by(activity_id=activity_id)
    return select(made.union(filled.where(Change.attribute.in_(attributes))).subquery())


def likely_mistakes(session: Session, activity_id: int, is_stored: bool = True) -> list[str]:
    """Warnings about what an activity has just added. Each ends with the command that takes it back."""
    session.flush()
    warnings: list[str] = []
    for key in ensembles_of(session, activity_id):
        ensemble = session.get_one(Ensemble, key)
        own = configurations_of(ensemble).where(Configuration.id.in_(arrivals(activity_id, "field")))
        if new_ids := set(session.scalars(own)):
            everything = all_configurations(session, ensemble)
            new = [c for c in everything if c.configuration_id in new_ids]
            old = [c for c in everything if c.configuration_id not in new_ids]
            warnings += _of_other_ensembles(session, ensemble, own, new)
            warnings += _of_plaquettes(ensemble, new, old)
            if session.get_one(Activity, activity_id).kind == IMPORT_TABLE and old:
                warnings.append(
                    f"{ensemble.name} had no configurations {describe(new)}; the table has created them"
                )
    way_back = f'. If that was a mistake, run `cstardb undo {activity_id} --reason "a mistake"`'
    return [warning + way_back for warning in warnings] if is_stored else warnings


def _of_other_ensembles(
    session: Session, home: Ensemble, new_ids: Select[int], new: list[Selected]
) -> Iterator[str]:
    """By the checksum, whichever boundaries the file was read with."""
    own, its_field = aliased(Configuration), aliased(GaugeField)
    query = (
        select(own.id, Ensemble.name, Replica.name)
        .select_from(own)
        .join(its_field, own.field_id == its_field.id)
    )
    query = query.join(GaugeField, GaugeField.sha256 == its_field.sha256)
    query = query.join(Configuration, Configuration.field_id == GaugeField.id)
    query = query.join(Replica, Replica.id == Configuration.replica_id)
    query = query.join(Ensemble, Ensemble.simulation_id == Replica.simulation_id)
    query = query.where(own.id.in_(new_ids), Ensemble.parent_id.is_(None))
    query = query.where(Ensemble.simulation_id != home.simulation_id)
    twins = defaultdict(set)
    for key, *owner in session.execute(query.where(~Configuration.removed, ~Ensemble.removed)):
        twins[tuple(owner)].add(key)
    for (ensemble, replica), ids in sorted(twins.items()):
        yield (
            f"the files of configurations {describe(c for c in new if c.configuration_id in ids)} have the same "
            f"contents as files that already belong to replica {replica} of {ensemble}"
        )


def _of_plaquettes(ensemble: Ensemble, new: list[Selected], old: list[Selected]) -> Iterator[str]:
    """Against the thermalised ones that were there before, or else against the most of the new ones."""
    for group, name in (("SU(3)", "plaquette_su3"), ("U(1)", "plaquette_u1")):
        before, added = (
            {c: x for c in own if c.thermalised and (x := getattr(c, name))} for own in (old, new)
        )
        if not (added and (usual := list((before or added).values()))):
            continue
        centre = statistics.median(usual)
        spread = _SPREAD_OF_ONE_SITE / ensemble.simulation.lattice.volume**0.5
        measured = _MAD_TO_DEVIATION * statistics.median(abs(x - centre) for x in usual)
        spread = measured if measured and len(usual) >= _LEAST_FOR_A_SPREAD else max(spread, measured)
        if far := [c for c, x in added.items() if abs(x - centre) > _FAR * spread]:
            yield (
                f"the {group} plaquette of configurations {describe(far)} is about "
                f"{statistics.median(added[c] for c in far):.6f}, far from the {centre:.6f} of {ensemble.name}; "
                "they belong to another ensemble, or are not thermalised"
            )
