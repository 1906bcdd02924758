"""The methods for weights, analyses and reports, and for looking into the catalogue."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cstardb.api.base import OpenCatalogue, find_ensemble
from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.options.analysis import Analyse, Correlator, EffectiveMasses, Report, Tune
from cstardb.options.common import AnyName, Configs, Name, Progress, Replicas
from cstardb.options.declaration import Usage, takes
from cstardb.records.exchange import Verification
from cstardb.records.results import Analysis, Formula, ProvenanceNode, StoredAnalysis, Tuning, WeightInfo
from cstardb.storage.database import ROW_LIMIT

if TYPE_CHECKING:
    from pyerrors import Corr, Obs

FormulaName = Annotated[Name, "The name of the new observable."]
FormulaText = Annotated[str | None, Usage("FORMULA"), "The formula, in quotes."]


class ResultMethods(OpenCatalogue):
    """Weights, analyses, reports and provenance."""

    def weights(self, name: Name, *, configs: Configs = None, replicas: Replicas = None) -> list[WeightInfo]:
        """Show the weight of each configuration.

        With it come the signs and factors that entered, those that did not, and why.
        """
        from cstardb.weights.explanation import explain_weights

        with self._database.read() as session:
            return explain_weights(session, find_ensemble(session, name), Selection.of(configs, replicas))

    @takes(Analyse)
    def analyse(self, options: Analyse) -> Analysis:
        """Compute and store reweighted means and masses.

        This takes ⟨O·W⟩/⟨W⟩ on the thermalised configurations, with autocorrelation in the error.

        In Python, `windows` maps the name of a mass or of a correlator, or "all", to the first and last time.
        """
        from cstardb.analysis.analyser import analyse

        return analyse(self._database, options)

    def analyses(self, ensemble: AnyName = None) -> list[StoredAnalysis]:
        """List the stored analyses, oldest first.

        One is stale if a row that it used has been retracted.
        """
        from cstardb.analysis.stored import list_analyses

        with self._database.read() as session:
            return list_analyses(session, None if ensemble is None else find_ensemble(session, ensemble))

    def define(self, name: FormulaName, formula: FormulaText) -> None:
        """Store a formula as an observable of every ensemble.

        A name may be defined anew. Stored analyses keep the text that they used.

        In Python, None for the formula removes the name.
        """
        from cstardb.analysis.formulas.definitions import define

        with self._database.write() as session:
            define(session, name, formula)

    def formulas(self) -> list[Formula]:
        """List the formulas that have a name."""
        from cstardb.analysis.formulas.definitions import list_formulas

        with self._database.read() as session:
            return list_formulas(session)

    @takes(Correlator)
    def correlator(self, options: Correlator) -> "Corr":
        """The reweighted correlator as a `pyerrors.Corr`, not folded.

        `correlator` is an imported name, a measured one such as "P_u_d" or "A0_u_d", or a mass such as "m_pi".
        What `analyse` would warn of comes as Python warnings.
        """
        from cstardb.analysis import curves

        with self._database.read() as session:
            return curves.correlator(session, options)

    @takes(EffectiveMasses)
    def effective_masses(self, options: EffectiveMasses) -> "dict[float, Obs]":
        """The effective mass in the box, by time, of a meson such as "m_pi" or of any correlator."""
        from cstardb.analysis import curves

        with self._database.read() as session:
            return curves.effective_masses(session, options)

    @takes(Tune)
    def tune(self, options: Tune) -> Tuning:
        """Propose the κ's at which observables reach their goals.

        The fits are linear. If you give only one name, they use that ensemble and its targets. More goals than κ's
        are met by least squares.
        """
        from cstardb.analysis.tuning import tune

        return tune(self._database, options)

    @takes(Report)
    def report(self, options: Report) -> Path:
        """Write the tables and figures of a paper, and an HTML page.

        The tables come as LaTeX, Markdown and CSV, and the figures as PDF and PNG.

        In Python, this gives the path of the page.
        """
        from cstardb.report.writer import write_report

        return write_report(options, self._output(options.force))

    def provenance(
        self,
        name: Annotated[AnyName, "Trace all that is stored for this ensemble."] = None,
        *,
        analysis: Annotated[int | None, Usage("ID"), "Trace this analysis. Default: the newest."] = None,
        configs: Configs = None,
        replicas: Replicas = None,
    ) -> ProvenanceNode:
        """Show where an analysis or the data of an ensemble came from.

        This names who made each part, with which code and from which files.
        """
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

    def verify(
        self,
        name: AnyName = None,
        *,
        quick: Annotated[bool, "Check the sizes of files, and not their checksums."] = False,
        progress: Progress | None = None,
    ) -> Verification:
        """Recheck files, certificates, factors and weights.

        A fault gives the command the exit status 1.

        In Python, faults are listed and not raised.
        """
        from cstardb.audit.verification import verify

        return verify(self._database, name, quick, progress)

    def sql(
        self,
        query: Annotated[str, "One SELECT statement."],
        *,
        time_limit: Annotated[
            float | None,
            Usage("SECONDS"),
            "Stop a query that takes longer. Default: 60, or 3 if it is recursive.",
        ] = None,
        row_limit: Annotated[int, "Refuse an answer with more rows."] = ROW_LIMIT,
    ) -> list[dict[str, Any]]:
        """Run a read-only query.

        The views whose names start with v_ are the stable interface.
        """
        from cstardb.storage.readonly_sql import run_query

        return run_query(self._database, query, time_limit, row_limit)
