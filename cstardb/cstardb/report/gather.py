"""Collects all that a report shows of one ensemble or target. What cannot be had leaves its reason."""

from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy.orm import Session

from cstardb.analysis.analyser import Analyser, conclude
from cstardb.analysis.correlators import Measured
from cstardb.analysis.fits import least_squares
from cstardb.analysis.formulas.syntax import quoted
from cstardb.analysis.names import BUILT_IN, QUARKS
from cstardb.analysis.settings import Settings
from cstardb.analysis.statistics.gamma import NO_TAIL, Tail
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.stored import NOT_STORED
from cstardb.audit import provenance
from cstardb.audit.overview import describe_ensemble
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selected, all_configurations, remedy
from cstardb.errors import CstardbError
from cstardb.records.ensembles import EnsembleInfo
from cstardb.records.results import Analysis, Estimate, ProvenanceNode
from cstardb.report.histories import History, as_history, of_configurations, of_trajectories
from cstardb.report.scans import ScanExample, most_eventful_scan
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.weights.rationals import current_spectra

_MOST_CURVES = 24
_MAIN_RESULTS = ("plaquette_su3", "plaquette_u1", "sign", "t0", "w0", "charge", "m_pi", "m_k0")


@dataclass
class Subject:
    info: EnsembleInfo
    provenance: ProvenanceNode
    analysis: Analysis | None = None
    refusal: str | None = None
    histories: dict[str, History] = field(default_factory=dict)
    trajectories: dict[str, History] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    tail: Tail = NO_TAIL
    effective_masses: dict[str, dict[float, Quantity]] = field(default_factory=dict)
    """By the name of the fitted mass."""
    scan: ScanExample | None = None
    missing: list[str] = field(default_factory=list)
    chosen: int = 0
    """The configurations that are chosen and thermalised."""
    assumes_signs: bool = False

    def estimate(self, observable: str) -> Estimate | None:
        return self.analysis.estimates.get(observable) if self.analysis else None

    def reason(self, observable: str) -> str:
        """Why there is no estimate."""
        return self.analysis.unavailable[observable] if self.analysis else str(self.refusal)

    @property
    def main_results(self) -> dict[str, Estimate]:
        return {name: x for name in _MAIN_RESULTS if (x := self.estimate(name))}

    @property
    def own_observables(self) -> dict[str, Estimate]:
        """Those that were imported or defined."""
        estimates = self.analysis.estimates if self.analysis else {}
        return {name: x for name, x in estimates.items() if name not in BUILT_IN or name in x.replaced}


def gather(database: Database, name: str, settings: Settings, sign_config: str | None) -> Subject:
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        configurations = all_configurations(session, ensemble)
        subject = Subject(describe_ensemble(session, ensemble), ProvenanceNode("ensemble", name))
        subject.histories = of_configurations(session, ensemble, configurations)
        subject.trajectories = of_trajectories(session, ensemble)
        subject.scan = most_eventful_scan(session, ensemble, configurations, sign_config)
        subject.missing = _missing_spectra(session, ensemble, configurations)
        try:
            subject.chosen = len(settings.selection.thermalised(session, ensemble))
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
        subject.quantities, subject.tail = analyser.quantities, analyser.tail
        subject.assumes_signs = findings.assumes_signs or settings.unweighted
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
    observables, seen = analyser.observables, set[Measured]()
    with suppress(CstardbError):
        charges = zip(
            observables.scale.su3.sample.configurations, observables.scale.charge_history(), strict=True
        )
        subject.histories["charge at t0"] = as_history(dict(charges))
    masses = {f"{meson}_box": meson for meson in QUARKS}
    masses |= {f"mass({quoted(name)})": name for name in sorted(observables.correlators.imported)}
    for mass, name in masses.items():
        with suppress(CstardbError):
            if (measured := observables.mesons.correlator(name)) not in seen and len(seen) < _MOST_CURVES:
                seen.add(measured)
                subject.effective_masses[mass] = least_squares.effective_masses(
                    observables.masses.folded(measured)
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
