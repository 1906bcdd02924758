"""`run mesons`: which correlators are still to be computed, and how they are stored."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Literal, get_args

import msgspec
from msgspec.structs import replace
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import configurations_of
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Kind
from cstardb.jobs.overlap import Keep, Subject
from cstardb.jobs.tasks import Delivery, PlannedTask, RejectedResult, Work
from cstardb.kinds.options import JobOptions, require_supported_operator, with_selection
from cstardb.storage import models
from cstardb.storage.models.views import current_correlator
from cstardb.text.value_checks import COUNT, INTEGER
from cstardb_compute.schema.mesons import Correlators, Dressing, MesonOutput, MesonRequest, Valence

_TIME = INTEGER.where("a time slice or random", lambda time: time >= 0)


@dataclass
class MesonOptions(JobOptions):
    sources: int
    dressing: Dressing
    x0: int | Literal["random"]

    @property
    def source_time(self) -> int | None:
        return None if self.x0 == "random" else self.x0

    def work(self) -> Work:
        self.sources = COUNT.check("the number of sources", self.sources)
        self.x0 = "random" if self.x0 == "random" else _TIME.check("the source time", self.x0)
        if self.dressing not in get_args(Dressing):
            raise CstardbError(f"the dressing must be coulomb or string, not {self.dressing!r}")
        parameters = {
            "sources": self.sources,
            "dressing": self.dressing,
            "x0": self.x0,
        }
        return Work("mesons", parameters | self.parameters, self.plan)

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        self._check(ensemble)
        finished, tasks = self._finished(session, ensemble), []
        for configuration in self.selection.apply(session, ensemble):
            pairs = tuple(
                (first.name, second.name)
                for first, second in combinations_with_replacement(ensemble.flavours, 2)
                if set(Correlators.__struct_fields__)
                - finished[configuration.configuration_id, first.id, second.id]
            )
            needed = {name for pair in pairs for name in pair}
            quarks = tuple(
                Valence(f.name, f.operator.parameters, f.kappa) for f in ensemble.flavours if f.name in needed
            )
            if pairs:
                request = MesonRequest(
                    self.max_iterations, quarks, pairs, self.dressing, self.sources, self.source_time
                )
                tasks.append(PlannedTask(configuration.label, configuration, request))
        return tasks

    def _check(self, ensemble: models.Ensemble) -> None:
        require_supported_operator(ensemble)
        lattice = ensemble.simulation.lattice
        if not ensemble.flavours:
            raise CstardbError(f"{ensemble.name} has no flavours, and so no mesons")
        if not 0 <= (self.source_time or 0) < lattice.size[0]:
            raise CstardbError(f"the source time must lie between 0 and {lattice.size[0] - 1}, not {self.x0}")
        for flavour in ensemble.flavours if ensemble.simulation.groups.u1 else ():
            if flavour.operator.qhat and not lattice.cstar:
                raise CstardbError(
                    f"{flavour.name} is charged, and a gauge-invariant charged quark needs C* boundaries"
                )
            if flavour.operator.qhat % 2:
                raise CstardbError(
                    f"{flavour.name} has qhat = {flavour.operator.qhat}, and the dressing needs an even one"
                )

    def _finished(self, session: Session, ensemble: models.Ensemble) -> dict[tuple[int, ...], set[str]]:
        """The channels of each configuration and pair that have this source time and enough sources."""
        view, channels = current_correlator.c, defaultdict(set)
        query = select(
            view.configuration_id, view.first_flavour_id, view.second_flavour_id, view.channel
        ).where(
            view.configuration_id.in_(configurations_of(ensemble)),
            view.dressing == self.dressing,
            view.source_time == self.source_time,
            view.sources >= self.sources,
        )
        for *key, channel in () if self.again else session.execute(query):
            channels[tuple(key)].add(channel)
        return channels


def narrow(plain: Any, subject: Subject, keep: Keep) -> MesonRequest | None:
    request = msgspec.convert(plain, MesonRequest)
    # Whatever the number of sources: the job that ends last would win, even with fewer.
    correlator = ("correlator", subject.configuration_id, request.dressing, request.source_time)
    pairs = tuple(pair for pair in request.pairs if keep((*correlator, *map(subject.flavour_id, pair)), 0))
    quarks = tuple(quark for quark in request.quarks if any(quark.name in pair for pair in pairs))
    return replace(request, quarks=quarks, pairs=pairs) if pairs else None


def store(delivery: Delivery) -> None:
    request, output = delivery.request(MesonRequest), delivery.output(MesonOutput)
    lengths = {len(values) for pair in output.pairs for values in msgspec.structs.astuple(pair)}
    if len(output.pairs) != len(request.pairs) or lengths != {delivery.ensemble.simulation.size_0}:
        raise RejectedResult("it holds other correlators than the job asked for")
    flavour_ids = {flavour.name: flavour.id for flavour in delivery.ensemble.flavours}
    for (first, second), correlators in zip(request.pairs, output.pairs, strict=True):
        for channel, values in msgspec.structs.asdict(correlators).items():
            correlator = delivery.add_result(
                models.Correlator,
                configuration_id=delivery.task.configuration_id,
                first_flavour_id=flavour_ids[first],
                second_flavour_id=flavour_ids[second],
                channel=channel,
                dressing=request.dressing,
                source_time=request.source_time,
                sources=request.sources,
            )
            points = ((correlator, t, x) for t, x in enumerate(values))
            delivery.add_rows(models.CorrelatorPoint, "correlator_id t value", points)


KIND = Kind("mesons", lambda given: MesonOptions(**with_selection(given)).work(), narrow, store)
