"""`run spectrum`: which spectral ranges are still to be found, and how they are stored."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace
from sqlalchemy.orm import Session

from cstardb.jobs.kind import Delivery, Keep, Kind, PlannedTask, RejectedResult, Share, Subject, Work
from cstardb.kinds.options import JobOptions, kept_quarks, with_selection
from cstardb.storage import models
from cstardb.weights.rationals import current_spectra
from cstardb_compute.schema.physics import DiracParameters
from cstardb_compute.schema.spectrum import PART, SpectrumOutput, SpectrumRequest


class SpectrumOptions(JobOptions):
    def work(self) -> Work:
        return Work("spectrum", self.parameters, self.plan)

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        missing = self.missing_quarks(session, ensemble, current_spectra).items()
        return [
            PlannedTask(c.label, c, SpectrumRequest(self.max_iterations, quarks)) for c, quarks in missing
        ]


def narrow(plain: Any, subject: Subject, keep: Keep) -> SpectrumRequest | None:
    request = msgspec.convert(plain, SpectrumRequest)
    quarks = kept_quarks("spectrum", request.quarks, subject, keep)
    return replace(request, quarks=quarks) if quarks else None


def store(delivery: Delivery) -> None:
    asked = [
        (group.dirac, kappa) for group in delivery.request(SpectrumRequest).quarks for kappa in group.kappas
    ]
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


def shares(plain: Any) -> Iterator[Share]:
    yield Share(PART, sum(len(quarks.kappas) for quarks in msgspec.convert(plain, SpectrumRequest).quarks))


KIND = Kind(
    "spectrum", lambda given: SpectrumOptions(**with_selection(given)).work(), narrow, store, shares=shares
)
