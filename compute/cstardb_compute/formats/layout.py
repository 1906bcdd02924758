"""What a format of configuration files must tell the one reader in `field_files`, and what that finds.

In every format the links of a group lie in one block, time slice after time slice, with equally many bytes to a site.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, ClassVar, Literal, NamedTuple

from cstardb_compute.formats.checksums import Checksum, Sites
from cstardb_compute.formats.links import Block, Links, Section
from cstardb_compute.formats.plaquettes import Plaquettes
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Groups, Lattice


class Layout(NamedTuple):
    format: Literal["openqcd", "ildg", "scidac", "nersc"]
    blocks: tuple[Block, ...]
    """SU(3) before U(1), as in the file."""
    lfn: str | None = None
    """The logical file name of ILDG."""
    trajectory: int | None = None
    sequence_number: int | None = None
    states_size: bool = True
    states_boundaries: bool = False


class Measures(NamedTuple):
    """Of the links of one group."""

    plaquettes: Plaquettes
    distance: float = 0.0
    """The largest from the group, before any projection."""
    crc: int | None = None
    """The `crcCheckSum` of an ILDG record."""
    link_trace: float | None = None
    """If the file states one."""
    landmarks: tuple[float, ...] = ()


class Findings(NamedTuple):
    summary: FieldSummary
    layout: Layout
    measures: dict[Section, Measures]

    @property
    def distance(self) -> float:
        return max(x.distance for x in self.measures.values())


class Label(NamedTuple):
    """What a written file may say of its configuration."""

    replica: str = ""
    number: int = 0
    lfn: str = ""


@dataclass(frozen=True)
class Format(ABC):
    """For the fields of one ensemble. What does not fit is a FileFault."""

    lattice: Lattice
    groups: Groups

    axes: ClassVar[tuple[int, int, int, int]]
    """The directions in the order of the file's sites, the slowest first."""
    is_mirrored: ClassVar[bool]
    """Whether the file holds the periodic form of `links.mirrored`."""
    may_be_rounded: ClassVar[bool]
    """Whether links near SU(3) are projected onto it, or refused."""

    @abstractmethod
    def describe(self, file: BinaryIO) -> Layout:
        """From the headers alone, once the lattice, the groups and the length have been checked."""

    @abstractmethod
    def decoded(self, block: Block, slices: Iterable[Sites]) -> Iterator[Links]:
        """The time slices of the true field."""

    def checksum(self, block: Block) -> Checksum | None:
        """A new one of the kind that the format states."""
        return None

    @abstractmethod
    def check(self, block: Block, found: Measures) -> None:
        """Compares the means that the file states with those of its links."""

    @abstractmethod
    def write(self, file: BinaryIO, slices: Iterator[Links], label: Label) -> dict[Section, Measures]:
        """Takes the true time slices of each section in turn, and overwrites them."""


def other_size(found: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    return f"the lattice is {crossed(found)}, but the ensemble's is {crossed(wanted)}"


def crossed(size: tuple[int, ...]) -> str:
    return "×".join(map(str, size))
