"""Picks the mass scan that a figure shows."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, is_of_quark
from cstardb.storage.models import Ensemble, Flavour
from cstardb.storage.models.views import current_sign
from cstardb.weights.scans import load_scan
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.sign import Scan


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
