"""What was measured along the Markov chains, by configuration and by trajectory."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, is_of
from cstardb.storage.models import Ensemble, FlowPoint, Replica, Trajectory, TrajectoryFlow
from cstardb.storage.models.views import current_flow
from cstardb.weights.composition import Weigher

History = dict[str, dict[int, float]]
"""By replica and number."""

ACCEPTANCE_WINDOW = 50


def as_history(values: Mapping[Selected, float | None]) -> History:
    return _grouped((c.replica, c.number, value) for c, value in values.items())


def _grouped(rows: Iterable[tuple[str, int, float | None]]) -> History:
    found: History = defaultdict(dict)
    for replica, number, value in rows:
        if value is not None:
            found[replica][number] = value
    return dict(found)


def of_configurations(
    session: Session, ensemble: Ensemble, configurations: list[Selected]
) -> dict[str, History]:
    weigher = Weigher(session, ensemble, "weighted")
    weights = {c: weigher.as_far_as_known(c) for c in configurations}
    return {
        "SU(3) plaquette": as_history({c: c.plaquette_su3 for c in configurations}),
        "U(1) plaquette": as_history({c: c.plaquette_u1 for c in configurations}),
        "sign": as_history({c: x.sign for c, x in weights.items() if x.result_ids and not x.missing_signs}),
        "ln |W|": as_history(
            {c: x.ln_w for c, x in weights.items() if x.result_ids and not x.missing_factors}
        ),
    }


def late_charge(session: Session, ensemble: Ensemble, configurations: list[Selected]) -> dict[str, History]:
    """At the last flow time that all have reached. Unlike t0, that needs no analysis."""
    flow = current_flow.c
    own = flow.gauge_group == "su3", is_of(current_flow, ensemble)
    if (time := session.scalar(select(func.min(flow.t_max)).where(*own))) is None:
        return {}
    query = select(flow.configuration_id, FlowPoint.charge).join_from(
        current_flow, FlowPoint, FlowPoint.flow_id == flow.id
    )
    charges = dict(session.execute(query.where(*own, FlowPoint.t.between(time - 1e-9, time + 1e-9))).all())
    return {f"charge, t = {time:g}": as_history({c: charges.get(c.configuration_id) for c in configurations})}


def of_trajectories(session: Session, ensemble: Ensemble) -> dict[str, History]:
    own = Replica.simulation_id == ensemble.simulation_id, ~Replica.removed
    columns = {
        "SU(3) plaquette": Trajectory.plaquette_su3,
        "U(1) plaquette": Trajectory.plaquette_u1,
        "ΔH": Trajectory.delta_h,
        "acceptance": Trajectory.accepted,
    }
    query = select(Replica.name, Trajectory.number, *columns.values()).join(Replica).where(*own)
    rows: Sequence[Any] = session.execute(query.order_by(Replica.id, Trajectory.number)).all()
    found = {title: _grouped((row[0], row[1], row[n]) for row in rows) for n, title in enumerate(columns, 2)}
    found["acceptance"] = {name: _running_mean(chain) for name, chain in found["acceptance"].items()}
    flows = select(TrajectoryFlow.t).join(Replica).where(*own, TrajectoryFlow.charge.is_not(None))
    if (time := session.scalar(flows.with_only_columns(func.max(TrajectoryFlow.t)))) is not None:
        charges = flows.with_only_columns(
            Replica.name, TrajectoryFlow.number, TrajectoryFlow.charge, maintain_column_froms=True
        )
        found[f"charge, t = {time:g}"] = _grouped(
            session.execute(charges.where(TrajectoryFlow.t == time).order_by("number"))
        )
    return found


def _running_mean(chain: dict[int, float]) -> dict[int, float]:
    values = list(chain.values())
    windows = (values[max(0, end - ACCEPTANCE_WINDOW) : end] for end in range(1, len(values) + 1))
    return {number: sum(window) / len(window) for number, window in zip(chain, windows, strict=True)}
