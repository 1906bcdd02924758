"""The sign of the Pfaffian for each quark on one configuration."""

from collections.abc import Iterator

import msgspec

from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.kinds import Assignment
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import Quarks
from cstardb_compute.schema.sign import ScanResult, SignOutput, SignRequest
from cstardb_compute.sign import fast, paper
from cstardb_compute.sign.spectrometer import Spectrometer


def compute(assignment: Assignment) -> SignOutput:
    with assignment.field() as field:
        return find_signs(field, assignment.request(SignRequest), assignment.noise)


def find_signs(field: GaugeField, request: SignRequest, noise: Noise) -> SignOutput:
    scans = [scan for quarks in request.quarks for scan in _scans(field, quarks, request, noise)]
    return SignOutput(tuple(scans))


def _scans(field: GaugeField, quarks: Quarks, request: SignRequest, noise: Noise) -> Iterator[ScanResult]:
    noise = noise.child(msgspec.json.encode(quarks.dirac).decode())
    known = next((entry.scan for entry in request.known if entry.dirac == quarks.dirac), None)
    if known:
        # The new points depend on the known ones, so their bounds must not rest on the same noise.
        noise = noise.child("after", len(known.points))
    spectrometer = Spectrometer(Dirac(field, quarks.dirac), noise, request.max_iterations)
    if request.method == "fast":
        yield ScanResult(quarks.dirac, *fast.scan(spectrometer, quarks.kappas, known))
        return
    for kappa in quarks.kappas:
        scan, sign = paper.scan(spectrometer, kappa)
        yield ScanResult(quarks.dirac, scan, (sign,))
