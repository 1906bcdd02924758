"""Finds the fields that an ensemble would count twice, in whichever format and precision their files are.

A chain repeats its field while its trajectories are rejected. Such a stretch of equal fields is one occurrence.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import ColumnElement, Select, or_, select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import ContradictionError, plaquette_tolerance
from cstardb.ensembles.selection import Selected, describe, natural_order
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Change, Configuration, Ensemble, GaugeField, Replica, Trajectory
from cstardb.storage.models.views import ensemble_configuration
from cstardb_compute.errors import FormatError

# Single precision moves a plaquette P by about 1e-7 √(1 − P).
_SAME_LANDMARK = 2e-5
# Among 2,000 different fields of 64×32³, two come this close in fewer than one of 10,000 ensembles.
_VERY_SAME_PLAQUETTE = 2e-15
_COLD = 1 - 1e-12
# A few files may be missing. With only two numbers, the spacing of a chain is unknown.
_MOST_SPACINGS, _LONGEST_FIRST_GAP = 4, 10

Stretch = list[Selected]


class Twin(NamedTuple):
    original: Selected
    copies: list[Selected]


def require_counted_once(
    session: Session, arrivals: Iterable[int], coming: Mapping[str, Collection[int]] | None = None
) -> None:
    """For configurations that have just entered or gained a file. `coming` has the numbers that will follow."""
    by_ensemble = defaultdict[Ensemble, set[int]](set)
    owners = select(Configuration.id, Ensemble).where(
        Configuration.replica_id == Replica.id,
        Ensemble.simulation_id == Replica.simulation_id,
        Ensemble.parent_id.is_(None),
    )
    for batch in batches(arrivals):
        for key, ensemble in session.execute(owners.where(among(Configuration.id, batch))):
            by_ensemble[ensemble].add(key)
    for ensemble, new in by_ensemble.items():
        if twins := list(Twins(session, ensemble, coming).caused_by(new)):
            raise ContradictionError(
                f"{told(ensemble, twins)}. Leave one of them out, or take it out with `cstardb config remove`"
            )


def with_files(session: Session) -> set[int]:
    """The configurations that could be twins."""
    query = select(Configuration.id).join(GaugeField)
    return set(session.scalars(query.where(~Configuration.removed, GaugeField.sha256.is_not(None))))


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
    def __init__(
        self, session: Session, ensemble: Ensemble, coming: Mapping[str, Collection[int]] | None = None
    ) -> None:
        self._session, self._ensemble, self._coming = session, ensemble, coming or {}
        self._tolerance = plaquette_tolerance(ensemble.simulation.lattice)
        self._view = view = ensemble_configuration.c
        self._plaquette = view.plaquette_su3 if ensemble.simulation.groups.su3 else view.plaquette_u1
        self._files = select(*(view[name] for name in Selected._fields)).where(
            view.ensemble_id == ensemble.id, view.sha256.is_not(None), self._plaquette.is_not(None)
        )
        self._landmarks: dict[int, list[float] | None] = {}
        self._numbers: dict[str, dict[int, tuple[int, bool]]] = {}

    def all(self) -> Iterator[Twin]:
        for group in self._equal_fields():
            if len(stretches := self._stretches(group)) > 1:
                yield _twin(stretches)

    def caused_by(self, new: set[int]) -> Iterator[Twin]:
        """A new configuration may be a copy, or may come between two equal ones and show that they are."""
        for group in self._equal_fields(*([self._is_near(*new)] if len(new) == 1 else [])):
            ids = [c.configuration_id for c in group if c.configuration_id in new]
            asked = set(self._session.scalars(in_doubt().where(among(Change.configuration_id, ids))))
            stretches = self._stretches([c for c in group if c.configuration_id not in asked])
            before = self._stretches([c for c in group if c.configuration_id not in new], without=new)
            if len(stretches) > max(len(before), 1):
                yield _twin(stretches)

    def _is_near(self, configuration_id: int) -> ColumnElement[bool]:
        """To this configuration or to the one before it. Thousands of single files must not each load all."""
        own, view = self._session.get_one(Configuration, configuration_id), self._view
        query = self._files.with_only_columns(self._plaquette).order_by(view.number.desc()).limit(2)
        values = self._session.scalars(
            query.where(view.replica == own.replica.name, view.number <= own.number)
        )
        return or_(
            False, *(self._plaquette.between(x - self._tolerance, x + self._tolerance) for x in values)
        )

    def _equal_fields(self, *conditions: ColumnElement[bool]) -> Iterator[list[Selected]]:
        """Any chain may start from the cold field, which is left out."""
        groups: list[list[Selected]] = []
        first_near = 0
        rows = self._session.execute(self._files.where(*conditions).order_by(self._plaquette)).all()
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
        if one.sha256 == other.sha256:
            return True
        roughness = math.sqrt(1 - min(_plaquettes(one)))
        if (gap := max(_gaps(one, other))) > self._tolerance * roughness:
            return False
        ours, theirs = self._landmarks_of(one), self._landmarks_of(other)
        if ours and theirs:
            return all(abs(x - y) <= _SAME_LANDMARK * roughness for x, y in zip(ours, theirs, strict=True))
        return gap < _VERY_SAME_PLAQUETTE

    def _landmarks_of(self, c: Selected) -> list[float] | None:
        """If the catalogue lacks them, the start of the file gives them."""
        if c.field_id not in self._landmarks:
            self._landmarks[c.field_id] = self._session.get_one(GaugeField, c.field_id).landmarks
            if c.path and not self._landmarks[c.field_id]:
                from cstardb_compute.formats.configuration import landmarks_of  # Loads numpy.

                simulation = self._ensemble.simulation
                with suppress(FormatError):
                    found = landmarks_of(Path(c.path), simulation.lattice, simulation.groups)
                    self._landmarks[c.field_id] = list(found)
        return self._landmarks[c.field_id]

    def _stretches(self, equal: list[Selected], without: Collection[int] = ()) -> list[Stretch]:
        stretches: list[Stretch] = []
        for c in equal:
            if stretches and self._follows(stretches[-1][-1], c, without):
                stretches[-1].append(c)
            else:
                stretches.append([c])
        return [x for x in stretches if not self._is_start(x[-1])]

    def _follows(self, earlier: Selected, later: Selected, without: Collection[int]) -> bool:
        if earlier.replica != later.replica:
            return False
        first, last = earlier.number, later.number
        if last == first + 1 or self._has_stayed(later, since=earlier.trajectory):
            return True
        known = {
            n: has_file for n, (key, has_file) in self._chain(later.replica).items() if key not in without
        }
        if any(has_file for n, has_file in known.items() if first < n < last):
            return False
        numbers = {*known, *self._coming.get(later.replica, ())}
        before = max((n for n in numbers if n < first), default=first)
        after = min((n for n in numbers if n > last), default=last)
        if spacing := max(first - before, after - last):
            return last - first <= _MOST_SPACINGS * spacing
        return last - first <= max(_MOST_SPACINGS * math.gcd(first, last), _LONGEST_FIRST_GAP)

    def _is_start(self, c: Selected) -> bool:
        """Replicas may set out from one field, or from a field of another replica."""
        return (c.number == 0 and not c.thermalised) or self._has_stayed(c, since=0)

    def _has_stayed(self, c: Selected, since: int | None) -> bool:
        """Whether the history has rejected every trajectory from that one up to this configuration."""
        if since is None or c.trajectory is None or c.trajectory <= since:
            return False
        query = select(Trajectory.accepted).join(
            Configuration, Configuration.replica_id == Trajectory.replica_id
        )
        query = query.where(
            Configuration.id == c.configuration_id, Trajectory.number.between(since + 1, c.trajectory)
        )
        verdicts = self._session.scalars(query).all()
        return len(verdicts) == c.trajectory - since and not any(verdicts)

    def _chain(self, replica: str) -> dict[int, tuple[int, bool]]:
        """For each number, its configuration and whether that has a file."""
        if replica not in self._numbers:
            view = self._view
            query = select(view.number, view.configuration_id, view.sha256)
            rows = self._session.execute(query.filter_by(ensemble_id=self._ensemble.id, replica=replica))
            self._numbers[replica] = {number: (key, bool(sha256)) for number, key, sha256 in rows}
        return self._numbers[replica]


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
