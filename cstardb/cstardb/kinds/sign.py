"""`run sign`: which signs are still to be found, and how they are stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

import msgspec
from msgspec.structs import asdict, replace
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Delivery, Keep, Kind, PlannedTask, RejectedResult, Share, Subject, Work
from cstardb.kinds.options import JobOptions, kept_quarks, with_selection
from cstardb.storage import models
from cstardb.storage.bulk_rows import NewResult
from cstardb.weights.composition import current_signs
from cstardb.weights.scans import load_scan, reusable_scans
from cstardb_compute.schema.certificate import certified_sign
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.sign import KnownScan, Method, Scan, ScanResult, SignOutput, SignRequest


@dataclass
class SignOptions(JobOptions):
    method: Method

    def work(self) -> Work:
        if self.method not in get_args(Method):
            raise CstardbError(f"the method must be fast or paper, not {self.method!r}")
        return Work("sign", {"method": self.method} | self.parameters, self.plan)

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        return [PlannedTask(c.label, c, request) for c, request in self.requests(session, ensemble).items()]

    def requests(self, session: Session, ensemble: models.Ensemble) -> dict[Selected, SignRequest]:
        scans = reusable_scans(session, ensemble) if self.method == "fast" and not self.again else {}
        requests = {}
        for configuration, quarks in self.missing_quarks(session, ensemble, current_signs).items():
            found = [(scans.get((configuration.field_id, group.dirac)), group.dirac) for group in quarks]
            known = tuple(
                KnownScan(scan_id, dirac, load_scan(session, scan_id)) for scan_id, dirac in found if scan_id
            )
            requests[configuration] = SignRequest(self.method, self.max_iterations, quarks, known)
        return requests


def narrow(plain: Any, subject: Subject, keep: Keep) -> SignRequest | None:
    request = msgspec.convert(plain, SignRequest)
    quarks = kept_quarks("sign", request.quarks, subject, keep)
    return replace(request, quarks=quarks) if quarks else None


def store(delivery: Delivery) -> None:
    store_signs(delivery, delivery.request(SignRequest), delivery.output(SignOutput))


def store_signs(delivery: Delivery, request: SignRequest, output: SignOutput) -> None:
    asked = {(quarks.dirac, kappa) for quarks in request.quarks for kappa in quarks.kappas}
    answered = [(result.dirac, sign.kappa) for result in output.scans for sign in result.signs]
    if set(answered) != asked or len(answered) != len(asked):
        raise RejectedResult("it holds the signs of other quarks than the job asked for")
    reused = {known.dirac: known.id for known in request.known}
    for result in output.scans:
        _check_certificate(result)
        owner = {"field_id": delivery.field_id, "operator_id": delivery.intake.operator_id(result.dirac)}
        scan = _store_scan(delivery, result.scan, owner, reused.get(result.dirac))
        for sign in result.signs:
            delivery.add_result(models.Sign, scan, scan_id=scan, **owner, **asdict(sign))


def _store_scan(
    delivery: Delivery, scan: Scan, owner: dict[str, int | None], reused: int | None
) -> NewResult:
    key = delivery.add_result(models.Scan, reused, method=scan.method, safe_mass=scan.safe_mass, **owner)
    points = ((key, p.mass, p.bound, p.lambda_min, p.residual) for p in scan.points)
    delivery.add_rows(models.ScanPoint, "scan_id mass bound lambda_min residual", points)
    modes = ((key, p.mass, m.branch, m.value, m.chirality) for p in scan.points for m in p.modes)
    delivery.add_rows(models.ScanMode, "scan_id mass branch eigenvalue chirality", modes)
    crossings = ((key, position, mass) for position, mass in enumerate(scan.crossings))
    delivery.add_rows(models.ScanCrossing, "scan_id position mass", crossings)
    return key


def _check_certificate(result: ScanResult) -> None:
    if result.scan.method != "fast":
        return
    for sign in result.signs:
        if sign.sign is not None and certified_sign(result.scan, bare_mass(sign.kappa)) != sign.sign:
            raise RejectedResult(f"the certificate does not prove the sign at kappa = {sign.kappa}")


def shares(plain: Any) -> Iterator[Share]:
    request = msgspec.convert(plain, SignRequest)
    for quarks in request.quarks:
        yield Share(request.part(quarks), 1 if request.method == "fast" else len(quarks.kappas))


KIND = Kind("sign", lambda given: SignOptions(**with_selection(given)).work(), narrow, store, shares=shares)
