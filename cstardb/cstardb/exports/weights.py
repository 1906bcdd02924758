"""`export weights`: |W| as an ms1 file for each replica, and the signs beside it."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, by_replica, describe
from cstardb.errors import CstardbError
from cstardb.exports.files import as_csv, common_offset, write
from cstardb.imports.openqcd.measurements.ms1 import as_factor_file
from cstardb.records.exchange import Export
from cstardb.storage.models import Ensemble
from cstardb.weights.composition import Weigher, Weighting

LAYOUTS = ("2.0", "1.6")

_USUAL_NAME = re.compile(r"([^r/|]*)r[0-9]+")


def export_weights(
    session: Session,
    ensemble: Ensemble,
    chosen: list[Selected],
    weighting: Weighting,
    layout: str,
    folder: Path,
) -> Export:
    if layout not in LAYOUTS:
        raise CstardbError(f"the layout must be {' or '.join(LAYOUTS)}, not {layout!r}")
    weights = dict(zip(chosen, Weigher(session, ensemble, weighting).weigh(chosen), strict=True))
    replicas, warnings, contents = by_replica(chosen), list[str](), {}
    offset = common_offset(weights.values(), warnings)
    if assumed := [c for c, weight in weights.items() if weight.missing_signs]:
        warnings.append(
            f"--assume-positive: unknown signs are taken for +1 on configurations {describe(assumed)}"
        )
    if any(weight.sign != 1 for weight in weights.values()):
        warnings.append(
            "not all signs are +1, and the ms1 format has none: multiply by those in the CSV files"
        )
    for stem, own in zip(_stems(list(replicas)), replicas.values(), strict=True):
        factors, signs = folder / f"{stem}.ms1.dat", folder / f"{stem}.signs.csv"
        if factors.exists() and not signs.exists():
            raise CstardbError(f"{factors}: it is there and is no earlier export; choose another folder")
        contents[signs] = as_csv(
            ("replica", "config", "sign"), ((c.replica, c.number, weights[c].sign) for c in own)
        )
        contents[factors] = as_factor_file({c.number: weights[c].ln_w - offset for c in own}, layout)
        if len({later.number - c.number for c, later in pairwise(own)}) != 1:
            warnings.append(
                f"pyerrors reads only evenly spaced records, and these are {describe(own)}; see --configs"
            )
    return Export([write(path, data) for path, data in contents.items()], warnings)


def _stems(replicas: Sequence[str]) -> Sequence[str]:
    """pyerrors takes what stands before the first `r` for the ensemble, and the digits after it for the replica."""
    prefixes = {match[1] if (match := _USUAL_NAME.fullmatch(name)) else None for name in replicas}
    return (
        replicas
        if len(prefixes) == 1 and None not in prefixes
        else [f"weights_r{n + 1}" for n in range(len(replicas))]
    )
