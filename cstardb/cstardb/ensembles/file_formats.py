"""Keeps what was found in an ILDG, SciDAC or NERSC file, or written into an export."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cstardb.storage.models import ConfigurationFile
from cstardb.text.notation import some
from cstardb_compute.schema.physics import Lattice

if TYPE_CHECKING:
    from cstardb_compute.formats.layout import Findings, Measures
    from cstardb_compute.formats.links import Section


def file_row(
    configuration_id: int, activity_id: int, path: Path, found: Findings, source_sha256: str | None = None
) -> ConfigurationFile:
    layout, block = found.layout, found.layout.blocks[0]
    return ConfigurationFile(
        configuration_id=configuration_id,
        activity_id=activity_id,
        path=str(path),
        sha256=found.summary.sha256,
        source_sha256=source_sha256,
        format=layout.format,
        bits=block.precision,
        stored_rows=block.rows,
        has_checksum=bool(block.checksum),
        su3_distance=None if source_sha256 else _distance(found),
        lfn=layout.lfn,
        ildg_records=ildg_records(found.measures) or None,
    )


def ildg_records(measures: dict[Section, Measures]) -> dict[str, dict[str, float]]:
    from cstardb_compute.formats.ildg import FIELDS

    return {
        FIELDS[section]: {"crc": x.crc, "plaquette": x.plaquettes.even}
        for section, x in measures.items()
        if x.crc is not None
    }


class Notes:
    """What files leave open. Thousands of them get one line for each cause."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._files, self._largest = lattice, defaultdict[str, list[Path]](list), 0.0

    def add(self, path: Path, found: Findings) -> None:
        for note in self._of(found):
            self._files[note].append(path)
        self._largest = max(self._largest, _distance(found))

    def lines(self) -> Iterator[str]:
        for note, paths in self._files.items():
            yield f"{some(paths, 1)}: {note.format(distance=self._largest)}"

    def _of(self, found: Findings) -> Iterator[str]:
        from cstardb_compute.formats.links import UNITARITY_TOLERANCE

        if (layout := found.layout).format == "openqcd":
            return
        if not all(block.checksum for block in layout.blocks):
            yield "no checksum is stated, so damage before today would show only if it spoiled a link"
        if not layout.states_size:
            yield "no lattice size is stated. The length fits the ensemble's size, which was taken"
        if self._lattice.cstar and not layout.states_boundaries:
            yield "C* boundaries cannot be stated. The links were taken for the true ones of the physical lattice"
        if _distance(found) > UNITARITY_TOLERANCE:
            yield "the links are rounded, and up to {distance:.1e} from SU(3). Jobs project them onto it"


def _distance(found: Findings) -> float:
    return max((x.distance for x in found.measures.values()), default=0.0)
