"""What the API returns. These are plain values, and their field names are the keys of `--json`."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyerrors import Obs


@dataclass(frozen=True)
class EnsembleSummary:
    name: str
    parent: str | None
    """The ensemble that a target reweights; None for an ensemble."""
    size: tuple[int, int, int, int]
    cstar: int
    gauge_group: str
    kappas: dict[str, float]
    """By flavour."""
    configurations: int


@dataclass(frozen=True)
class FlavourInfo:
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


@dataclass(frozen=True)
class ReplicaInfo:
    name: str
    configurations: int
    numbers: str
    """In the notation of `--configs`."""
    first_thermalised: int


@dataclass(frozen=True)
class EnsembleInfo:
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


@dataclass(frozen=True)
class ConfigurationInfo:
    replica: str
    number: int
    trajectory: int | None
    thermalised: bool
    plaquette_su3: float | None
    plaquette_u1: float | None
    path: str | None
    sha256: str | None


@dataclass(frozen=True)
class Registration:
    """What became of each file. `refused` and `warnings` hold messages; the first three hold paths."""

    added: list[str] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    new_replicas: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class TaskInfo:
    label: str
    state: str
    """pending, done or failed."""
    message: str | None
    host: str | None
    rank: int | None
    seconds: float | None


@dataclass(frozen=True)
class JobInfo:
    id: int
    kind: str
    ensemble: str
    state: str
    """queued, running, succeeded, failed or cancelled."""
    message: str | None
    user: str
    host: str
    created_at: datetime
    finished_at: datetime | None
    ranks: int
    seed: int | None
    parameters: dict[str, Any]
    code_version: str
    folder: str
    tasks: tuple[TaskInfo, ...]


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float
    tau_int: float
    """In units of the smallest spacing between measurements; ½ without autocorrelation."""
    tau_int_error: float
    n: int
    obs: Obs = field(repr=False, compare=False)
    effective_n: float | None = None
    """(ΣW)²/ΣW²."""
    stochastic_share: float | None = None
    """The part of the variance of W that comes from the random sources. None if a factor has no error."""
    error_ratio: float | None = None
    """For a target: its error over the parent's on the same configurations."""
    parent_weighting: str | None = None
    """How the parent was weighted for that ratio: unweighted if its own weights are incomplete."""
    jackknife_error: float | None = None
    fit: dict[str, Any] | None = None
    """For a mass: window, dressing, chi2, chi2_expected and p_value."""


@dataclass(frozen=True)
class Analysis:
    """Indexing by the name of an observable gives its `pyerrors.Obs`."""

    id: int
    ensemble: str
    weighting: str
    """weighted, assume-positive or unweighted."""
    estimates: dict[str, Estimate]
    warnings: tuple[str, ...]
    unavailable: dict[str, str]
    """When no observable was named: those that the data do not give, and why."""

    def __getitem__(self, observable: str) -> Obs:
        return self.estimates[observable].obs


@dataclass(frozen=True)
class StoredAnalysis:
    id: int
    ensemble: str
    weighting: str
    stale: bool
    """Whether a row that it used has been retracted."""
    user: str
    created_at: datetime
    results: dict[str, tuple[float, float]]
    """The value and the error of each observable."""


@dataclass(frozen=True)
class ProposedKappa:
    value: float
    error: float
    obs: Obs = field(repr=False, compare=False)


@dataclass(frozen=True)
class Tuning:
    goals: dict[str, float]
    kappas: dict[str, ProposedKappa]
    command: str
    """Adds a target at these κ's."""
    warnings: tuple[str, ...]
    analyses: dict[str, int] = field(default_factory=dict)
    """The stored analysis of each ensemble or target that entered."""


@dataclass(frozen=True)
class WeightEntry:
    flavour: str
    kind: str
    """sign, or the kind of a factor."""
    value: float | None
    """The sign, or ln W."""
    error: float | None
    sources: int | None
    job: int | None
    entered: bool
    why_not: str | None


@dataclass(frozen=True)
class WeightInfo:
    """W = sign·exp(ln_w). Each is None while a part of it is missing."""

    replica: str
    number: int
    sign: int | None
    ln_w: float | None
    ln_w_error: float | None
    entries: tuple[WeightEntry, ...]


@dataclass(frozen=True)
class Retraction:
    results: int
    """The rows that were retracted just now."""
    dependent_results: int
    """Those among them that only build on the chosen ones."""
    stale_analyses: tuple[int, ...]


@dataclass(frozen=True)
class ProvenanceNode:
    kind: str
    label: str
    details: dict[str, Any] = field(default_factory=dict)
    children: list[ProvenanceNode] = field(default_factory=list)


@dataclass(frozen=True)
class DiracBenchmark:
    """Times are in microseconds for each site of the doubled lattice and each right-hand side."""

    cpu: str
    double_us: float
    single_us: float
    double_lanes: int
    single_lanes: int
    double_vector_fma: int | None
    single_vector_fma: int | None
