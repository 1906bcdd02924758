"""`verify`: checks again what the catalogue states about files, signs and weights."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.audit.overview import configurations_with, describe_correlators, times_of
from cstardb.ensembles.definition import all_ensembles, find_ensemble
from cstardb.ensembles.locations import VERIFY, Copy, Finding, copies_of, damage_of, in_sight, note_findings
from cstardb.ensembles.selection import all_configurations, configurations_of, describe, is_of_quark
from cstardb.errors import CstardbError
from cstardb.options.common import Progress, with_progress
from cstardb.records.exchange import Verification
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb.storage.database import Database
from cstardb.storage.models.views import current_factor, current_sign
from cstardb.weights.composition import Weigher, terms_of
from cstardb.weights.scans import load_scan
from cstardb.weights.source_estimates import combine
from cstardb_compute.errors import FormatError
from cstardb_compute.schema.certificate import certified_sign
from cstardb_compute.schema.physics import bare_mass


def verify(database: Database, name: str | None, quick: bool, progress: Progress | None) -> Verification:
    verdict = _Verdict()
    with database.read() as session:
        ensembles = all_ensembles(session) if name is None else [find_ensemble(session, name)]
        for ensemble in ensembles:
            _Rows(session, ensemble, verdict).check()
        copies = {e.name: copies_of(session, e) for e in dict.fromkeys(e.simulated for e in ensembles)}
        about = [ensembles[0].simulated.id] if name else []
    # Reading the files may take hours, and holds no transaction.
    if findings := _check_files(copies, quick, verdict, progress):
        # A reader, or a catalogue that cannot be written, still gets the verdict.
        with suppress(CstardbError), database.write() as session:
            activity = record_activity(session, VERIFY, {"files": len(findings)}, about=about)
            note_findings(session, findings, activity.id)
    return Verification(dict(+verdict.checked), verdict.faults, verdict.notes)


@dataclass
class _Verdict:
    checked: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    results: set[int] = field(default_factory=set)
    """Those that have been looked at. Targets share them with their ensembles."""


class _Rows:
    """Checks the results of one ensemble or target."""

    def __init__(self, session: Session, ensemble: models.Ensemble, verdict: _Verdict) -> None:
        self._session, self._ensemble, self._verdict = session, ensemble, verdict
        self._configurations = all_configurations(session, ensemble)
        self._thermalised = [c for c in self._configurations if c.thermalised]

    def check(self) -> None:
        for flavour in self._ensemble.flavours:
            self._check_signs(flavour)
            self._check_factors(flavour)
        self._check_correlators()
        self._check_weights()

    def _check_weights(self) -> None:
        self._verdict.checked["weights"] += len(self._thermalised)
        try:
            Weigher(self._session, self._ensemble, "weighted").weigh(self._thermalised)
        except CstardbError as gaps:
            self._verdict.faults.append(
                "\n".join(line for line in str(gaps).split("\n") if "--unweighted" not in line)
            )

    def _check_signs(self, flavour: models.Flavour) -> None:
        labels, uncertified = {c.field_id: c.label for c in self._configurations}, 0
        query = select(current_sign).where(is_of_quark(current_sign, self._ensemble, flavour))
        for row in self._session.execute(query).all():
            if row.sign is None or not self._is_new(row.id):
                continue
            scan, mass = row.scan_id and load_scan(self._session, row.scan_id), bare_mass(row.kappa)
            if not scan or scan.method != "fast":
                uncertified += 1
                continue
            self._verdict.checked["certificates"] += 1
            if certified_sign(scan, mass) != row.sign:
                self._verdict.faults.append(
                    f"{self._ensemble.name}: the certificate does not prove the sign {row.sign:+d} of {flavour.name} "
                    f"on {labels[row.field_id]}; retract it, and run it again"
                )
        if uncertified:
            self._verdict.notes.append(
                f"{self._ensemble.name}: {uncertified} signs of {flavour.name} have no certificate, "
                "since they were imported or found by the paper's method"
            )

    def _check_factors(self, flavour: models.Flavour) -> None:
        labels, view = {c.configuration_id: c.label for c in self._configurations}, current_factor.c
        query = select(view.id, view.configuration_id, view.kind, view.ln_w, view.estimates).where(
            view.term_id.in_(term.id for term in terms_of(flavour)),
            view.configuration_id.in_(configurations_of(self._ensemble)),
        )
        for row in self._session.execute(query):
            if row.estimates and self._is_new(row.id):
                self._verdict.checked["factors"] += 1
                expected = combine(row.estimates)[0]
                if not math.isclose(expected, row.ln_w, rel_tol=1e-12, abs_tol=1e-12):
                    self._verdict.faults.append(
                        f"{self._ensemble.name}: the factor {row.kind} of {flavour.name} on "
                        f"{labels[row.configuration_id]} is ln W = {row.ln_w!r}, but its sources give {expected!r}"
                    )

    def _check_correlators(self) -> None:
        session, ensemble = self._session, self._ensemble
        for correlator in describe_correlators(session, ensemble):
            self._verdict.checked["imported correlators"] += 1
            subject = f"{ensemble.name}: the correlator {correlator.name}"
            if len(spans := times_of(session, ensemble, correlator.name)) > 1:
                self._verdict.faults.append(
                    f"{subject} has rows with the times {' and '.join(spans)}; "
                    "`cstardb retract correlator` withdraws the wrong ones"
                )
            present = configurations_with(session, ensemble, correlator.name)
            if lacking := [c for c in self._thermalised if c.configuration_id not in present]:
                self._verdict.notes.append(f"{subject} is missing on configurations {describe(lacking)}")

    def _is_new(self, result_id: int) -> bool:
        is_new = result_id not in self._verdict.results
        self._verdict.results.add(result_id)
        return is_new


def _check_files(
    copies: dict[str, list[Copy]], quick: bool, verdict: _Verdict, progress: Progress | None
) -> dict[int, Finding]:
    """Gives what was found, by the id of each copy."""
    findings: dict[int, Finding] = {}
    files = defaultdict[tuple[str, str | None], list[Copy]](list)
    for name, own in copies.items():
        seen = in_sight(own)
        _tell_absent(name, own, seen, verdict)
        for copy in (x for x in own if x in seen):
            if copy.is_here:
                files[copy.path, copy.configuration.sha256].append(copy)
            else:
                findings[copy.id] = "missing"
    for (path, sha256), same in with_progress(files.items(), progress):
        # Only its checksum can clear a copy that had a fault.
        is_read = not quick or any(copy.fault for copy in same)
        try:
            if fault := damage_of(Path(path), sha256 if is_read else None, same[0].size_bytes):
                verdict.faults.append(fault)
            if fault or is_read:
                findings |= {copy.id: "damaged" if fault else "right" for copy in same}
        except FormatError as error:
            verdict.faults.append(str(error))
        verdict.checked["checksums" if is_read else "file sizes"] += 1
    return findings


def _tell_absent(name: str, copies: Sequence[Copy], seen: set[Copy], verdict: _Verdict) -> None:
    of_sites = {copy.path for copy in copies if copy.site}
    lost, beyond = defaultdict[tuple[str | None, Finding], list[Copy]](list), list[Copy]()
    for copy in copies:
        if not copy.is_here and (copy in seen or not (copy.site or copy.path in of_sites)):
            lost[copy.site, "missing"].append(copy)
        elif copy not in seen:
            (lost[copy.site, copy.fault] if copy.fault else beyond).append(copy)
    for (site, fault), own in lost.items():
        verdict.faults.append(
            f"{name}: the files of configurations {describe(x.configuration for x in own)} are {fault}"
            f"{f' at {site}' if site else ''}, such as {own[0].path}; `cstardb config relocate` follows "
            "them, and `config forget` gives them up"
        )
    for site, count in sorted(Counter(copy.site for copy in beyond if copy.site).items()):
        verdict.notes.append(f"{name}: {count} files at {site} cannot be reached from here")
    read = {copy.path for copy in seen}
    if unclear := [copy for copy in beyond if copy.path not in read and copy.is_here]:
        verdict.notes.append(
            f"{name}: several sites have paths such as {unclear[0].path}; "
            "`cstardb config relocate DIR --at SITE` says which this is, and checks its files"
        )
