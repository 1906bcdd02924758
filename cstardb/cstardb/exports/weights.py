"""`export weights`: the signed weights as pyerrors JSON, and for each replica |W| as an ms1 file and the signs."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from cstardb.analysis.sample import chains_of
from cstardb.analysis.statistics.as_obs import Handout
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.selection import Selected, Selection, by_replica, describe, format_numbers
from cstardb.errors import CstardbError
from cstardb.exports.formats import MS1_LAYOUTS, as_ms1, as_pyerrors_json
from cstardb.exports.table import common_offset
from cstardb.records.exchange import Export
from cstardb.storage.output_files import Output
from cstardb.text.cells import as_csv
from cstardb.weights.composition import Weigher, Weight, Weighting

_JSON, _FACTORS, _SIGNS = "weights.json.gz", ".ms1.dat", ".signs.csv"
_USUAL_NAME = re.compile(r"([^r/|]*)r[0-9]+")


def export_weights(
    name: str, selection: Selection, weighting: Weighting, layout: str, folder: Path, output: Output
) -> Export:
    if layout not in MS1_LAYOUTS:
        raise CstardbError(f"the layout must be {' or '.join(MS1_LAYOUTS)}, not {layout!r}")
    with output.database.read() as session:
        ensemble = find_ensemble(session, name)
        chosen, simulation = selection.thermalised(session, ensemble), ensemble.simulated.name
        weights = dict(zip(chosen, Weigher(session, ensemble, weighting).weigh(chosen), strict=True))
    replicas, warnings, files = by_replica(chosen), list[str](), {}
    offset = common_offset(weights.values(), warnings)
    warnings += _about_signs(weights)
    for stem, own in zip(_stems(list(replicas)), replicas.values(), strict=True):
        signs = [(c.replica, c.number, weights[c].sign) for c in own]
        files[folder / (stem + _SIGNS)] = as_csv(
            [("replica", "config", "sign"), *signs], for_import=True
        ).encode()
        # The stored logarithm of a zero weight is 0, whatever the others are.
        moduli = {c.number: weights[c].ln_w - offset if weights[c].sign else 0.0 for c in own}
        files[folder / (stem + _FACTORS)] = as_ms1(moduli, layout)
        warnings += _about_numbers(own)
    try:
        chains = chains_of(simulation, chosen)
    except CstardbError as error:
        warnings.append(f"{_JSON} is not written: {error}")
    else:
        values = np.array([w.sign and w.sign * np.exp(w.ln_w - offset) for w in weights.values()], float)
        description = {"ensemble": name, "weighting": weighting, "ln_w_offset": offset}
        mean = Quantity.ratio(chains, values, np.ones_like(values))
        obs = Handout([mean]).obs(mean)
        files[folder / _JSON] = as_pyerrors_json({"weight": obs}, description, compressed=True)
    destination = output.into(folder, "weights", "no earlier export of weights")
    # pyerrors reads all ms1 files of a folder that share a prefix.
    others = sorted({*folder.glob(f"*{_FACTORS}"), folder / _JSON} - set(files))
    for path in filter(destination.has_written, others):
        warnings.append(f"{path} is left from an earlier export, and does not belong to this one")
    return Export(destination.write(files), warnings)


def _stems(replicas: Sequence[str]) -> Sequence[str]:
    """pyerrors takes what stands before the first `r` for the ensemble, and the digits after it for the replica."""
    prefixes = {match[1] if (match := _USUAL_NAME.fullmatch(name)) else None for name in replicas}
    return (
        replicas
        if len(prefixes) == 1 and None not in prefixes
        else [f"weights_r{n + 1}" for n in range(len(replicas))]
    )


def _about_signs(weights: Mapping[Selected, Weight]) -> Iterator[str]:
    if assumed := [c for c, weight in weights.items() if weight.missing_signs]:
        yield f"--assume-positive: unknown signs are taken for +1 on configurations {describe(assumed)}"
    if any(weight.sign != 1 for weight in weights.values()):
        yield "not all signs are +1, and the ms1 format has none: multiply by those in the CSV files"


def _about_numbers(replica: list[Selected]) -> Iterator[str]:
    numbers = [c.number for c in replica]
    if len({later - number for number, later in pairwise(numbers)}) != 1:
        yield (
            f"pyerrors reads only evenly spaced records of an ms1 file, and these are {describe(replica)}; "
            f"use {_JSON}, or see --configs"
        )
    elif (read := _numbers_in_pyerrors(numbers)) != numbers:
        yield (
            f"pyerrors' read_rwms renumbers configurations {describe(replica)} as {format_numbers(read)}, so "
            f"they would not line up with `export results`; {_JSON} keeps the numbers"
        )


def _numbers_in_pyerrors(numbers: Sequence[int]) -> list[int]:
    """`read_rwms` takes a spacing above 1 for one in trajectories, and then counts the records from 0 or 1."""
    step = numbers[-1] - numbers[-2]
    offset = max(numbers[0] // step - 1, 0) if step > 1 else 0
    return [number // step - offset for number in numbers]
