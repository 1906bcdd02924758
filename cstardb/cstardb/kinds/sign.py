"""`run sign`: which signs are still to be found, and how they are stored."""

from collections.abc import Iterator, Sequence

from msgspec.structs import asdict, replace
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected
from cstardb.jobs.kind import Delivery, Keep, PlannedTask, RejectedResult, Share, Subject
from cstardb.jobs.needs import FLAVOURS, OF_QUARK, Needs, has_jobs, has_weights, own_jobs
from cstardb.kinds.measurement import MeasurementKind, by_field, kept_quarks, require_supported_operator
from cstardb.options.jobs import Sign
from cstardb.storage import models
from cstardb.storage.bulk_rows import NewResult
from cstardb.weights.composition import current_signs
from cstardb.weights.scans import load_scan, reusable_scans
from cstardb_compute.schema.certificate import certified_sign
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.sign import KnownScan, Scan, ScanResult, SignOutput, SignRequest
from cstardb_compute.schema.upgrade import upgraded_scan

_ODD = f"{FLAVOURS} AND f.multiplicity % 2 = 1"
_SIGNED = f"{FLAVOURS} AND (f.multiplicity % 2 = 1 OR NOT EXISTS (SELECT 1 FROM {_ODD}))"
_NEWEST = f"(SELECT x.sign FROM sign x WHERE {OF_QUARK} ORDER BY x.id DESC LIMIT 1)"
_UNDETERMINED = f"""
    SELECT c.id AS configuration_id FROM sign x CROSS JOIN configuration c CROSS JOIN replica r
    WHERE x.sign IS NULL AND c.field_id = x.field_id AND r.id = c.replica_id AND r.simulation_id = e.simulation_id
        AND EXISTS (SELECT 1 FROM {FLAVOURS} AND {OF_QUARK})"""
_HAS_MODULI = "EXISTS (SELECT 1 FROM current_whole_weight w WHERE w.ensemble_id = e.id AND w.sign IS NULL)"

COMPOSES_WEIGHTS = f"""(NOT {has_weights("e.id")} OR EXISTS (SELECT 1 FROM ensemble target
    WHERE target.parent_id = e.id AND NOT target.removed AND NOT {has_weights("target.id")}))"""
"""Whether e, or a target of it, has no imported weights of its own."""


class SignKind(MeasurementKind[Sign, SignRequest]):
    name = "sign"
    request_type = SignRequest
    is_optional = False
    needs = Needs(
        wants=f"SELECT f.id AS piece FROM {_SIGNED}",
        has=f"SELECT f.id AS piece FROM {FLAVOURS} AND {_NEWEST} IS NOT NULL",
        jobs=own_jobs("sign", "reweight"),
        concerns=f"EXISTS (SELECT 1 FROM {_ODD}) AND ({COMPOSES_WEIGHTS} OR {_HAS_MODULI}) OR {has_jobs('sign')}",
        inconclusive=_UNDETERMINED,
    )

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        require_supported_operator(ensemble)
        chosen = self.selection.apply(session, ensemble)
        return [
            PlannedTask.on(*task) for task in sign_requests(session, ensemble, chosen, self.options).items()
        ]

    @staticmethod
    def narrow(request: SignRequest, subject: Subject, keep: Keep) -> SignRequest | None:
        quarks = kept_quarks("sign", request.quarks, subject, keep)
        return replace(request, quarks=quarks) if quarks else None

    @staticmethod
    def shares(request: SignRequest) -> Iterator[Share]:
        for quarks in request.quarks:
            yield Share(request.part(quarks), 1 if request.method == "fast" else len(quarks.kappas))

    @staticmethod
    def store(request: SignRequest, delivery: Delivery) -> None:
        store_signs(delivery, request, delivery.output(SignOutput))


def sign_requests(
    session: Session, ensemble: models.Ensemble, chosen: Sequence[Selected], options: Sign
) -> dict[Selected, SignRequest]:
    """For all flavours, whatever their multiplicity. An undetermined sign is tried again only on request."""
    tried = {f: {} if options.again else current_signs(session, ensemble, f) for f in ensemble.flavours}
    lacking = {c: [flavour for flavour, fields in tried.items() if c.field_id not in fields] for c in chosen}
    scans = reusable_scans(session, ensemble) if options.method == "fast" and not options.again else {}
    requests = {}
    for configuration, quarks in by_field(lacking).items():
        found = [(scans.get((configuration.field_id, group.dirac)), group.dirac) for group in quarks]
        known = tuple(KnownScan(key, dirac, load_scan(session, key)) for key, dirac in found if key)
        requests[configuration] = SignRequest(options.method, options.max_iterations, quarks, known)
    return requests


def store_signs(delivery: Delivery, request: SignRequest, output: SignOutput) -> None:
    asked = {(quarks.dirac, kappa) for quarks in request.quarks for kappa in quarks.kappas}
    answered = [(result.dirac, sign.kappa) for result in output.scans for sign in result.signs]
    if set(answered) != asked or len(answered) != len(asked):
        raise RejectedResult("it holds the signs of other quarks than the job asked for")
    reused = {known.dirac: known.id for known in request.known}
    for result in output.scans:
        _check_certificate(result)
        owner = {"field_id": delivery.field_id, "operator_id": delivery.intake.operator_id(result.dirac)}
        scan = _store_scan(delivery, upgraded_scan(result.scan), owner, reused.get(result.dirac))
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


KIND = SignKind
