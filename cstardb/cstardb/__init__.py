"""cstardb: a catalogue of lattice QCD+QED ensembles, their weights and their analyses.

The names in `__all__` are the public API. Everything in a submodule is internal and may change.
"""

from typing import TYPE_CHECKING

from cstardb.api.catalogue import Catalogue
from cstardb.api.functions import bench_dirac, serve
from cstardb.demonstration.run import demo
from cstardb.errors import CstardbError, FilesRefusedError, JobFailedError
from cstardb.records.administration import Archive, Member, Merge, Upgrade
from cstardb.records.edits import Edit, LogEntry, Note, WorkStatus
from cstardb.records.ensembles import (
    ConfigurationInfo,
    CopyInfo,
    CorrelatorInfo,
    EnsembleInfo,
    EnsembleSummary,
    FlavourInfo,
    Registration,
    ReplicaInfo,
)
from cstardb.records.exchange import Export, ImportSummary, Relocation, Verification
from cstardb.records.jobs import CostEstimate, DiracBenchmark, JobInfo, SolveBenchmark, TaskInfo
from cstardb.records.results import (
    Analysis,
    Estimate,
    Formula,
    ProposedKappa,
    ProvenanceNode,
    Retraction,
    StoredAnalysis,
    Tuning,
    WeightEntry,
    WeightInfo,
)
from cstardb.text.notation import with_error

if TYPE_CHECKING:
    from cstardb.analysis.statistics.as_obs import estimate

__all__ = [
    "Analysis",
    "Archive",
    "Catalogue",
    "ConfigurationInfo",
    "CopyInfo",
    "CorrelatorInfo",
    "CostEstimate",
    "CstardbError",
    "DiracBenchmark",
    "Edit",
    "EnsembleInfo",
    "EnsembleSummary",
    "Estimate",
    "Export",
    "FilesRefusedError",
    "FlavourInfo",
    "Formula",
    "ImportSummary",
    "JobFailedError",
    "JobInfo",
    "LogEntry",
    "Member",
    "Merge",
    "Note",
    "ProposedKappa",
    "ProvenanceNode",
    "Registration",
    "Relocation",
    "ReplicaInfo",
    "Retraction",
    "SolveBenchmark",
    "StoredAnalysis",
    "TaskInfo",
    "Tuning",
    "Upgrade",
    "Verification",
    "WeightEntry",
    "WeightInfo",
    "WorkStatus",
    "bench_dirac",
    "demo",
    "estimate",
    "serve",
    "with_error",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """`estimate` loads pyerrors, which no quick command should wait for."""
        if name != "estimate":
            raise AttributeError(f"module 'cstardb' has no attribute {name!r}")
        from cstardb.analysis.statistics.as_obs import estimate

        return estimate
