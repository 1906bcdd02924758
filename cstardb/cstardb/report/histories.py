"""What was measured along the Markov chains, by configuration and by trajectory, and its figure."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, is_of
from cstardb.records.ensembles import ReplicaInfo
from cstardb.report.canvas import grid_of, whole_numbers
from cstardb.storage.models import Ensemble, FlowPoint, Replica, Trajectory, TrajectoryFlow
from cstardb.storage.models.views import current_flow
from cstardb.weights.composition import Weigher

History = dict[str, dict[int, float]]
"""By replica and number."""

_ACCEPTANCE_WINDOW = 50
_MOST_MARKERS = 300
_MOST_IN_A_LEGEND = 12

HISTORIES = "Histories of the configurations. Dashed lines mark the thermalisation cuts."
TRAJECTORIES = f"Histories of the trajectories. The acceptance is a mean over the last {_ACCEPTANCE_WINDOW}."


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
    windows = (values[max(0, end - _ACCEPTANCE_WINDOW) : end] for end in range(1, len(values) + 1))
    return {number: sum(window) / len(window) for number, window in zip(chain, windows, strict=True)}


def draw(all_histories: Mapping[str, History], replicas: Sequence[ReplicaInfo], unit: str) -> Figure | None:
    """None without data. The cuts are drawn if the unit is `configuration`."""
    if not (known := {title: history for title, history in all_histories.items() if history}):
        return None
    figure, panels = grid_of(len(known), 1, height=1.15 * len(known) + 0.7, sharex=True)
    names = list(dict.fromkeys([*(x.name for x in replicas), *(name for x in known.values() for name in x)]))
    cuts, handles = {x.name: x.first_thermalised for x in replicas if unit == "configuration"}, {}
    for panel, (title, history) in zip(panels, known.items(), strict=True):
        for name, chain in history.items():
            style = {
                "color": f"C{names.index(name)}",
                "marker": "." * (len(chain) <= _MOST_MARKERS),
                "linewidth": 0.6,
            }
            (handles[f" {name}"],) = panel.plot(list(chain), list(chain.values()), **style)
            if cuts.get(name, 0) > min(1, *chain):
                panel.axvline(cuts[name] - 0.5, color=style["color"], linestyle="--", linewidth=1)
        panel.set(ylabel=title)
        _scale(panel, title, history)
    whole_numbers(panels[-1])
    panels[-1].set(xlabel=unit)
    figure.align_ylabels()
    if len(handles) <= _MOST_IN_A_LEGEND:
        figure.legend(
            list(handles.values()), list(handles), loc="outside upper center", ncols=4, frameon=False
        )
    return figure


def _scale(panel: Any, title: str, history: History) -> None:
    if title == "sign":
        panel.set(ylim=(-1.3, 1.3), yticks=(-1, 1))
    elif title == "acceptance":
        panel.set(ylim=(0, 1.05))
    elif title == "ΔH" and any(abs(x) > 10 for chain in history.values() for x in chain.values()):
        # One spike would flatten all the rest.
        panel.set_yscale("asinh")
        panel.yaxis.set_major_formatter("{x:g}")
    else:
        panel.ticklabel_format(axis="y", useOffset=False)
