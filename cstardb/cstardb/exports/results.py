"""`export results`: an analysis in the JSON format of pyerrors, or its values and errors as a workbook."""

from collections.abc import Callable
from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.exports.pyerrors_json import as_json, is_described_by
from cstardb.exports.sheets import as_workbook, is_workbook_of, names_workbook
from cstardb.records.exchange import Export
from cstardb.records.results import Analysis
from cstardb.storage.output_files import EarlierOutput, Output

_COMMAND = "export results"
_COLUMNS = ("value", "error", "tau_int", "tau_int_error", "n")


def export_results(analyse: Callable[[], Analysis], path: Path, output: Output) -> Export:
    """The file is checked before the analysis is made and stored."""
    # pyerrors adds these endings to a name when it reads.
    if not (path.name.endswith((".json", ".gz")) or names_workbook(path)):
        if precious := output.precious(path):
            raise CstardbError(f"{path} is {precious}; choose another name for the results")
        path = path.parent / f"{path.name}.json.gz"
    earlier = EarlierOutput(_is_earlier, "no earlier export of results")
    output.check(path, earlier)
    analysis = analyse()
    return Export(output.write({path: _content(analysis, path)}, earlier), list(analysis.warnings))


def _content(analysis: Analysis, path: Path) -> bytes:
    if names_workbook(path):
        rows = [
            (analysis.ensemble, name, *(getattr(estimate, column) for column in _COLUMNS))
            for name, estimate in analysis.estimates.items()
        ]
        return as_workbook(path, [("ensemble", "observable", *_COLUMNS), *rows], _COMMAND)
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
    return as_json(named, description, compressed=path.suffix == ".gz")


def _is_earlier(path: Path) -> bool:
    return is_described_by({"ensemble", "analysis", "weighting"}, path) or is_workbook_of(_COMMAND, path)
