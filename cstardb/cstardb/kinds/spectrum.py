"""`run spectrum`: which spectral ranges are still to be found, and how they are stored."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace
from sqlalchemy.orm import Session

from cstardb.jobs.kind import Delivery, Keep, PlannedTask, RejectedResult, Share, Subject
from cstardb.jobs.needs import FLAVOURS, OF_QUARK, Needs, has_a_row, own_jobs
from cstardb.kinds.measurement import MeasurementKind, by_field, kept_quarks, require_supported_operator
from cstardb.options.jobs import Spectrum
from cstardb.storage import models
from cstardb_compute.schema.physics import DiracParameters
from cstardb_compute.schema.spectrum import PART, SpectrumOutput, SpectrumRequest


class SpectrumKind(MeasurementKind[Spectrum, SpectrumRequest]):
    name = "spectrum"
    request_type = SpectrumRequest
    needs = Needs(
        wants=f"SELECT f.id AS piece FROM {FLAVOURS}",
        has=f"SELECT f.id AS piece FROM {FLAVOURS} AND EXISTS (SELECT 1 FROM spectrum x WHERE {OF_QUARK})",
        has_any=has_a_row("spectrum", "field_id", "c.field_id"),
        jobs=own_jobs("spectrum"),
    )

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        require_supported_operator(ensemble)
        flavours = {
            c: [flavour for flavour in ensemble.flavours if str(flavour.id) in pieces]
            for c, pieces in self.pieces_to_compute(session, ensemble).items()
        }
        limit = self.options.max_iterations
        return [PlannedTask.on(c, SpectrumRequest(limit, quarks)) for c, quarks in by_field(flavours).items()]

    @staticmethod
    def narrow(request: SpectrumRequest, subject: Subject, keep: Keep) -> SpectrumRequest | None:
        quarks = kept_quarks("spectrum", request.quarks, subject, keep)
        return replace(request, quarks=quarks) if quarks else None

    @staticmethod
    def shares(request: SpectrumRequest) -> Iterator[Share]:
        yield Share(PART, sum(len(quarks.kappas) for quarks in request.quarks))

    @staticmethod
    def store(request: SpectrumRequest, delivery: Delivery) -> None:
        asked = [(group.dirac, kappa) for group in request.quarks for kappa in group.kappas]
        store_ranges(delivery, delivery.field_id, asked, delivery.output(SpectrumOutput).ranges)


def store_ranges(
    delivery: Delivery,
    field_id: int | None,
    asked: Sequence[tuple[DiracParameters, float]],
    ranges: Sequence[tuple[float, float]],
) -> None:
    """One for each operator and κ."""
    if len(ranges) != len(asked):
        raise RejectedResult("it holds the spectra of other quarks than the job asked for")
    for (dirac, kappa), (low, high) in zip(asked, ranges, strict=True):
        owner = {"field_id": field_id, "operator_id": delivery.intake.operator_id(dirac)}
        delivery.add_result(models.Spectrum, kappa=kappa, qhat_min=low, qhat_max=high, **owner)


KIND = SpectrumKind
