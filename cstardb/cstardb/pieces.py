"""The pieces of work in a task's request, by which jobs of any ensemble and kind can overlap.

A request of a kind that is not listed here is a single piece.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
from msgspec.structs import replace

from cstardb import models
from cstardb_compute.schema.flow import FlowRequest
from cstardb_compute.schema.mesons import MesonRequest
from cstardb_compute.schema.physics import Quarks
from cstardb_compute.schema.reweight import ReweightRequest
from cstardb_compute.schema.sign import SignRequest
from cstardb_compute.schema.spectrum import SpectrumRequest

Keep = Callable[[Hashable, float], bool]
"""Is told what a piece is and how far it goes. A piece covers the same one that goes less far."""


@dataclass(frozen=True)
class Subject:
    """What a task works on."""

    ensemble: models.Ensemble
    label: str
    configuration_id: int | None
    field_id: int | None

    def flavour_id(self, name: str) -> int:
        """An ensemble and its targets share the flavours that they have in common."""
        return next(flavour.id for flavour in self.ensemble.flavours if flavour.name == name)


def series_of(request: Mapping[str, Any]) -> str | None:
    """Tasks that name a replica make it, so they follow one another and are a single piece."""
    return request.get("replica")


def narrowed(kind: str, subject: Subject, request: Any, keep: Keep) -> Any:
    """The request, as plain data, with only the pieces that `keep` accepts. None if there are none."""
    if kind not in _KINDS:
        return request if keep((kind, subject.ensemble.id, series_of(request) or subject.label), 0) else None
    structure, narrow = _KINDS[kind]
    return msgspec.to_builtins(narrow(msgspec.convert(request, structure), subject, keep))


def _quarks(record: str, quarks: tuple[Quarks, ...], subject: Subject, keep: Keep) -> tuple[Quarks, ...]:
    groups = (
        Quarks(q.dirac, tuple(k for k in q.kappas if keep((record, subject.field_id, q.dirac, k), 0)))
        for q in quarks
    )
    return tuple(group for group in groups if group.kappas)


def _sign(request: SignRequest, subject: Subject, keep: Keep) -> SignRequest | None:
    quarks = _quarks("sign", request.quarks, subject, keep)
    return replace(request, quarks=quarks) if quarks else None


def _spectrum(request: SpectrumRequest, subject: Subject, keep: Keep) -> SpectrumRequest | None:
    quarks = _quarks("spectrum", request.quarks, subject, keep)
    return replace(request, quarks=quarks) if quarks else None


def _reweight(request: ReweightRequest, subject: Subject, keep: Keep) -> ReweightRequest | None:
    # Whatever the number of sources: further ones must wait for those that they add to.
    factors = tuple(
        factor
        for factor in request.factors
        if keep(("factor", subject.configuration_id, subject.flavour_id(factor.flavour), factor.kind), 0)
    )
    signs = _sign(request.signs, subject, keep) if request.signs else None
    return replace(request, factors=factors, signs=signs) if factors or signs else None


def _flow(request: FlowRequest, subject: Subject, keep: Keep) -> FlowRequest | None:
    flow = ("flow", subject.configuration_id, request.step, request.every)
    groups = tuple(group for group in request.groups if keep((*flow, group), request.measurements))
    return replace(request, groups=groups) if groups else None


def _mesons(request: MesonRequest, subject: Subject, keep: Keep) -> MesonRequest | None:
    # Whatever the number of sources: the job that ends last would win, even with fewer.
    correlator = ("correlator", subject.configuration_id, request.dressing, request.source_time)
    pairs = tuple(pair for pair in request.pairs if keep((*correlator, *map(subject.flavour_id, pair)), 0))
    quarks = tuple(quark for quark in request.quarks if any(quark.name in pair for pair in pairs))
    return replace(request, quarks=quarks, pairs=pairs) if pairs else None


_KINDS: dict[str, tuple[type, Callable[[Any, Subject, Keep], object]]] = {
    "sign": (SignRequest, _sign),
    "spectrum": (SpectrumRequest, _spectrum),
    "reweight": (ReweightRequest, _reweight),
    "flow": (FlowRequest, _flow),
    "mesons": (MesonRequest, _mesons),
}
