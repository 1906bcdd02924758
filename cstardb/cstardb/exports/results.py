"""`export results`: an analysis in the JSON format of pyerrors, or its values and errors as a workbook."""

from collections.abc import Callable
from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.exports.formats import as_pyerrors_json, as_workbook, names_workbook
from cstardb.records.exchange import Export
from cstardb.records.results import Analysis
from cstardb.storage.output_files import Output

_COLUMNS = ("value", "error", "tau_int", "tau_int_error", "n")


def export_results(analyse: Callable[[], Analysis], path: Path, output: Output) -> Export:
    """The file is checked before the analysis is made and stored."""
    # pyerrors adds these endings to a name when it reads.
    if not (path.name.endswith((".json", ".gz")) or names_workbook(path)):
        if precious := output.precious(path):
            raise CstardbError(f"{path} is {precious}; choose another name for the results")
        path = path.parent / f"{path.name}.json.gz"
    destination = output.beside(path, "results", "no earlier export of results")
    destination.check(path)
    analysis = analyse()
    return Export(destination.write({path: _content(analysis, path)}), list(analysis.warnings))


def _content(analysis: Analysis, path: Path) -> bytes:
    if names_workbook(path):
        rows = [
            (analysis.ensemble, name, *(getattr(estimate, column) for column in _COLUMNS))
            for name, estimate in analysis.estimates.items()
        ]
        return as_workbook(path, [("ensemble", "observable", *_COLUMNS), *rows])
    description = {
        "ensemble": analysis.ensemble,
        "analysis": analysis.id,
        "weighting": analysis.weighting,
        "warnings": list(analysis.warnings),
        # The format holds only the fluctuations, from which pyerrors finds neither a tail nor an unknown error.
        "errors": {name: estimate.error for name, estimate in analysis.estimates.items()},
        "tau_exp": {name: x.tau_exp for name, x in analysis.estimates.items() if x.tau_exp},
    }
    named = {name: estimate.obs for name, estimate in analysis.estimates.items()}
    return as_pyerrors_json(named, description, compressed=path.suffix == ".gz")
