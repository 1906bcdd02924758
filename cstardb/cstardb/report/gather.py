"""Collects all that a report shows of one ensemble or target. What cannot be had leaves its reason."""

from contextlib import suppress
from dataclasses import dataclass, field

from cstardb.analysis.analyser import Analyser
from cstardb.analysis.correlators import Measured
from cstardb.analysis.names import BUILT_IN, QUARKS
from cstardb.analysis.statistics.gamma import NO_TAIL, Tail
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.stored import NOT_STORED, Findings, store_analysis
from cstardb.audit import provenance
from cstardb.audit.overview import describe_ensemble
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selection, all_configurations
from cstardb.errors import CstardbError
from cstardb.jobs.status import status_of
from cstardb.options.analysis import Settings
from cstardb.records.edits import WorkStatus
from cstardb.records.ensembles import EnsembleInfo
from cstardb.records.results import Analysis, Estimate, ProvenanceNode
from cstardb.report.histories import History, as_history, of_configurations, of_trajectories
from cstardb.report.scans import ScanExample, most_eventful_scan
from cstardb.storage.database import Database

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
        try:
            findings = _analyse(subject, Analyser(session, ensemble, settings))
        except CstardbError as refusal:
            findings, subject.refusal = None, " ".join(str(refusal).split())
    if findings:
        subject.analysis = store_analysis(database, name, settings, findings)
        subject.assumes_signs = findings.assumes_signs or settings.unweighted
    subject.missing = [_gap(work) for work in status_of(database, name) if work.missing or work.failed]
    if subject.refusal and not subject.missing:
        subject.missing = [subject.refusal]
    with database.read() as session:
        if subject.analysis and subject.analysis.id != NOT_STORED:
            stored = provenance.find_analysis(session, subject.analysis.id)
            subject.provenance = provenance.of_analysis(session, stored)
        elif configurations:
            selection = Selection.of(settings.configs, settings.replicas)
            with suppress(CstardbError):  # The selection may suit only other ensembles of the report.
                subject.provenance = provenance.of_ensemble(session, find_ensemble(session, name), selection)
    return subject


def _analyse(subject: Subject, analyser: Analyser) -> Findings:
    """Gives the subject what its figures need."""
    subject.chosen = len(analyser.inputs.configurations)
    findings, observables, seen = analyser.run(()), analyser.observables, set[Measured]()
    subject.quantities, subject.tail = analyser.quantities, analyser.tail
    with suppress(CstardbError):
        subject.histories["charge at t0"] = as_history(observables.scale.charge_history())
    for mass, name in ({f"{meson}_box": meson for meson in QUARKS} | analyser.imported_masses).items():
        with suppress(CstardbError):
            if (measured := observables.correlators[name]) not in seen and len(seen) < _MOST_CURVES:
                seen.add(measured)
                subject.effective_masses[mass] = observables.masses.effective_masses(name)
    return findings


def _gap(status: WorkStatus) -> str:
    lacking = status.missing + status.failed
    gap = (
        f"`{status.work}` is missing on {lacking} of {status.done + status.running + lacking} configurations"
    )
    return f"{gap}; run: {status.command}" if status.command else gap
