"""`analyse`: observables on the thermalised configurations, with their errors and what to doubt about them."""

import difflib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from sqlalchemy.orm import Session

from cstardb.analysis.correlators import built_in_names
from cstardb.analysis.formulas.calculator import Calculator
from cstardb.analysis.formulas.syntax import quoted
from cstardb.analysis.inputs import Inputs, imported_names
from cstardb.analysis.masses import ALL_MASSES
from cstardb.analysis.names import QUARKS
from cstardb.analysis.observables import Observables
from cstardb.analysis.sample import Sample, chains_of
from cstardb.analysis.statistics.as_obs import Handout
from cstardb.analysis.statistics.gamma import ErrorAnalysis, History, Mode, Tail
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.stored import Findings, store_analysis
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.options.analysis import Analyse, ExportResults, Settings
from cstardb.options.common import listed
from cstardb.records.results import Analysis, Estimate
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.weights.composition import Weighting

# In units of τ_int of the charge.
_SHORTEST_UNFROZEN = 20
_MOST_COLUMNS_AS_MODES = 100


def analyse(database: Database, options: Analyse | ExportResults) -> Analysis:
    with database.read() as session:
        check_windows(session, [ensemble := find_ensemble(session, options.name)], options)
        findings = Analyser(session, ensemble, options).run(listed(options.observables))
    return store_analysis(database, options.name, options, findings)


def check_windows(session: Session, ensembles: Sequence[Ensemble], settings: Settings) -> None:
    """Each must belong to something that one of the ensembles has."""
    known = [ALL_MASSES, *QUARKS]
    if others := [name for name in settings.windows or () if name not in known]:
        for ensemble in ensembles:
            known += [*imported_names(session, ensemble), *built_in_names(ensemble)]
    for name in others:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, n=1)
            raise CstardbError(
                f"a fit window belongs to one of {', '.join(QUARKS)} or to a correlator, not to {name!r}"
                + "".join(f" (did you mean {x}?)" for x in near)
            )


class Analyser:
    def __init__(self, session: Session, ensemble: Ensemble, settings: Settings) -> None:
        self.inputs = Inputs.select(session, ensemble, Selection.of(settings.configs, settings.replicas))
        self.observables, self._settings = Observables(self.inputs, settings), settings
        self.findings, self._calculator = self.observables.findings, Calculator(self.observables)
        self.quantities: dict[str, Quantity] = {}

    @cached_property
    def tail(self) -> Tail:
        """Ask for it when the results have been worked out."""
        if (tau_exp := self._settings.tau_exp) is not None and tau_exp != "auto":
            return Tail(tau_exp)
        modes: list[Mode] = []
        for observables in self._calculator.ensembles.values():
            modes += [*_measured_modes(observables.inputs), *_worked_out_modes(observables)]
        return Tail(modes=tuple(modes), is_forced=tau_exp == "auto")

    @property
    def imported_masses(self) -> dict[str, str]:
        """The name of each imported correlator, by that of its mass."""
        return {f"mass({quoted(name)})": name for name in sorted(self.inputs.imported_names)}

    def run(self, requests: Sequence[str]) -> Findings:
        """Without requests: all that the data give, and the reasons for the rest."""
        findings = self.findings
        if self._settings.unweighted:
            findings.warn("--unweighted: every weight is taken for 1")
        # A fit or a formula may overflow or leave its domain. That shows in a result that is not finite.
        with np.errstate(all="ignore"):
            for name in self._names(requests):
                self._work_out(name, is_required=bool(requests))
            errors = {name: ErrorAnalysis(own, self.tail) for name, own in self.quantities.items()}
            handout = Handout(self.quantities.values())
            findings.estimates = {name: self._estimate(name, errors[name], handout) for name in errors}
            findings.formulas = self._calculator.used
            for used in self._calculator.ensembles.values():
                used.averager.warn_of_the_weights()
                for warning in used.inputs.warnings(used.findings.result_ids):
                    used.findings.warn(warning)
                if used is not self.observables:
                    findings.include(used.findings, used.ensemble)
            self._warn_of_replaced_names()
            self._warn_of_errors(errors)
        return findings

    def _names(self, requests: Sequence[str]) -> list[str]:
        calculator, names = self._calculator, dict[str, str]()
        for request in requests or [*self.observables.names, *self.imported_masses, *calculator.formulas]:
            if names.setdefault(name := calculator.register(request), request) != request:
                raise CstardbError(f"two of the observables are called {name}")
        return list(names)

    def _work_out(self, name: str, is_required: bool) -> None:
        findings = self.findings
        try:
            quantity = self._calculator[name]
            numbers = (quantity.value, quantity.naive_variance, *quantity.systematic.values())
            if not all(abs(x) < 1e300 for x in numbers):
                raise UnavailableError(f"{name} or its error is not a finite number on these data")
            self.quantities[name] = quantity
        except CstardbError as error:
            is_unavailable = isinstance(error, UnavailableError)
            if is_required and is_unavailable:
                raise CstardbError(f"{name}: {error}") from None
            # A formula may need the weights of another ensemble. Those of this one stop the whole analysis.
            if is_required or not (is_unavailable or self._calculator.formula(name)):
                raise
            findings.unavailable[name] = cause = " ".join(str(error).split())
            if not isinstance(error, NotMeasuredError):
                which = f"{name} is" if self._calculator.formula(name) else "some observables are"
                findings.warn(f"{which} left out: {cause}")

    def _estimate(self, name: str, errors: ErrorAnalysis, handout: Handout) -> Estimate:
        quantity, bin_size = self.quantities[name], self._settings.jackknife
        sample = max((x for x in quantity.shares if isinstance(x, Sample)), key=len)
        for mode in filter(None, (history.mode for history in errors.histories)):
            self.findings.result_ids.update(mode.result_ids)
            self.findings.configuration_ids.update(mode.configuration_ids)
        if name in ("charge", "charge_squared") and not quantity.replaced:
            self._check_freezing(errors)
        weighting, parent_error = next(self._parent_errors(name), (None, None))
        return replace(
            handout.estimate(quantity, errors),
            effective_n=sample.effective_n,
            stochastic_share=sample.stochastic_share,
            error_ratio=errors.error / parent_error if parent_error and not quantity.frozen else None,
            parent_weighting=weighting,
            jackknife_error=errors.jackknife_error(bin_size) if bin_size and not quantity.frozen else None,
            fit=self._calculator.details(name),
            formula=self._calculator.formula(name),
            replaced=tuple(sorted(quantity.replaced)),
        )

    @cached_property
    def _parents(self) -> dict[Weighting, Calculator]:
        """A target is complete without its parent's own weights, so their absence is no refusal."""
        if not (parent := self.inputs.ensemble.parent):
            return {}
        return {
            own.weighting: self._calculator.on(Observables(self.inputs.of(parent.name), own))
            for own in (self._settings, replace(self._settings, unweighted=True))
        }

    def _parent_errors(self, name: str) -> Iterator[tuple[Weighting, float | None]]:
        if self.quantities[name].shares.keys() <= set(self.observables.averager.samples.values()):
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

    def _warn_of_errors(self, errors: dict[str, ErrorAnalysis]) -> None:
        for name, quantity in self.quantities.items():
            if quantity.frozen:
                self.findings.warn(
                    f"the error of {name} is unknown: it rests on something that never changed"
                )
        for name, own in errors.items():
            for doubt in filter(None, (history.doubt() for history in own.histories)):
                self.findings.warn(f"the error of {name} may be too small: {doubt}")

    def _check_freezing(self, errors: ErrorAnalysis) -> None:
        sectors = defaultdict(set)
        for configuration, charge in self.observables.scale.charge_history().items():
            sectors[configuration.replica].add(np.rint(charge))
        if stuck := [replica for replica, visited in sectors.items() if len(visited) == 1]:
            self.findings.warn(
                f"topology may be frozen: the charge never leaves its sector in replica {', '.join(stuck)}"
            )
        elif errors.dominant.independent_length < _SHORTEST_UNFROZEN:
            self.findings.warn(
                f"topology may be frozen: the history is shorter than {_SHORTEST_UNFROZEN} τ_int of the charge"
            )


def _measured_modes(inputs: Inputs) -> Iterator[Mode]:
    """Any result may couple weakly to the plaquettes, the flow or a column. Weights would only add noise to these."""
    # Short names first, so that a column `q` is among them.
    names = sorted(
        inputs.column_names, key=lambda name: ("charge" not in name and "top" not in name, len(name))
    )
    density, charge = inputs.chosen.flow_ends
    for name, series in [
        *((name, inputs.chosen.plaquettes(name)) for name in ("plaquette_su3", "plaquette_u1")),
        ("the flowed action density", density),
        ("the topological charge", charge),
        *inputs.columns(names[:_MOST_COLUMNS_AS_MODES]).items(),
    ]:
        chosen = [c for c in inputs.configurations if c.configuration_id in series.values]
        values = np.array([series.values[c.configuration_id] for c in chosen])
        try:
            chains = chains_of(inputs.ensemble.simulated.name, chosen)
        except CstardbError:
            continue
        # A column that only grows counts trajectories or seconds.
        if chosen and not all((np.diff(own) > 0).all() for own in chains.by_replica(values).values()):
            mode = History({chains: (values - values.mean()) / len(values)}).as_mode(name)
            yield replace(mode, result_ids=tuple(series.result_ids), configuration_ids=tuple(series.values))


def _worked_out_modes(observables: Observables) -> Iterator[Mode]:
    """Not the formulas, whose spelling must not matter."""
    ingredients = observables.ingredients
    samples = {x: None for own in ingredients.values() for x in own.shares if isinstance(x, Sample)}
    for sample in samples:
        if np.ptp(sample.weights):
            yield History({sample: sample.weights - sample.weights.mean()}).as_mode("the weight")
    for name, quantity in ingredients.items():
        if 0 < quantity.naive_variance < 1e300:
            yield from (History(parts).as_mode(name) for parts in quantity.by_simulation().values())
