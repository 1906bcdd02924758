"""How far the stored flows of an ensemble go, and how far they have to go."""

from collections import defaultdict
from functools import cached_property

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.selection import all_configurations
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.models import Ensemble, Flow, FlowPoint, Retraction
from cstardb_compute.schema.flow import Crossings, Curve, Group, bulk_mean, crossings
from cstardb_compute.schema.physics import Lattice


def box_limit(lattice: Lattice) -> float:
    """The flow time at which the smoothing radius √(8t) is half the smallest extent."""
    return (min(lattice.size) / 2) ** 2 / 8


class StoredFlows:
    """The longest flow of each configuration and group, among those with one step and `every`."""

    def __init__(self, session: Session, ensemble: Ensemble, step: float, every: int) -> None:
        self._session, self._ensemble, self._interval = session, ensemble, step * every
        query = select(Flow.configuration_id, Flow.gauge_group, Flow.id, Flow.t_max).where(
            Flow.configuration_id.in_(configurations_of(ensemble)),
            Flow.id.not_in(select(Retraction.result_id)),
            Flow.step == step,
            Flow.every == every,
        )
        self._longest = {
            (row.configuration_id, row.gauge_group): row
            for row in session.execute(query.order_by(Flow.t_max, Flow.id))
        }

    def measurements(self, configuration_id: int, group: Group) -> int:
        """After the one at t = 0. A configuration without a flow has 0."""
        flow = self._longest.get((configuration_id, group))
        return round(flow.t_max / self._interval) if flow else 0

    @cached_property
    def crossings(self) -> Crossings:
        """Those of the unweighted average over the thermalised configurations."""
        return crossings(self._interval, self._curves)

    @cached_property
    def end(self) -> float:
        """The last time of that average."""
        return max((len(curve.e_clover) - 1 for curve in self._curves), default=0) * self._interval

    @cached_property
    def _curves(self) -> list[Curve]:
        keys = (
            (c.configuration_id, "su3")
            for c in all_configurations(self._session, self._ensemble)
            if c.thermalised
        )
        by_end = defaultdict(list)
        for flow in filter(None, map(self._longest.get, keys)):
            by_end[flow.t_max].append(flow.id)
        return [Curve(self._mean(batch), len(batch)) for ids in by_end.values() for batch in batches(ids)]

    def _mean(self, flow_ids: list[int]) -> list[float]:
        lattice, is_chosen = self._ensemble.simulation.lattice, among(FlowPoint.flow_id.expression, flow_ids)
        if lattice.time_boundary == "periodic":
            query = select(func.avg(FlowPoint.e_clover)).where(is_chosen)
            return list(self._session.scalars(query.group_by(FlowPoint.t).order_by(FlowPoint.t)))
        sums: dict[float, float] = defaultdict(float)
        for t, by_slice in self._session.execute(
            select(FlowPoint.t, FlowPoint.slices["e_clover"]).where(is_chosen)
        ):
            sums[t] += bulk_mean(lattice, by_slice)
        return [sums[t] / len(flow_ids) for t in sorted(sums)]
