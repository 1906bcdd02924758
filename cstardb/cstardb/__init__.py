"""cstardb: a catalogue of lattice QCD+QED ensembles, their weights and their analyses.

The names in `__all__` are the public API. Everything in a submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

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
    from cstardb.api.catalogue import Catalogue
    from cstardb.demonstration.run import demo
    from cstardb.jobs.bench import bench_dirac
    from cstardb.web.server import serve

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

# These load SQLAlchemy or pyerrors, which `cstardb --help` should not wait for.
_LAZY = {
    "Catalogue": "api.catalogue",
    "bench_dirac": "jobs.bench",
    "demo": "demonstration.run",
    "estimate": "analysis.statistics.as_obs",
    "serve": "web.server",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'cstardb' has no attribute {name!r}")
        return getattr(import_module(f"cstardb.{_LAZY[name]}"), name)
