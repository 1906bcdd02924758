"""A configuration file in any format that cstardb reads. The contents tell which it is."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cstardb_compute.errors import FileFault, FormatError, NoGaugeField
from cstardb_compute.formats import export, export_parts, ildg, nersc, openings
from cstardb_compute.formats.boundaries import Corner
from cstardb_compute.formats.exchange_parts import PartReader
from cstardb_compute.formats.exchange_stream import ExchangeStream, Measures
from cstardb_compute.formats.export_stream import SU3, U1, ExportStream, Section, sections
from cstardb_compute.formats.site_order import Layout
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Groups, Lattice

_DESCRIBERS = {openings.LIME: ildg.describe, openings.NERSC: nersc.describe}


class Findings(NamedTuple):
    summary: FieldSummary
    layout: Layout | None
    """None for the format of openQCD."""
    measures: dict[Section, Measures]


@contextmanager
def opened(path: Path, lattice: Lattice, groups: Groups) -> Iterator[ExportStream | ExchangeStream]:
    """A stream before the first section, once the lattice, the groups and the length have been checked."""
    try:
        with path.open("rb") as file:
            start = os.pread(file.fileno(), 16, 0)
            if describe := next((x for magic, x in _DESCRIBERS.items() if start.startswith(magic)), None):
                if "SF" in lattice.time_boundary:
                    raise FileFault("fields with SF boundaries are read only in the format of openQCD")
                yield ExchangeStream(path, file, describe(file, lattice, groups), lattice)
            elif start.startswith(openings.MILC):
                raise FileFault("this is MILC's own format, which is not read; MILC can save it as ILDG")
            elif start.startswith(openings.COMPRESSED):
                raise FileFault("the file is compressed; unpack it first")
            else:
                (stream := ExportStream(path, file, lattice)).check_geometry(groups)
                yield stream
    except FileFault as fault:
        raise FormatError(f"{path}: {fault}") from fault
    except OSError as error:
        raise FormatError(f"{path}: cannot be read: {error.strerror}") from None


def layout_of(path: Path, lattice: Lattice, groups: Groups) -> Layout | None:
    """From the headers alone."""
    with opened(path, lattice, groups) as stream:
        return stream.layout if isinstance(stream, ExchangeStream) else None


def is_exchange_file(path: Path, lattice: Lattice, groups: Groups) -> bool:
    """True also if it is damaged or of another lattice, but not for random numbers or propagators."""
    try:
        with path.open("rb") as file:
            if not file.read(16).startswith(tuple(_DESCRIBERS)):
                return False
        return layout_of(path, lattice, groups) is not None
    except OSError:
        return False
    except FormatError as error:
        return not isinstance(error.__cause__, NoGaugeField)


def inspect(path: Path, lattice: Lattice, groups: Groups) -> Findings:
    """Checks every link and all that the file states in one pass, holding only a few time slices."""
    with opened(path, lattice, groups) as stream:
        if isinstance(stream, ExchangeStream):
            measures = {section: stream.measure(section) for section in sections(groups)}
            return Findings(summary_of(path, stream.sha256, measures), stream.layout, measures)
    return Findings(export.inspect(path, lattice, groups), None, {})


def summary_of(path: Path, sha256: str, measures: dict[Section, Measures]) -> FieldSummary:
    su3, u1 = (measures[x].plaquettes.true if x in measures else None for x in (SU3, U1))
    return FieldSummary(sha256, path.stat().st_size, su3, u1, next(iter(measures.values())).landmarks)


def landmarks_of(path: Path, lattice: Lattice, groups: Groups) -> tuple[float, ...]:
    """Those of the summary, from the first time slices alone."""
    corner = Corner(lattice, first := sections(groups)[0])
    with opened(path, lattice, groups) as stream:
        list(islice(corner.watch(stream.true_slices(first)), 2))
    return corner.landmarks


def read(path: Path, part: Part, groups: Groups, sha256: str) -> GaugeField:
    """This rank's part of the true field. If any rank finds a fault, all raise the same FormatError."""
    with ExitStack() as stack:
        stream, fault = None, None
        try:
            stream = stack.enter_context(opened(path, part.lattice, groups))
        except FormatError as error:
            fault = str(error)
        own = stream if isinstance(stream, ExchangeStream) else None
        faults, layouts = zip(*part.team.from_all((fault, own and own.layout)), strict=True)
        if fault := next(filter(None, faults), None):
            raise FormatError(fault)
        if len(set(layouts)) > 1:
            raise FormatError(f"{path}: the file has changed, or differs between nodes")
        if own:
            return PartReader(path, own.file, part).read(own.layout, sha256)
    return export_parts.read(path, part, groups, sha256)
