"""The verdict on one quark."""

from cstardb_compute.schema.sign import Point, Sign

MAX_POINTS = 2000


def sign_from_crossings(kappa: float, own: Point, crossings: list[float] | None) -> Sign:
    """`own` is the point at the quark's mass, and `crossings` lie above it; None if the scan has a hole."""
    if own.clearance == 0:
        reason = f"Q has an eigenvalue within {own.lambda_min + own.residual:.1e} of zero at this mass"
    elif crossings is None:
        reason = "the scan could not follow the eigenvalues through an interval above this mass"
    else:
        return Sign(kappa, own.lambda_min, -1 if len(crossings) % 2 else 1, len(crossings))
    return Sign(kappa, own.lambda_min, None, None, reason)
