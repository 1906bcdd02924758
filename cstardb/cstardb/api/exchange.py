"""The methods for imports and exports."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from cstardb.api.base import OpenCatalogue
from cstardb.ensembles.selection import Selection
from cstardb.options.analysis import AssumePositive, ExportResults
from cstardb.options.common import (
    Configs,
    Force,
    Name,
    OutFile,
    OutFolder,
    Progress,
    Replicas,
)
from cstardb.options.declaration import Usage, takes
from cstardb.options.imports import CorrelatorImport, RunImport, TableImport
from cstardb.options.qcdml import QcdmlExport
from cstardb.records.exchange import Export, ImportSummary


class ExchangeMethods(OpenCatalogue):
    """Imports and exports.

    An export replaces an empty file or an earlier export. With `force` it also replaces other files, but never a
    catalogue or a configuration. That holds for all methods that write files.
    """

    @takes(RunImport)
    def import_run(self, options: RunImport) -> ImportSummary:
        """Import a tree of openQ*D or openQCD runs, each as a replica.

        It is stored whole or not at all. Importing again adds only what is new.
        """
        from cstardb.imports.run.importer import import_run

        return import_run(self._database, options)

    @takes(TableImport)
    def import_table(self, options: TableImport) -> ImportSummary:
        """Import a table of weights, signs and observables.

        It has the column config, and perhaps replica, weight or ln_w, sign_<flavour> and observables. `weight` is
        the whole weight, sign included, and `ln_w` is ln |W|, which takes its sign from the flavours.
        """
        from cstardb.imports.table.importer import import_table

        return import_table(self._database, options)

    @takes(CorrelatorImport)
    def import_correlators(self, options: CorrelatorImport) -> ImportSummary:
        """Import a correlator that another program has measured.

        A long table has the columns config, t and value, and perhaps replica and source. A wide table has the
        columns config, t0, t1 and so on. A file of one configuration has its number in its name. Later imports add
        sources and configurations.
        """
        from cstardb.imports.correlators.importer import import_correlators

        return import_correlators(self._database, options)

    def export_table(
        self,
        name: Name,
        file: OutFile,
        *,
        view: Annotated[
            str | None, "Write the rows of this view instead, such as flow, factors or imported_correlators."
        ] = None,
        configs: Configs = None,
        replicas: Replicas = None,
        force: Force = False,
    ) -> Export:
        """Write a row for each configuration, as CSV or xlsx.

        It holds the weight, the signs, the plaquettes and the imported values.
        """
        from cstardb.exports.table import export_table

        return export_table(name, Selection.of(configs, replicas), view, Path(file), self._output(force))

    @takes(ExportResults)
    def export_results(self, options: ExportResults) -> Export:
        """Analyse, and write the results as pyerrors JSON.

        They keep their fluctuations, and `load_json_dict` reads them. A name that ends in .xlsx gives a workbook of
        the values and errors.
        """
        from cstardb.analysis.analyser import analyse
        from cstardb.exports.results import export_results

        return export_results(
            partial(analyse, self._database, options), Path(options.file), self._output(options.force)
        )

    def export_weights(
        self,
        name: Name,
        folder: OutFolder,
        *,
        layout: Annotated[Literal["2.0", "1.6"], "The version of openQCD's format."] = "2.0",
        configs: Configs = None,
        replicas: Replicas = None,
        assume_positive: AssumePositive = False,
        force: Force = False,
    ) -> Export:
        """Write the weights of the thermalised configurations.

        They come as pyerrors JSON, and as ms1 files with the signs in CSV.
        """
        from cstardb.exports.weights import export_weights

        return export_weights(
            name,
            Selection.of(configs, replicas),
            "assume-positive" if assume_positive else "weighted",
            layout,
            Path(folder),
            self._output(force),
        )

    def export_configurations(
        self,
        name: Name,
        folder: OutFolder,
        format: Annotated[
            Literal["openqcd", "ildg", "nersc"], Usage("--format", str.lower), "The format to write."
        ],
        *,
        configs: Configs = None,
        replicas: Replicas = None,
        force: Force = False,
        progress: Progress | None = None,
    ) -> Export:
        """Convert configurations to another format.

        Each file is read back, and recorded in the provenance. Exporting again writes only what is missing.
        """
        from cstardb.exports.configurations import export_configurations

        selection = Selection.of(configs, replicas)
        return export_configurations(name, selection, format, Path(folder), self._output(force), progress)

    @takes(QcdmlExport)
    def export_qcdml(self, options: QcdmlExport) -> Export:
        """Write the QCDml 2.0 documents for publishing through ILDG.

        There is one for the ensemble, and one for each configuration. The export asks once for what it cannot know,
        or takes it from the options. The catalogue remembers the answers. An option changes one, and an empty text
        takes it away.

        In Python, `ask` is called with the question for each answer that is missing: `input` will do.
        """
        from cstardb.qcdml.export import export_qcdml

        return export_qcdml(self._output(options.force), options)
