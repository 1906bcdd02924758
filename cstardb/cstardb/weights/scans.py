"""Reads the mass scans from which signs were found."""

from collections import defaultdict
from typing import cast

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import configurations_of
from cstardb.storage import models
from cstardb_compute.schema.physics import DiracParameters
from cstardb_compute.schema.sign import Method, Mode, Point, Scan


def reusable_scans(session: Session, ensemble: models.Ensemble) -> dict[tuple[int, DiracParameters], int]:
    """The newest certified scan of each field and operator, unless a sign of theirs was ever retracted."""
    doubted = select(models.Sign.scan_id).join(
        models.Retraction, models.Retraction.result_id == models.Sign.id
    )
    scan, fields = models.Scan, configurations_of(ensemble).with_only_columns(models.Configuration.field_id)
    query = select(scan.field_id, scan.operator_id, func.max(scan.id)).where(
        scan.field_id.in_(fields),
        scan.method == "fast",
        ~doubted.where(
            models.Sign.field_id == scan.field_id, models.Sign.operator_id == scan.operator_id
        ).exists(),
    )
    operators = {flavour.operator_id: flavour.operator.parameters for flavour in ensemble.flavours}
    rows = session.execute(
        query.where(scan.operator_id.in_(operators)).group_by(scan.field_id, scan.operator_id)
    )
    return {(field_id, operators[operator_id]): scan_id for field_id, operator_id, scan_id in rows}


def load_scan(session: Session, scan_id: int) -> Scan:
    row = session.get_one(models.Scan, scan_id)
    modes = defaultdict(list)
    for m in session.scalars(select(models.ScanMode).filter_by(scan_id=scan_id).order_by("eigenvalue")):
        modes[m.mass].append(Mode(m.eigenvalue, m.chirality, m.branch))
    points = tuple(
        Point(p.mass, p.bound, p.lambda_min, tuple(modes[p.mass]), p.residual)
        for p in session.scalars(select(models.ScanPoint).filter_by(scan_id=scan_id).order_by("mass"))
    )
    crossings = session.scalars(select(models.ScanCrossing.mass).filter_by(scan_id=scan_id).order_by("mass"))
    return Scan(cast(Method, row.method), row.safe_mass, points, tuple(crossings))
