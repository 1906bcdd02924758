"""Collects all that a report shows of one ensemble or target. What cannot be had leaves its reason."""

from contextlib import suppress
from dataclasses import dataclass, field

from pyerrors import Obs
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.analysis.means import Analyser, conclude
from cstardb.analysis.mesons import QUARKS
from cstardb.analysis.settings import Settings
from cstardb.analysis.stored import NOT_STORED
from cstardb.audit import provenance
from cstardb.audit.overview import describe_ensemble
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selected, all_configurations, remedy
from cstardb.errors import CstardbError
from cstardb.records.ensembles import EnsembleInfo
from cstardb.records.results import Analysis, Estimate, ProvenanceNode
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.storage.models.views import current_sign
from cstardb.weights.composition import Weigher
from cstardb.weights.signs import is_of_quark, load_scan
from cstardb.weights.spectra import current_spectra
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.sign import Scan


@dataclass(frozen=True)
class ScanExample:
    label: str
    mass: float
    scan: Scan


@dataclass
class Subject:
    info: EnsembleInfo
    provenance: ProvenanceNode
    analysis: Analysis | None = None
    refusal: str | None = None
    histories: dict[str, dict[Selected, float]] = field(default_factory=dict)
    effective_masses: dict[str, dict[float, Obs]] = field(default_factory=dict)
    scan: ScanExample | None = None
    missing: list[str] = field(default_factory=list)

    def estimate(self, observable: str) -> Estimate | None:
        return self.analysis.estimates.get(observable) if self.analysis else None

    def reason(self, observable: str) -> str:
        """Why there is no estimate."""
        return self.analysis.unavailable[observable] if self.analysis else str(self.refusal)


def gather(database: Database, name: str, settings: Settings) -> Subject:
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        configurations = all_configurations(session, ensemble)
        subject = Subject(describe_ensemble(session, ensemble), ProvenanceNode("ensemble", name))
        subject.histories = _histories(session, ensemble, configurations)
        subject.scan = _most_eventful_scan(session, ensemble, configurations)
        subject.missing = _missing_spectra(session, ensemble, configurations)
        try:
            analyser = Analyser(session, ensemble, settings)
            findings = analyser.run(())
        except CstardbError as refusal:
            subject.refusal = " ".join(str(refusal).split())
            subject.missing.insert(0, subject.refusal)
            subject.provenance = (
                provenance.of_ensemble(session, ensemble, settings.selection)
                if configurations
                else subject.provenance
            )
            return subject
        _add_curves(subject, analyser)
        subject.missing += findings.to_supply + _partly_measured(
            findings.estimates, analyser.averager.configurations, ensemble
        )
    subject.analysis = conclude(database, name, settings, findings)
    with database.read() as session:
        if subject.analysis.id == NOT_STORED:
            subject.provenance = provenance.of_ensemble(
                session, find_ensemble(session, name), settings.selection
            )
        else:
            stored = provenance.find_analysis(session, subject.analysis.id)
            subject.provenance = provenance.of_analysis(session, stored)
    return subject


def _partly_measured(estimates: dict[str, Estimate], chosen: list[Selected], ensemble: Ensemble) -> list[str]:
    gaps = []
    for job, observables in (("flow", ["t0"]), ("mesons", [f"{meson}_box" for meson in QUARKS])):
        if (
            fewest := min((estimates[x].n for x in observables if x in estimates), default=len(chosen))
        ) < len(chosen):
            gaps.append(
                f"only {fewest} of {len(chosen)} configurations have {job} data; "
                + remedy(job, ensemble, chosen)
            )
    return gaps


def _add_curves(subject: Subject, analyser: Analyser) -> None:
    scale, mesons, seen = analyser.observables.scale, analyser.observables.mesons, set()
    with suppress(CstardbError):
        subject.histories["charge at t0"] = dict(
            zip(scale.su3.sample.configurations, scale.charge_history(), strict=True)
        )
    for meson in QUARKS:
        with suppress(CstardbError):
            if mesons.pair(meson) not in seen:
                seen.add(mesons.pair(meson))
                subject.effective_masses[meson] = mesons.correlator(meson)[0].effective_masses()


def _histories(
    session: Session, ensemble: Ensemble, configurations: list[Selected]
) -> dict[str, dict[Selected, float]]:
    weigher = Weigher(session, ensemble, "weighted")
    weights = {c: weigher.as_far_as_known(c) for c in configurations}
    return {
        "SU(3) plaquette": {c: c.plaquette_su3 for c in configurations if c.plaquette_su3 is not None},
        "U(1) plaquette": {c: c.plaquette_u1 for c in configurations if c.plaquette_u1 is not None},
        "sign": {c: weight.sign for c, weight in weights.items() if not weight.missing_signs},
        "ln |W|": {c: weight.ln_w for c, weight in weights.items() if not weight.missing_factors},
    }


def _most_eventful_scan(
    session: Session, ensemble: Ensemble, configurations: list[Selected]
) -> ScanExample | None:
    view, candidates = current_sign.c, []
    for flavour in ensemble.flavours:
        query = select(view.crossings, view.lambda_min, view.field_id, view.scan_id).where(
            is_of_quark(current_sign, ensemble, flavour),
            view.crossings.is_not(None),
            view.scan_id.is_not(None),
        )
        candidates += [(row, flavour) for row in session.execute(query)]
    if not candidates:
        return None
    row, flavour = max(candidates, key=lambda candidate: (candidate[0].crossings, -candidate[0].lambda_min))
    label = next(c.label for c in configurations if c.field_id == row.field_id)
    return ScanExample(
        f"{flavour.name} on {label}", bare_mass(flavour.kappa), load_scan(session, row.scan_id)
    )


def _missing_spectra(session: Session, ensemble: Ensemble, configurations: list[Selected]) -> list[str]:
    spectra = [
        current_spectra(session, ensemble, flavour) for flavour in ensemble.flavours if flavour.rational
    ]
    unchecked = [
        c for c in configurations if c.thermalised and any(c.field_id not in known for known in spectra)
    ]
    if not unchecked:
        return []
    return [
        f"the spectral range is unchecked on {len(unchecked)} configurations; "
        + remedy("spectrum", ensemble, unchecked)
    ]
