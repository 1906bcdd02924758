"""Picks a mass scan, and draws its two figures. Each is None if its data are absent."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from matplotlib.figure import Figure
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, is_of_quark
from cstardb.report.canvas import grid_of
from cstardb.storage.models import Ensemble, Flavour
from cstardb.storage.models.views import current_sign
from cstardb.weights.scans import load_scan
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.sign import Scan

MASS_SCAN = (
    "The scan of one configuration. Each point proves that no eigenvalue enters the triangle below it."
)
EIGENVALUE_FLOW = "The eigenvalues that the scan followed."


@dataclass(frozen=True)
class ScanExample:
    label: str
    mass: float
    scan: Scan


def most_eventful_scan(
    session: Session,
    ensemble: Ensemble,
    configurations: list[Selected],
    wanted: str | None,
    flavours: Sequence[Flavour] = (),
) -> ScanExample | None:
    """Among the configurations with the `wanted` number or label, or among all."""
    labels = {
        c.field_id: c.label for c in reversed(configurations) if wanted in (None, str(c.number), c.label)
    }
    view, candidates = current_sign.c, []
    for flavour in flavours or ensemble.flavours:
        query = select(view.crossings, view.lambda_min, view.field_id, view.scan_id).where(
            is_of_quark(current_sign, ensemble, flavour, configurations),
            view.crossings.is_not(None),
            view.scan_id.is_not(None),
        )
        candidates += [(row, flavour) for row in session.execute(query) if row.field_id in labels]
    if not candidates:
        return None
    row, flavour = max(candidates, key=lambda candidate: (candidate[0].crossings, -candidate[0].lambda_min))
    return ScanExample(
        f"{flavour.name} on {labels[row.field_id]}", bare_mass(flavour.kappa), load_scan(session, row.scan_id)
    )


def mass_scan(example: ScanExample | None) -> Figure | None:
    if example is None:
        return None
    scan, (figure, (panel,)) = example.scan, grid_of(1, 1)
    points = [p for p in scan.points if p.mass + p.clearance >= example.mass]
    for p in points:
        # λ̄ cannot fall faster than the mass moves, so it stays above this triangle.
        corners = [p.mass - p.clearance, p.mass, p.mass + p.clearance]
        label = "lower bound" if p is points[0] else ""
        panel.plot(corners, [0, p.clearance, 0], color="C0", linewidth=0.7, alpha=0.7, label=label)
        panel.fill(corners, [0, p.clearance, 0], color="C0", alpha=0.05, linewidth=0)
    panel.plot([p.mass for p in points], [p.lambda_min for p in points], "o", markersize=4, label="min |λ|")
    panel.axvline(scan.safe_mass, color="0.5", linestyle="--", linewidth=1, label="the safe mass")
    panel.set(ylim=(0, None), ylabel="min |λ| of Q")
    last = max(scan.safe_mass, example.mass, *(p.mass for p in points))
    margin = max(0.1 * (last - example.mass), 1.2 * min((p.clearance for p in points), default=0.02))
    panel.set(xlim=(example.mass - margin, last + margin))
    return _finish_scan(figure, panel, example)


def eigenvalue_flow(example: ScanExample | None) -> Figure | None:
    if example is None or not any(point.modes for point in example.scan.points):
        return None
    modes = sorted((mode.branch, p.mass, mode.value) for p in example.scan.points for mode in p.modes)
    figure, (panel,) = grid_of(1, 1)
    for _, branch in groupby(modes, key=lambda mode: mode[0]):
        panel.plot(*list(zip(*branch, strict=True))[1:], "o-", markersize=4, linewidth=1)
    panel.axhline(0, color="0.5", linewidth=0.6)
    panel.set(ylabel="eigenvalues of Q")
    return _finish_scan(figure, panel, example)


def _finish_scan(figure: Figure, panel: Any, example: ScanExample) -> Figure:
    panel.axvline(example.mass, color="black", linestyle=":", linewidth=1, label="the quark's mass")
    if crossings := example.scan.crossings:
        panel.plot(
            crossings, [0] * len(crossings), "x", color="C3", clip_on=False, in_layout=False, label="crossing"
        )
    panel.set(xlabel="bare mass", title=example.label)
    figure.legend(frameon=False, loc="outside right center")
    return figure
