"""`<run>.ms6.dat`: meson correlators of openQ*D 1.0 and 1.1."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cstardb.ensembles.comparison import Quark
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.openqcd.records import BinaryFile, UnfinishedFileError
from cstardb_compute.schema.mesons import Dressing
from cstardb_compute.schema.physics import DiracParameters, Groups, Lattice

CHANNELS = ("P", "A0", "A1", "A2", "A3")

_LARGEST_PARAMETER = 1e4


@dataclass(frozen=True)
class CorrelatorFile:
    path: Path
    quarks: list[Quark | None]
    """None for one with a twisted mass."""
    dressing: Dressing
    source_time: int | None
    sources: int
    numbers: list[int]
    values: dict[tuple[int, int], NDArray[np.float64]]
    """By pair of quarks: [configuration][channel][time from the source]."""


def read_correlators(
    lattice: Lattice, groups: Groups, version: tuple[int, int] | None, file: BinaryFile
) -> CorrelatorFile:
    if version:
        return _read(file, lattice, groups, is_version_1_0=version < (1, 1))
    # The headers differ so much that one is never valid as the other.
    try:
        return _read(file, lattice, groups, is_version_1_0=False)
    except CstardbError as refusal:
        file.position = 0
        try:
            return _read(file, lattice, groups, is_version_1_0=True)
        except UnfinishedFileError:
            raise
        except CstardbError:
            raise refusal from None


def _read(file: BinaryFile, lattice: Lattice, groups: Groups, is_version_1_0: bool) -> CorrelatorFile:
    slices, x0, sources, count = file.header("4i")
    if slices != lattice.size[0]:
        raise file.refuse(f"it has {slices} time slices, and the lattice has {lattice.size[0]}")
    file.count("x0", x0, slices - 1, least=-1)
    file.count("nsrc", sources, limits.SOURCES)
    file.count("nfl", count, 2 if is_version_1_0 else limits.VALENCE_FLAVOURS)
    is_coulomb = not is_version_1_0 and file.count("coulomb", file.header("i")[0], 1, least=0)
    quarks = [_quark(file, lattice, groups, is_version_1_0) for _ in range(count)]
    pairs = [(0, count - 1)] if is_version_1_0 else list(combinations_with_replacement(range(count), 2))
    records = file.records([("values", "<f8", (len(pairs), len(CHANNELS), slices))], "configuration")
    # With a fixed source, the file counts the time of the sink from slice 0.
    values = np.roll(records["values"], -max(x0, 0), axis=-1)
    return CorrelatorFile(
        file.path,
        quarks,
        "coulomb" if is_coulomb else "string",
        None if x0 < 0 else x0,
        sources,
        records["label"].tolist(),
        {pair: values[:, position] for position, pair in enumerate(pairs)},
    )


def _quark(file: BinaryFile, lattice: Lattice, groups: Groups, is_version_1_0: bool) -> Quark | None:
    qhat, mass, *rest = file.header("i9d" if is_version_1_0 else "i8d")
    twist = rest.pop(0) if is_version_1_0 else 0
    is_possible = 0 < mass < 0.25 if is_version_1_0 else mass > -2
    if not (is_possible and all(abs(x) < _LARGEST_PARAMETER for x in (qhat, mass, *rest))):
        raise file.refuse(
            f"the header holds no quark parameters as openQ*D {'1.0' if is_version_1_0 else '1.1'} writes them"
        )
    su3csw, u1csw, cf, cf_prime, *theta = rest
    dirac = DiracParameters(qhat, su3csw, u1csw, (theta[0], theta[1], theta[2]), cf)
    kappa = mass if is_version_1_0 else 0.5 / (mass + 4)
    return None if twist else Quark.as_used(lattice, groups, kappa, dirac, cf_prime)
