"""`<run>.ms1.dat`: reweighting factors from single sources, in the layouts of openQCD 1.6 (and openQ*D) and 2.x."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cstardb.imports import limits
from cstardb.imports.openqcd.records import BinaryFile, Field, Records


@dataclass(frozen=True)
class FactorFile:
    path: Path
    numbers: list[int]
    logarithms: list[NDArray[np.float64]]
    """For each factor, [configuration][part][source]. A source estimates its part as exp of this."""


def read_factors(file: BinaryFile) -> FactorFile:
    first = file.count("the number of factors", file.header("i")[0], 2 * limits.FACTORS)
    # In 2.x the count is doubled, and a zero ends the header where 1.6 would have a positive count.
    if first % 2 == 0 and file.data[4 * (first + 1) : 4 * (first + 2)] == bytes(4):
        shapes = _shapes(file, first // 2)
        file.header("i")
        records, exponents = _records_of_2x(file, shapes)
    else:
        shapes = _shapes(file, first)
        fields: list[Field] = [
            (str(r), "<f8", (parts, 2, sources)) for r, (parts, sources) in enumerate(shapes)
        ]
        records = file.records(fields, "configuration")
        exponents = [records[name][:, :, 1] for name, _, _ in fields]
    return FactorFile(file.path, records["label"].tolist(), [-values for values in exponents])


def _shapes(file: BinaryFile, count: int) -> list[tuple[int, int]]:
    parts, sources = file.header(f"{count}i"), file.header(f"{count}i")
    return [
        (file.count("nfct", nfct, limits.FACTOR_PARTS), file.count("nsrc", nsrc, limits.SOURCES))
        for nfct, nsrc in zip(parts, sources, strict=True)
    ]


def _array_header(parts: int, sources: int) -> tuple[int, ...]:
    return 2, parts, 2 * sources, 8


def _records_of_2x(
    file: BinaryFile, shapes: list[tuple[int, int]]
) -> tuple[Records, list[NDArray[np.float64]]]:
    arrays = {f"{name} {r}": shape for r, shape in enumerate(shapes) for name in ("sqn", "lnr")}
    fields: list[Field] = []
    for name, shape in arrays.items():
        fields += [(f"shape of {name}", "<i4", (4,)), (name, "<f8", (*shape, 2))]
    records = file.records(fields, "configuration")
    for name, shape in arrays.items():
        if (is_wrong := (records[f"shape of {name}"] != _array_header(*shape)).any(axis=1)).any():
            raise file.refuse(
                f"the record of configuration {records['label'][is_wrong][0]} has other counts than the header"
            )
    # Each number comes as a high and a low part.
    return records, [records[f"lnr {r}"].sum(axis=-1) for r in range(len(shapes))]
