"""The sign of the Pfaffian for each quark on one configuration."""

import msgspec

from cstardb_compute.kinds import Assignment
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import Quarks
from cstardb_compute.schema.sign import ScanResult, SignOutput, SignRequest
from cstardb_compute.sign import fast, paper
from cstardb_compute.sign.spectrometer import Spectrometer
from cstardb_compute.solvers.tally import TALLY


def compute(assignment: Assignment) -> SignOutput:
    request, noise, scans = assignment.request(SignRequest), assignment.noise, list[ScanResult]()
    with assignment.field() as field:
        for quarks in request.quarks:
            solvers = Solvers(field, quarks, assignment.job.solver, noise, request.max_iterations)
            scans += scans_of(solvers, quarks, request, noise)
            del solvers  # Before the next operator is built.
    return SignOutput(tuple(scans))


def scans_of(solvers: Solvers, quarks: Quarks, request: SignRequest, noise: Noise) -> list[ScanResult]:
    noise = noise.child(msgspec.json.encode(quarks.dirac).decode())
    known = next((entry.scan for entry in request.known if entry.dirac == quarks.dirac), None)
    if known:
        # The new points depend on the known ones, so their bounds must not rest on the same noise.
        noise = noise.child("after", len(known.points))
    spectrometer = Spectrometer(solvers, noise)
    with TALLY.part(request.part(quarks)):
        if request.method == "fast":
            return [ScanResult(quarks.dirac, *fast.scan(spectrometer, quarks.kappas, known))]
        scans = (paper.scan(spectrometer, kappa) for kappa in quarks.kappas)
        return [ScanResult(quarks.dirac, scan, (sign,)) for scan, sign in scans]
