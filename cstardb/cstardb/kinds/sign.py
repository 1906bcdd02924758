"""`run sign`: which signs are still to be found, and how they are stored."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import get_args

from sqlalchemy.orm import Session

from cstardb import models
from cstardb.ensembles import find_operator
from cstardb.errors import CstardbError
from cstardb.jobs.tasks import Delivery, PlannedTask, RejectedResult, Work
from cstardb.selection import Selected, Selection
from cstardb.signs import current_signs, store_scan
from cstardb_compute.schema.certificate import certified_sign
from cstardb_compute.schema.physics import DiracParameters, bare_mass
from cstardb_compute.schema.sign import Method, Quarks, ScanResult, SignOutput, SignRequest


@dataclass(frozen=True)
class SignOptions:
    selection: Selection
    method: Method
    max_iterations: int
    again: bool

    def work(self) -> Work:
        if self.method not in get_args(Method):
            raise CstardbError(f"the method must be fast or paper, not {self.method!r}")
        if self.max_iterations < 1:
            raise CstardbError(f"the iteration limit must be at least 1, not {self.max_iterations}")
        parameters = {"method": self.method, "max_iterations": self.max_iterations, "again": self.again}
        return Work("sign", parameters | self.selection.parameters, self.plan)

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        if (boundary := ensemble.simulation.time_boundary) != "periodic":
            raise CstardbError(
                f"{ensemble.name} has {boundary} time boundaries, and this job needs periodic ones"
            )
        known = {f: {} if self.again else current_signs(session, ensemble, f) for f in ensemble.flavours}
        tasks = []
        for configuration in one_for_each_field(self.selection.apply(session, ensemble)):
            if quarks := _grouped(f for f in ensemble.flavours if configuration.field_id not in known[f]):
                request = SignRequest(self.method, self.max_iterations, quarks)
                tasks.append(PlannedTask(configuration.label, configuration, request))
        return tasks


def one_for_each_field(configurations: Sequence[Selected]) -> list[Selected]:
    """Configurations with equal contents share their results."""
    first: dict[int, Selected] = {}
    for configuration in configurations:
        first.setdefault(configuration.field_id, configuration)
    return list(first.values())


def store(delivery: Delivery) -> None:
    request, output = delivery.request(SignRequest), delivery.output(SignOutput)
    asked = {(quarks.dirac, kappa) for quarks in request.quarks for kappa in quarks.kappas}
    answered = [(result.dirac, sign.kappa) for result in output.scans for sign in result.signs]
    if set(answered) != asked or len(answered) != len(asked):
        raise RejectedResult("it holds the signs of other quarks than the job asked for")
    for result in output.scans:
        _check_certificate(result)
        owner = {
            "field_id": delivery.configuration.field_id,
            "operator_id": find_operator(delivery.session, result.dirac).id,
        }
        scan_id = delivery.new_result_id()
        store_scan(delivery.session, scan_id, scan=result.scan, **owner)
        for sign in result.signs:
            delivery.session.add(
                models.Sign(
                    id=delivery.new_result_id(),
                    kappa=sign.kappa,
                    sign=sign.sign,
                    lambda_min=sign.lambda_min,
                    crossings=sign.crossings,
                    reason=sign.reason,
                    scan_id=scan_id,
                    **owner,
                )
            )


def _grouped(flavours: Iterable[models.Flavour]) -> tuple[Quarks, ...]:
    kappas: dict[DiracParameters, set[float]] = defaultdict(set)
    for flavour in flavours:
        kappas[flavour.operator.parameters].add(flavour.kappa)
    return tuple(Quarks(dirac, tuple(sorted(values, reverse=True))) for dirac, values in kappas.items())


def _check_certificate(result: ScanResult) -> None:
    if result.scan.method != "fast":
        return
    for sign in result.signs:
        if sign.sign is not None and certified_sign(result.scan, bare_mass(sign.kappa)) != sign.sign:
            raise RejectedResult(f"the certificate does not prove the sign at kappa = {sign.kappa}")
