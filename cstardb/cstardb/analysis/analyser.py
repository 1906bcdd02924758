"""`analyse`: observables on the thermalised configurations, with their errors and what to doubt about them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from sqlalchemy.orm import Session

from cstardb.analysis.formulas.calculator import Calculator
from cstardb.analysis.formulas.definitions import current_formulas
from cstardb.analysis.formulas.syntax import quoted
from cstardb.analysis.observables import Observables
from cstardb.analysis.program_versions import version_warnings
from cstardb.analysis.sample import Sample
from cstardb.analysis.settings import Settings
from cstardb.analysis.slow_modes import find_tail
from cstardb.analysis.statistics.as_obs import Handout
from cstardb.analysis.statistics.gamma import ErrorAnalysis, Tail
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.stored import Findings, store_analysis
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.ensembles.definition import find_ensemble
from cstardb.errors import CstardbError
from cstardb.records.results import Analysis, Estimate
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.text.notation import some
from cstardb.weights.composition import Weighting
from cstardb.weights.rationals import range_warnings

# In units of τ_int of the charge.
_SHORTEST_UNFROZEN = 20


def analyse(database: Database, name: str, observables: Sequence[str], settings: Settings) -> Analysis:
    with database.read() as session:
        settings.check_windows(session, [ensemble := find_ensemble(session, name)])
        findings = Analyser(session, ensemble, settings).run(observables)
    return conclude(database, name, settings, findings)


def conclude(database: Database, name: str, settings: Settings, findings: Findings) -> Analysis:
    with database.write() as session:
        analysis_id = store_analysis(session, find_ensemble(session, name), settings.parameters, findings)
    return Analysis(
        analysis_id,
        name,
        findings.weighting(settings.weighting),
        findings.estimates,
        tuple(findings.warnings),
        findings.unavailable,
    )


class Analyser:
    def __init__(self, session: Session, ensemble: Ensemble, settings: Settings) -> None:
        self._settings, self._session = settings, session
        self.observables = Observables(
            session, ensemble, settings.selection.thermalised(session, ensemble), settings
        )
        self.averager, self.findings = self.observables.averager, self.observables.averager.findings
        self.calculator = Calculator(self.observables, settings, current_formulas(session))
        self.quantities: dict[str, Quantity] = {}
        self._doubts: dict[str, list[str]] = defaultdict(list)

    @cached_property
    def tail(self) -> Tail:
        """Ask for it when the results have been worked out."""
        return find_tail(self._settings.tau_exp, self.calculator.ensembles.values())

    def run(self, requests: Sequence[str]) -> Findings:
        """Without requests: all that the data give, and the reasons for the rest."""
        findings, averager = self.findings, self.averager
        if self._settings.weighting == "unweighted":
            findings.warn("--unweighted: every weight is taken for 1")
        # A fit or a formula may overflow or leave its domain. That shows in a result that is not finite.
        with np.errstate(all="ignore"):
            for name in self._names(requests):
                self._work_out(name, is_required=bool(requests))
            errors = {name: ErrorAnalysis(own, self.tail) for name, own in self.quantities.items()}
            handout = Handout(self.quantities.values())
            findings.estimates = {name: self._estimate(name, errors[name], handout) for name in errors}
        findings.formulas = self.calculator.used
        for other in self.calculator.ensembles.values():
            own = other.averager
            own.findings.warnings += range_warnings(self._session, own.ensemble, own.configurations)
            own.findings.warnings += version_warnings(self._session, own.ensemble, own.findings.result_ids)
            if own is not averager:
                findings.include(own.findings, own.ensemble)
        self._warn_of_replaced_names()
        if frozen := [name for name, own in self.quantities.items() if own.frozen]:
            findings.warn(
                f"the error of {some(frozen, 5)} is unknown: it rests on something that never changed"
            )
        for reason, doubtful in self._doubts.items():
            findings.warn(f"the error of {some(doubtful, 5)} may be too small: {reason}")
        return findings

    def _names(self, requests: Sequence[str]) -> list[str]:
        calculator = self.calculator
        if not requests:
            masses = [f"mass({quoted(name)})" for name in sorted(self.observables.correlators.imported)]
            requests = [*self.observables.names, *masses, *calculator.formulas]
        names: dict[str, str] = {}
        for request in requests:
            if names.setdefault(name := calculator.register(request), request) != request:
                raise CstardbError(f"two of the observables are called {name}")
        return list(names)

    def _work_out(self, name: str, is_required: bool) -> None:
        findings = self.findings
        try:
            quantity = self.calculator[name]
            numbers = (quantity.value, quantity.naive_variance, *quantity.systematic.values())
            if not all(abs(x) < 1e300 for x in numbers):
                raise UnavailableError(f"{name} or its error is not a finite number on these data")
            self.quantities[name] = quantity
        except CstardbError as error:
            is_unavailable = isinstance(error, UnavailableError)
            if is_required and is_unavailable:
                raise CstardbError(f"{name}: {error}") from None
            # A formula may need the weights of another ensemble. Those of this one stop the whole analysis.
            if is_required or not (is_unavailable or self.calculator.formula(name)):
                raise
            findings.unavailable[name] = cause = " ".join(str(error).split())
            if getattr(error, "remedy", None) and cause not in findings.to_supply:
                findings.to_supply.append(cause)
            if not isinstance(error, NotMeasuredError):
                which = f"{name} is" if self.calculator.formula(name) else "some observables are"
                findings.warn(f"{which} left out: {cause}")

    def _estimate(self, name: str, errors: ErrorAnalysis, handout: Handout) -> Estimate:
        quantity, bin_size = self.quantities[name], self._settings.jackknife
        weights = max((x for x in quantity.shares if isinstance(x, Sample)), key=len).weights
        for doubt in filter(None, (history.doubt() for history in errors.histories)):
            self._doubts[doubt].append(name)
        for mode in filter(None, (history.mode for history in errors.histories)):
            self.findings.result_ids.update(mode.result_ids)
            self.findings.configuration_ids.update(mode.configuration_ids)
        if name in ("charge", "charge_squared") and not quantity.replaced:
            self._check_freezing(errors)
        weighting, parent_error = next(self._parent_errors(name), (None, None))
        return replace(
            handout.estimate(quantity, errors),
            effective_n=weights.effective_n,
            stochastic_share=weights.stochastic_share,
            error_ratio=errors.error / parent_error if parent_error and not quantity.frozen else None,
            parent_weighting=weighting,
            jackknife_error=errors.jackknife_error(bin_size) if bin_size and not quantity.frozen else None,
            fit=self.calculator.details(name),
            formula=self.calculator.formula(name),
            replaced=tuple(sorted(quantity.replaced)),
        )

    @cached_property
    def _parents(self) -> dict[Weighting, Calculator]:
        """A target is complete without its parent's own weights, so their absence is no refusal."""
        if not (parent := self.averager.ensemble.parent):
            return {}
        settings = {x.weighting: x for x in (self._settings, replace(self._settings, unweighted=True))}
        return {
            weighting: Calculator(
                Observables(self._session, parent, self.averager.configurations, own),
                own,
                self.calculator.formulas,
            )
            for weighting, own in settings.items()
        }

    def _parent_errors(self, name: str) -> Iterator[tuple[Weighting, float | None]]:
        if all(self.averager.owns(chains) for chains in self.quantities[name].shares):
            for weighting, calculator in self._parents.items():
                with suppress(CstardbError):
                    yield weighting, ErrorAnalysis(calculator[name], self.tail).quoted_error

    def _warn_of_replaced_names(self) -> None:
        resting = defaultdict(list)
        for name, quantity in self.quantities.items():
            for column in sorted(quantity.replaced):
                resting[column].append(name)
        for column, names in resting.items():
            self.findings.warn(
                f"the imported column {column} replaces the built-in {column} in {', '.join(names)}"
            )

    def _check_freezing(self, errors: ErrorAnalysis) -> None:
        scale = self.observables.scale
        sectors = defaultdict(set)
        for configuration, sector in zip(
            scale.su3.sample.configurations, np.rint(scale.charge_history()), strict=True
        ):
            sectors[configuration.replica].add(sector)
        if stuck := [replica for replica, visited in sectors.items() if len(visited) == 1]:
            self.findings.warn(
                f"topology may be frozen: the charge never leaves its sector in replica {', '.join(stuck)}"
            )
        elif errors.dominant.independent_length < _SHORTEST_UNFROZEN:
            self.findings.warn(
                f"topology may be frozen: the history is shorter than {_SHORTEST_UNFROZEN} τ_int of the charge"
            )
