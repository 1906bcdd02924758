"""Brings the job and result files of earlier releases to today's form, as they are ingested.

A field that was added with a default needs nothing here.
"""

from msgspec.structs import replace

from cstardb_compute.schema.sign import Scan


def upgraded_scan(scan: Scan) -> Scan:
    """The first release gave branch 0 to all modes of a first point that step B did not follow. The sign is right."""
    if scan.method != "paper" or not scan.points or any(point.modes for point in scan.points[1:2]):
        return scan
    first, *rest = scan.points
    branches = [mode.branch for point in scan.points for mode in point.modes]
    if any(mode.branch for mode in first.modes) or branches.count(0) < 2:
        return scan
    modes = tuple(replace(mode, branch=n) for n, mode in enumerate(first.modes, max(branches) + 1))
    return replace(scan, points=(replace(first, modes=modes), *rest))
