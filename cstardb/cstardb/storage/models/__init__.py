"""The tables of the catalogue. Internal: the stable interface is the views."""

# Each name is stated once, without an __all__.
# ruff: noqa: F401

from cstardb.storage.models.analyses import (
    Analysis,
    AnalysisConfiguration,
    AnalysisEnsemble,
    AnalysisResult,
    AnalysisValue,
    Formula,
)
from cstardb.storage.models.base import Base
from cstardb.storage.models.configurations import (
    Configuration,
    ConfigurationFile,
    GaugeField,
    Location,
    LocationNote,
    Replica,
    ThermalisationCut,
    Trajectory,
    TrajectoryFlow,
)
from cstardb.storage.models.ensembles import (
    DiracOperator,
    Ensemble,
    EnsembleFlavour,
    Flavour,
    Rational,
    Simulation,
    SimulationParameter,
    WeightTerm,
)
from cstardb.storage.models.provenance import (
    Activity,
    Change,
    EnsembleActivity,
    InputFile,
    Job,
    Result,
    Retraction,
    Task,
)
from cstardb.storage.models.results import (
    Correlator,
    CorrelatorPoint,
    Factor,
    Flow,
    FlowPoint,
    ImportedCorrelator,
    Measurement,
    OfConfiguration,
    OfOperator,
    ResultRow,
    Scan,
    ScanCrossing,
    ScanMode,
    ScanPoint,
    Sign,
    Spectrum,
    WholeWeight,
)

RESULTS: tuple[type[ResultRow], ...] = (*OfOperator.__subclasses__(), *OfConfiguration.__subclasses__())
