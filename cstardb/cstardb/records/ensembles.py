"""Ensembles and their configurations."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from cstardb.records.edits import Note


@dataclass(frozen=True)
class EnsembleSummary:
    """An ensemble or a target, as a list shows it."""

    name: str
    parent: str | None
    """The ensemble that a target reweights; None for an ensemble."""
    size: tuple[int, int, int, int]
    cstar: int
    gauge_group: str
    kappas: dict[str, float]
    """By flavour."""
    configurations: int
    beta: float | None = None
    alpha: float | None = None
    tags: tuple[str, ...] = ()
    description: str | None = None
    owner: str | None = None


@dataclass(frozen=True)
class FlavourInfo:
    """The parameters of a flavour, and the counts of its signs and factors."""

    name: str
    multiplicity: int
    kappa: float
    qhat: int
    csw_su3: float
    csw_u1: float
    theta: tuple[float, float, float]
    rational: dict[str, Any] | None
    positive_signs: int
    negative_signs: int
    undetermined_signs: int
    complete_factors: int | None
    """Configurations that have all factors of this flavour; None if it needs none."""
    cF: float | None = None
    """None for periodic time, or if it is not known."""


@dataclass(frozen=True)
class ReplicaInfo:
    """A Markov chain of an ensemble."""

    name: str
    configurations: int
    numbers: str
    """In the notation of `--configs`."""
    first_thermalised: int


@dataclass(frozen=True)
class CorrelatorInfo:
    """An imported correlator."""

    name: str
    symmetry: str
    flavours: tuple[str, ...]
    """Two, or none."""
    labels: dict[str, str]
    slices: int
    configurations: int
    sources: int
    """On all configurations together."""
    first_time: int = 0
    """That of the first slice, counted from the source."""


@dataclass(frozen=True)
class EnsembleInfo:
    """An ensemble or a target in full."""

    name: str
    parent: str | None
    size: tuple[int, int, int, int]
    cstar: int
    time_boundary: str
    su3: dict[str, float] | None
    u1: dict[str, float] | None
    flavours: tuple[FlavourInfo, ...]
    replicas: tuple[ReplicaInfo, ...]
    warnings: tuple[str, ...]
    correlators: tuple[CorrelatorInfo, ...] = ()
    """The imported ones."""
    description: str | None = None
    owner: str | None = None
    reference: str | None = None
    tags: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    """Also those on its configurations."""


@dataclass(frozen=True)
class CopyInfo:
    """One file of a configuration."""

    path: str
    site: str | None
    confirmed_at: datetime | None
    """When its checksum was last found to be right. None if it has never been read, or has a fault."""
    fault: str | None = None
    """`damaged` or `missing`, if it was last found so. No job or export then takes it."""


@dataclass(frozen=True)
class ConfigurationInfo:
    """A configuration with its copies."""

    replica: str
    number: int
    trajectory: int | None
    thermalised: bool
    plaquette_su3: float | None
    plaquette_u1: float | None
    path: str | None
    sha256: str | None
    copies: tuple[CopyInfo, ...] = ()


@dataclass(frozen=True)
class Registration:
    """What became of each file. `refused` and `warnings` hold messages; the first three hold paths."""

    added: list[str] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    new_replicas: list[str] = field(default_factory=list)
    id: int | None = None
    """In the log, for `undo`. None if nothing was stored."""
