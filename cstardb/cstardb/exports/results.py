"""`export results`: an analysis in the JSON format of pyerrors, with all fluctuations."""

import copy
import tempfile
from pathlib import Path

from pyerrors.input.json import dump_dict_to_json

from cstardb.exports.files import write
from cstardb.records.exchange import Export
from cstardb.records.results import Analysis


def export_results(analysis: Analysis, path: Path) -> Export:
    # pyerrors adds these endings to a name when it reads.
    if not path.name.endswith((".json", ".gz")):
        path = path.parent / f"{path.name}.json.gz"
    tagged = {name: copy.copy(estimate.obs) for name, estimate in analysis.estimates.items()}
    for name, obs in tagged.items():
        obs.tag = name
    description = {
        "ensemble": analysis.ensemble,
        "analysis": analysis.id,
        "weighting": analysis.weighting,
        "warnings": list(analysis.warnings),
    }
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / f"results{path.suffix}"
        dump_dict_to_json(tagged, str(draft), description, gz=path.suffix == ".gz")
        return Export([write(path, draft.read_bytes())], list(analysis.warnings))
