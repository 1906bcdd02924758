"""Weights, analyses, reports and provenance."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cstardb.api.base import FilePath, Methods, Names, find_ensemble, listed
from cstardb.ensembles.selection import Numbers, Selection
from cstardb.errors import CstardbError
from cstardb.records.results import (
    Analysis,
    Formula,
    ProvenanceNode,
    Retraction,
    StoredAnalysis,
    Tuning,
    WeightInfo,
)

if TYPE_CHECKING:
    from pyerrors import Corr, Obs


class ResultMethods(Methods):
    def weights(
        self, name: str, *, configs: Numbers | None = None, replicas: Names | None = None
    ) -> list[WeightInfo]:
        """The weight of each configuration, with the rows that entered it and those that did not."""
        from cstardb.weights.explanation import explain_weights

        with self._database.read() as session:
            return explain_weights(session, find_ensemble(session, name), Selection.of(configs, replicas))

    def retract(
        self,
        name: str,
        record: Literal["sign", "factor", "weight", "measurement", "imported correlator"],
        *,
        configs: Numbers,
        reason: str,
        replicas: Names | None = None,
        flavour: str | None = None,
        kind: str | None = None,
    ) -> Retraction:
        """Withdraw results, so that the work can be done again.

        `record` is "sign", "factor", "weight", "measurement" or "imported correlator". `kind` selects one kind
        of factor, or the measurements or correlators of one name.
        """
        from cstardb.audit.retraction import retract_rows

        with self._database.write() as session:
            selection = Selection.of(configs, replicas)
            return retract_rows(
                session, find_ensemble(session, name), record, selection, flavour, kind, reason
            )

    def retract_job(self, job_id: int, *, reason: str) -> Retraction:
        """Withdraw all results of a job, and those that build on them. Rows that it superseded count again."""
        from cstardb.audit.retraction import retract_job

        with self._database.write() as session:
            return retract_job(session, job_id, reason)

    def retract_import(self, import_id: int, *, reason: str) -> Retraction:
        """Withdraw the signs, factors, weights, measurements and correlators of an import. Its configurations stay."""
        from cstardb.audit.retraction import retract_import

        with self._database.write() as session:
            return retract_import(session, import_id, reason)

    def analyse(
        self,
        name: str,
        observables: Names | None = None,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        assume_positive: bool = False,
        unweighted: bool = False,
        windows: Mapping[str, tuple[int, int]] | None = None,
        dressing: Literal["coulomb", "string"] | None = None,
        sqrt_8t0_fm: float = 0.415,
        tau_exp: float | Literal["auto"] | None = None,
        jackknife: int | None = None,
        slices: tuple[int, int] | None = None,
    ) -> Analysis:
        """Compute and store ⟨O·W⟩/⟨W⟩ for these observables, or for all that the data allow.

        An observable is a name, or a formula such as "r = m_k0 / m_pi". `windows` maps the name of a mass or of a
        correlator, or "all", to the first and last time of its fit. With open or SF
        boundaries, `slices` gives the first and last time slice that count. The default is the central half.
        """
        from cstardb.analysis.analyser import analyse
        from cstardb.analysis.settings import Settings

        selection = Selection.of(configs, replicas)
        settings = Settings(
            selection,
            assume_positive,
            unweighted,
            windows or {},
            dressing,
            sqrt_8t0_fm,
            tau_exp,
            jackknife,
            slices,
        )
        return analyse(self._database, name, listed(observables), settings)

    def define(self, name: str, formula: str | None) -> None:
        """Store a formula under a name, which then is an observable of every ensemble. None removes the name.

        A stored analysis keeps the text that it used, so the name may be defined anew.
        """
        from cstardb.analysis.formulas.definitions import define

        with self._database.write() as session:
            define(session, name, formula)

    def formulas(self) -> list[Formula]:
        """The formulas that have a name, in alphabetical order."""
        from cstardb.analysis.formulas.definitions import list_formulas

        with self._database.read() as session:
            return list_formulas(session)

    def correlator(self, name: str, correlator: str, **options: Any) -> Corr:
        """The reweighted correlator as a `pyerrors.Corr`, not folded. Options are those of `analyse`.

        `correlator` is an imported name, a measured one such as "P_u_d" or "A0_u_d", or a mass such as "m_pi".
        What `analyse` would warn of comes as Python warnings.
        """
        from cstardb.analysis import curves
        from cstardb.analysis.settings import Settings

        with self._database.read() as session:
            return curves.correlator(
                session, find_ensemble(session, name), correlator, Settings.of(**options)
            )

    def effective_masses(self, name: str, meson: str, **options: Any) -> dict[float, Obs]:
        """The effective mass in the box, by time, of a meson such as "m_pi" or of any correlator.

        Options are those of `analyse`.
        """
        from cstardb.analysis import curves
        from cstardb.analysis.settings import Settings

        with self._database.read() as session:
            return curves.effective_masses(
                session, find_ensemble(session, name), meson, Settings.of(**options)
            )

    def tune(self, names: Names, goals: Mapping[str, float] | None = None, **options: Any) -> Tuning:
        """Propose the κ's at which observables reach their goals. Options are those of `analyse`.

        `goals` maps names or formulas to values. More goals than κ's are met by least squares.
        The default goals are those of the RC* paper (Bushnaq et al., LATTICE2021). If you give only one name,
        the fits use that ensemble and its targets.
        """
        from cstardb.analysis.settings import Settings
        from cstardb.analysis.tuning.inputs import tune

        return tune(self._database, listed(names), goals or {}, Settings.of(**options))

    def report(
        self,
        names: Names,
        folder: FilePath,
        *,
        sign_config: int | str | None = None,
        force: bool = False,
        **options: Any,
    ) -> Path:
        """Write the tables and figures of these ensembles and targets, and give the path of the HTML page.

        `sign_config` is the number or the label, such as "r1n12", of the configuration in the two figures of the sign.
        Options are those of `analyse`.
        """
        from cstardb.analysis.settings import Settings
        from cstardb.report.writer import write_report

        wanted = None if sign_config is None else str(sign_config)
        return write_report(listed(names), Path(folder), Settings.of(**options), wanted, self._output(force))

    def analyses(self, ensemble: str | None = None) -> list[StoredAnalysis]:
        """The stored analyses of one ensemble or of all, oldest first."""
        from cstardb.analysis.stored import list_analyses

        with self._database.read() as session:
            return list_analyses(session, None if ensemble is None else find_ensemble(session, ensemble))

    def provenance(
        self,
        name: str | None = None,
        *,
        analysis: int | None = None,
        configs: Numbers | None = None,
        replicas: Names | None = None,
    ) -> ProvenanceNode:
        """Where the data of an ensemble or a stored analysis came from. By default, the newest analysis."""
        from cstardb.audit import provenance

        selection = Selection.of(configs, replicas)
        if (name is not None and analysis is not None) or (name is None and selection != Selection()):
            raise CstardbError(
                "give either an analysis, or an ensemble and perhaps some of its configurations"
            )
        with self._database.read() as session:
            if name is None:
                return provenance.of_analysis(session, provenance.find_analysis(session, analysis))
            return provenance.of_ensemble(session, find_ensemble(session, name), selection)

    def sql(
        self, query: str, *, time_limit: float | None = None, row_limit: int = 5_000_000
    ) -> list[dict[str, Any]]:
        """The rows of one read-only query. It is refused beyond either limit.

        That of the time is in seconds. By default it is 60, and 3 for a recursive query.
        """
        from cstardb.storage.readonly_sql import run_query

        return run_query(self._database, query, time_limit, row_limit)
