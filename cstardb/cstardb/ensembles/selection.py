"""Chooses configurations by replica, number and cut, and writes such choices as options again.

Quick commands use this module too, so only the functions that query import SQLAlchemy.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from cstardb.errors import CstardbError
from cstardb.options.common import Numbers, listed
from cstardb.physics import has_no_job
from cstardb.text.value_checks import FROM_ZERO

if TYPE_CHECKING:
    from sqlalchemy import ColumnElement, FromClause, Select
    from sqlalchemy.orm import Session

    from cstardb.storage.models import Ensemble, Flavour


MAX_NUMBER = 2**31 - 1

_MOST_IDS_LISTED = 10_000
_RANGE = re.compile(r"([0-9]{1,10})(?:\s*-\s*([0-9]{1,10})(?:\s*:\s*([0-9]{1,10}))?)?")


class Selected(NamedTuple):
    configuration_id: int
    field_id: int
    replica: str
    number: int
    trajectory: int | None
    thermalised: bool
    plaquette_su3: float | None
    plaquette_u1: float | None
    path: str | None
    sha256: str | None

    @property
    def label(self) -> str:
        return f"{self.replica}n{self.number}"


@dataclass(frozen=True)
class Selection:
    numbers: tuple[range, ...] | None = None
    replicas: tuple[str, ...] = ()

    @classmethod
    def of(cls, configs: Numbers | None, replicas: str | Iterable[str] | None) -> Selection:
        names = tuple(listed(replicas))
        if configs is None:
            return cls(None, names)
        if isinstance(configs, Iterable) and not isinstance(configs, str):
            configs = format_numbers(FROM_ZERO.check("a configuration number", number) for number in configs)
        return cls(parse_numbers(str(configs)), names)

    @property
    def parameters(self) -> dict[str, object]:
        numbers = self.numbers and ",".join(map(_format_range, self.numbers))
        return {"configs": numbers, "replicas": list(self.replicas)}

    def apply(self, session: Session, ensemble: Ensemble, may_be_empty: bool = False) -> list[Selected]:
        """Ordered by replica and number. A number or range that matches nothing is refused."""
        if self.numbers:
            limits = min(span[0] for span in self.numbers), max(span[-1] for span in self.numbers)
            with suppress(CstardbError):  # The message below names all that there are.
                return self._among(all_configurations(session, ensemble, limits), ensemble)
        everything = all_configurations(session, ensemble)
        return self._among(everything, ensemble) if everything or not may_be_empty else []

    def _among(self, everything: list[Selected], ensemble: Ensemble) -> list[Selected]:
        if not everything:
            raise CstardbError(f"{ensemble.name} has no configurations; add them with `cstardb config add`")
        known = dict.fromkeys(c.replica for c in everything)
        if unknown := [name for name in self.replicas if name not in known]:
            raise CstardbError(f"{ensemble.name} has no replica {unknown[0]!r}; it has {', '.join(known)}")
        candidates = [c for c in everything if c.replica in (self.replicas or known)]
        if self.numbers is None:
            return candidates
        present, wanted = {c.number for c in candidates}, set[int]()
        for span in self.numbers:
            if not (
                found := present.intersection(span)
                if len(span) < len(present)
                else {n for n in present if n in span}
            ):
                raise CstardbError(
                    f"{ensemble.name} has no configuration {_format_range(span)}; it has {describe(candidates)}"
                )
            wanted |= found
        return [c for c in candidates if c.number in wanted]

    def of_one_replica(self, session: Session, ensemble: Ensemble) -> list[Selected]:
        """For a change: numbers alone must not reach into several replicas."""
        chosen = self.apply(session, ensemble)
        if len({c.replica for c in chosen}) > 1 and not self.replicas:
            raise CstardbError(
                f"several replicas of {ensemble.name} have such configurations; name them with --replica"
            )
        return chosen

    def thermalised(self, session: Session, ensemble: Ensemble) -> list[Selected]:
        if chosen := [c for c in self.apply(session, ensemble) if c.thermalised]:
            return chosen
        raise CstardbError(
            f"all the chosen configurations of {ensemble.name} lie before the thermalisation cut"
        )


def all_configurations(
    session: Session, ensemble: Ensemble, limits: tuple[int, int] | None = None
) -> list[Selected]:
    """Or those with numbers from the one limit to the other."""
    from sqlalchemy import BigInteger, literal, select

    from cstardb.storage.models.views import ensemble_configuration

    view = ensemble_configuration.c
    query = select(*(view[name] for name in Selected._fields)).where(view.ensemble_id == ensemble.id)
    if limits:
        first, last = (literal(limit, BigInteger) for limit in limits)
        query = query.where(view.number.between(first, last))
    order = cache(natural_order)
    return sorted(
        map(Selected._make, session.execute(query).all()), key=lambda c: (order(c.replica), c.number)
    )


def current_cuts(session: Session, simulation_id: int) -> dict[str, int]:
    """The first thermalised number of each replica that has a cut."""
    from sqlalchemy import select

    from cstardb.storage.models import Replica
    from cstardb.storage.models.views import current_cut

    query = select(Replica.name, current_cut.c.first_number)
    query = query.join(current_cut, current_cut.c.replica_id == Replica.id)
    query = query.where(Replica.simulation_id == simulation_id, ~Replica.removed).order_by(Replica.id)
    return dict(session.execute(query).all())


def configurations_of(ensemble: Ensemble, with_removed: bool = False) -> Select[int]:
    from sqlalchemy import select

    from cstardb.storage.models import Configuration, Replica

    query = select(Configuration.id).join(Replica).filter_by(simulation_id=ensemble.simulation_id)
    return query if with_removed else query.where(~Configuration.removed)


def is_of(
    view: FromClause, ensemble: Ensemble, chosen: Sequence[Selected] | None = None
) -> ColumnElement[bool]:
    """Picks the results on the ensemble's configurations, and spares those beyond `chosen` where that is quicker."""
    from cstardb.storage.bulk_rows import among
    from cstardb.storage.models import Configuration

    name = "field_id" if "field_id" in view.c else "configuration_id"
    if chosen is not None and len(chosen) <= _MOST_IDS_LISTED:
        return among(view.c[name], sorted({getattr(c, name) for c in chosen}))
    own = configurations_of(ensemble)
    return view.c[name].in_(own.with_only_columns(Configuration.field_id) if name == "field_id" else own)


def is_of_quark(
    view: FromClause, ensemble: Ensemble, flavour: Flavour, chosen: Sequence[Selected] | None = None
) -> ColumnElement[bool]:
    """Picks a flavour's rows from results that belong to a field, an operator and a κ."""
    is_its_own = (view.c.operator_id == flavour.operator_id) & (view.c.kappa == flavour.kappa)
    return is_of(view, ensemble, chosen) & is_its_own


def natural_order(name: str) -> tuple[str, str]:
    """r2 comes before r10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name


def parse_numbers(text: str) -> tuple[range, ...]:
    spans = []
    for part in text.split(","):
        match = _RANGE.fullmatch(part.strip())
        first, last, step = (
            (int(match[1]), int(match[2] or match[1]), int(match[3] or 1)) if match else (1, 0, 0)
        )
        if last < first or step == 0:
            raise CstardbError(
                f"cannot read the configuration numbers {text!r}: write them as 1-8,12,20-40:2"
            )
        spans.append(range(first, last + 1, step))
    return tuple(spans)


def format_numbers(numbers: Iterable[int]) -> str:
    ordered, parts, start = sorted(set(numbers)), [], 0
    while start < len(ordered):
        end = start + 1
        step = ordered[end] - ordered[start] if end < len(ordered) else 1
        while end < len(ordered) and ordered[end] - ordered[end - 1] == step:
            end += 1
        if end - start < (3 if step == 1 else 5):
            end = start + 1
        parts.append(_format_range(range(ordered[start], ordered[end - 1] + 1, step)))
        start = end
    return ",".join(parts)


def by_replica(configurations: Iterable[Selected]) -> dict[str, list[Selected]]:
    """They must be in the order that `Selection.apply` gives."""
    return {name: list(group) for name, group in groupby(configurations, key=lambda c: c.replica)}


def describe(configurations: Iterable[Selected]) -> str:
    groups = by_replica(configurations).items()
    return "; ".join(f"{format_numbers(c.number for c in group)} of replica {name}" for name, group in groups)


def remedy(kind: str, ensemble: Ensemble, configurations: Sequence[Selected], *options: str) -> str:
    """How to get the results of such a job on these configurations."""
    if has_no_job(ensemble.simulation.time_boundary, ensemble.simulation.further, kind):
        way = (
            "`cstardb import table`, as columns sign_<flavour>" if kind == "sign" else "`cstardb import run`"
        )
        return f"no job supports {ensemble.name}, so they must come by {way}"
    numbers = format_numbers(c.number for c in configurations)
    return f"run: {shlex.join(['cstardb', 'run', kind, ensemble.name, '--configs', numbers, *options])}"


def _format_range(span: range) -> str:
    if len(span) == 1:
        return str(span[0])
    return f"{span[0]}-{span[-1]}" + (f":{span.step}" if span.step > 1 else "")
