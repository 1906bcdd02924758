"""The sources that the stored correlators have, and the sums of stored and added ones."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import configurations_of
from cstardb.jobs.tasks import Intake
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Correlator, CorrelatorPoint, Ensemble
from cstardb.storage.models.views import current_correlator
from cstardb_compute.schema.mesons import CHANNELS, Dressing

Sources = Counter[int | None]
"""How many there are at each time. None stands for random times."""

_RANDOM = "random"


class Stored(NamedTuple):
    id: int | None
    sources: Sources


class Mean(NamedTuple):
    """A correlator, averaged over its sources."""

    sources: Sources
    values: Sequence[float]

    def joined(self, other: "Mean") -> "Mean":
        m, n = self.sources.total(), other.sources.total()
        values = [(m * x + n * y) / (m + n) for x, y in zip(self.values, other.values, strict=True)]
        return Mean(self.sources + other.sources, values)

    @property
    def columns(self) -> dict[str, Any]:
        """Those of the table `correlator` that describe the sources."""
        time, *others = self.sources
        by_time = {_RANDOM if t is None else str(t): count for t, count in self.sources.items()}
        return {
            "source_time": None if others else time,
            "sources": self.sources.total(),
            "sources_by_time": by_time if others else None,
        }


def stored_sources(session: Session, ensemble: Ensemble, dressing: Dressing) -> dict[tuple[Any, ...], Stored]:
    """Of the current correlators, by configuration, the two flavours and the channel."""
    view = current_correlator.c
    key = view.configuration_id, view.first_flavour_id, view.second_flavour_id, view.channel
    query = select(*key, view.id, view.source_time, view.sources, view.sources_by_time).where(
        view.configuration_id.in_(configurations_of(ensemble)),
        view.dressing == dressing,
        view.channel.in_(CHANNELS),
    )
    return {tuple(row[: len(key)]): Stored(row.id, sources_of(row)) for row in session.execute(query)}


def extended_means(intake: Intake) -> dict[int, Mean]:
    """The correlators that these tasks add to, by id."""
    ids = {x["extends"] for task in intake.tasks for x in task.request.get("additions", ())} - {None}
    rows = select(Correlator.id, Correlator.source_time, Correlator.sources, Correlator.sources_by_time)
    points = select(CorrelatorPoint.correlator_id, CorrelatorPoint.value).order_by(CorrelatorPoint.t)
    means, values = {}, defaultdict(list)
    for batch in batches(ids):
        for key, value in intake.session.execute(
            points.where(among(CorrelatorPoint.correlator_id.expression, batch))
        ):
            values[key].append(value)
        for row in intake.session.execute(rows.where(among(Correlator.id.expression, batch))):
            means[row.id] = Mean(sources_of(row), values[row.id])
    return means


def sources_of(row: Any) -> Sources:
    if row.sources_by_time is None:
        return Counter({row.source_time: row.sources})
    return Counter({None if t == _RANDOM else int(t): count for t, count in row.sources_by_time.items()})
