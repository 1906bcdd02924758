"""Collects all that a report shows of one ensemble or target. What cannot be had leaves its reason."""

from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.analysis.correlators import Measured
from cstardb.analysis.fits import one_state
from cstardb.analysis.formulas.syntax import quoted
from cstardb.analysis.means import Analyser, conclude
from cstardb.analysis.names import BUILT_IN, QUARKS
from cstardb.analysis.settings import Settings
from cstardb.analysis.statistics.quantity import Quantity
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

_MOST_CURVES = 24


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
    quantities: dict[str, Quantity] = field(default_factory=dict)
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
    def own_observables(self) -> dict[str, Estimate]:
        """Those that were imported or defined."""
        estimates = self.analysis.estimates if self.analysis else {}
        return {name: x for name, x in estimates.items() if name not in BUILT_IN or name in x.replaced}


def gather(database: Database, name: str, settings: Settings, sign_config: str | None) -> Subject:
    with database.read() as session:
        ensemble = find_ensemble(session, name)
        configurations = all_configurations(session, ensemble)
        subject = Subject(describe_ensemble(session, ensemble), ProvenanceNode("ensemble", name))
        subject.histories = _histories(session, ensemble, configurations)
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
        subject.quantities = analyser.quantities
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
        subject.histories["charge at t0"] = dict(
            zip(observables.scale.su3.sample.configurations, observables.scale.charge_history(), strict=True)
        )
    masses = {f"{meson}_box": meson for meson in QUARKS}
    masses |= {f"mass({quoted(name)})": name for name in sorted(observables.correlators.imported)}
    for mass, name in masses.items():
        with suppress(CstardbError):
            if (measured := observables.correlator(name)) not in seen and len(seen) < _MOST_CURVES:
                seen.add(measured)
                subject.effective_masses[mass] = one_state.effective_masses(
                    observables.masses.folded(measured)
                )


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


def most_eventful_scan(
    session: Session, ensemble: Ensemble, configurations: list[Selected], wanted: str | None
) -> ScanExample | None:
    """Among the configurations with the `wanted` number or label, or among all."""
    labels = {
        c.field_id: c.label for c in reversed(configurations) if wanted in (None, str(c.number), c.label)
    }
    view, candidates = current_sign.c, []
    for flavour in ensemble.flavours:
        query = select(view.crossings, view.lambda_min, view.field_id, view.scan_id).where(
            is_of_quark(current_sign, ensemble, flavour),
            view.crossings.is_not(None),
            view.scan_id.is_not(None),
        )
        candidates += [(row, flavour) for row in session.execute(query) if row.field_id in labels]
    if not candidates:
        return None
    row, flavour = max(candidates, key=lambda candidate: (candidate[0].crossings, -candidate[0].lambda_min))
    return ScanExample(
        f"{flavour.name} on {labels[row.field_id]}", bare_mass(flavour.kappa), load_scan(session, row.scan_id)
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
