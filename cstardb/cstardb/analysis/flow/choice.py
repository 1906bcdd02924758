"""Which flows enter an average, when the configurations were flowed more than once with different steps."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import select

from cstardb.analysis.averages import Averager
from cstardb.analysis.unavailable import UnavailableError
from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.selection import Selected, describe
from cstardb.physics import listed
from cstardb.storage.models import Ensemble, Flow, Retraction
from cstardb.storage.models.views import current_flow


class FlowSet(NamedTuple):
    """Flows that were all measured at the same times."""

    ids: dict[int, int]
    """By the id of the configuration."""
    warning: str | None = None


def require_isotropic(ensemble: Ensemble, what: str) -> None:
    if settings := ensemble.simulation.further.anisotropy:
        raise UnavailableError(
            f"{ensemble.name} has {listed(settings)}, and {what} on an anisotropic lattice needs "
            "the renormalised anisotropy, which cstardb does not know. Work it out in a formula, or import it "
            "with `cstardb import table --replace`"
        )


def flow_sets(averager: Averager, group: str, group_name: str) -> Iterator[FlowSet]:
    """The sets that cover every flowed configuration, the best first. Asking for one more gives the refusal."""
    flow = current_flow.c
    query = select(flow.configuration_id, flow.id, flow.step, flow.every).where(flow.gauge_group == group)
    current = {row.configuration_id: row for row in averager.chosen_rows(current_flow, query)}
    if not current:
        raise averager.not_measured(f"{group_name} flow", "flow")
    require_isotropic(averager.ensemble, "a scale from the flow")
    settings: dict[str, list[Selected]] = defaultdict(list)
    for configuration in averager.configurations:
        if row := current.get(configuration.configuration_id):
            settings[_setting(row.step, row.every)].append(configuration)
    listed = ", and ".join(f"{setting} on {describe(own)}" for setting, own in settings.items())
    if len(settings) == 1:
        yield FlowSet({key: row.id for key, row in current.items()})
    for setting, ids in _complete_sets(averager, group, set(current)):
        yield FlowSet(
            ids,
            f"the {group_name} flows with {setting} are used, since all configurations have one; "
            f"the current ones have {listed}",
        )
    raise UnavailableError(
        f"the {group_name} flows have different steps: {listed}",
        "flow them alike and equally far with --again, or choose with --configs",
    )


def _complete_sets(averager: Averager, group: str, wanted: set[int]) -> list[tuple[str, dict[int, int]]]:
    """Of the flows that are not retracted, whether current or not. The set that goes furthest comes first."""
    query = select(Flow.configuration_id, Flow.id, Flow.step, Flow.every, Flow.t_max).where(
        Flow.gauge_group == group,
        Flow.configuration_id.in_(configurations_of(averager.ensemble)),
        Flow.id.not_in(select(Retraction.result_id)),
    )
    found: dict[str, dict[int, tuple[float, int]]] = defaultdict(dict)
    for key, flow_id, step, every, t_max in averager.session.execute(query.order_by(Flow.t_max, Flow.id)):
        if key in wanted:
            found[_setting(step, every)][key] = t_max, flow_id
    complete = [setting for setting, own in found.items() if own.keys() == wanted]
    complete.sort(key=lambda setting: min(found[setting].values()), reverse=True)
    return [(setting, {key: last[1] for key, last in found[setting].items()}) for setting in complete]


def _setting(step: float, every: int) -> str:
    return f"step {step:g} every {every}"
