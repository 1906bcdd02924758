"""Publishing through ILDG."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from cstardb.api.base import FilePath, Methods, Names, Progress
from cstardb.ensembles.selection import Numbers, Selection
from cstardb.errors import CstardbError
from cstardb.records.exchange import Export


class PublicationMethods(Methods):
    def export_qcdml(
        self,
        name: str,
        folder: FilePath,
        *,
        configs: Numbers | None = None,
        replicas: Names | None = None,
        ensemble_only: bool = False,
        like: str | None = None,
        ask: Callable[[str], str] | None = None,
        force: bool = False,
        progress: Progress | None = None,
        **answers: object,
    ) -> Export:
        """Write the QCDml 2.0 documents of an ensemble and of its configurations.

        `answers` are the other options of `cstardb export qcdml`, such as `licence` or `machine_type`. The
        catalogue remembers them. For each that is missing, `ask` is called with the question: `input` will do.
        """
        from cstardb.exports.qcdml.export import QcdmlExport

        selection = Selection.of(configs, replicas)
        if ensemble_only and selection != Selection():
            raise CstardbError(
                "--ensemble-only writes no configurations, so leave out --configs and --replica"
            )
        chosen = None if ensemble_only else selection
        return QcdmlExport(name, chosen, Path(folder), self._output(force), progress).run(answers, like, ask)
