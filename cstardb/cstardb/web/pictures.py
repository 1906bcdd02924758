"""The figures of the pages, which are those of a report. Each has a URL of its own, so a page does not wait for it."""

from collections.abc import Callable, Iterator

from matplotlib.figure import Figure
from sqlalchemy import select

from cstardb.audit.overview import describe_replicas
from cstardb.ensembles.definition import replicas_of
from cstardb.ensembles.selection import Selected, all_configurations, configurations_of
from cstardb.report import histories, scans
from cstardb.report.canvas import as_bytes, drawing, grid_of
from cstardb.storage import models
from cstardb.web.page import Picture
from cstardb.web.site import NotFound, Visit

_OF_A_SCAN = {"mass-scan": scans.mass_scan, "eigenvalue-flow": scans.eigenvalue_flow}


def of_chains(visit: Visit, ensemble: models.Ensemble) -> Iterator[Picture]:
    if visit.session.scalar(configurations_of(ensemble).limit(1)):
        yield Picture(f"ensembles/{ensemble.id}/histories.png", histories.HISTORIES)
    replicas = replicas_of(ensemble.simulation_id).with_only_columns(models.Replica.id)
    if visit.session.scalar(
        select(models.Trajectory.number).where(models.Trajectory.replica_id.in_(replicas)).limit(1)
    ):
        yield Picture(f"ensembles/{ensemble.id}/trajectories.png", histories.TRAJECTORIES)


def of_scans(visit: Visit, ensemble: models.Ensemble, chosen: Selected) -> Iterator[Picture]:
    folder = f"ensembles/{ensemble.id}/configurations/{chosen.configuration_id}"
    for flavour in ensemble.flavours:
        if example := scans.most_eventful_scan(visit.session, ensemble, [chosen], None, [flavour]):
            yield Picture(f"{folder}/mass-scan-{flavour.position}.png", scans.MASS_SCAN)
            if any(point.modes for point in example.scan.points):
                yield Picture(f"{folder}/eigenvalue-flow-{flavour.position}.png", scans.EIGENVALUE_FLOW)


def of_ensemble(visit: Visit, key: int, name: str) -> bytes:
    session, ensemble = visit.session, visit.ensemble(key)
    if name not in ("histories", "trajectories"):
        raise NotFound("there is no such figure")

    def make() -> bytes:
        if name == "histories":
            chosen, unit = all_configurations(session, ensemble), "configuration"
            data = histories.of_configurations(session, ensemble, chosen) | histories.late_charge(
                session, ensemble, chosen
            )
        else:
            data, unit = histories.of_trajectories(session, ensemble), "trajectory"
        replicas = list(describe_replicas(session, ensemble.simulation_id))
        return _png(lambda: histories.draw(data, replicas, unit))

    return visit.remembered((name, key), make)


def of_scan(visit: Visit, key: int, number: int, name: str, flavour: int) -> bytes:
    ensemble, chosen = visit.configuration(key, number)
    flavours = [x for x in ensemble.flavours if x.position == flavour]
    if not (name in _OF_A_SCAN and flavours):
        raise NotFound("there is no such figure")
    example = scans.most_eventful_scan(visit.session, ensemble, [chosen], None, flavours)
    return visit.remembered((name, key, number, flavour), lambda: _png(lambda: _OF_A_SCAN[name](example)))


def _png(draw: Callable[[], Figure | None]) -> bytes:
    with drawing():
        if (figure := draw()) is None:
            figure, (panel,) = grid_of(1, 1, height=0.5)
            panel.text(0.5, 0.5, "There is nothing to draw yet.", ha="center", color="0.4")
            panel.set_axis_off()
        return as_bytes(figure, "png")
