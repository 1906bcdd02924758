"""The options of launching, and of each kind of job.

The docstring of a kind is the help of its command and of its method.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any, ClassVar, Literal

from cstardb.errors import CstardbError
from cstardb.options.common import (
    Dressing,
    FilePath,
    FilePaths,
    JobNumber,
    Name,
    Names,
    Notify,
    Progress,
    Selecting,
)
from cstardb.options.declaration import Must, Options, Usage, one_of
from cstardb.text.value_checks import COUNT, FROM_ZERO, INTEGER, POSITIVE, TEXT, WHOLE

Backend = Literal["local", "slurm", "folder"]
Solver = Literal["auto", "cg", "multigrid"]
SourceTime = int | Literal["random"]

MAX_STEPS = 1000
"""Of a mass shift."""

NEW_CHAIN: dict[str, Any] = {
    "seed": 0,
    "start": "unit",
    "thermalise": 100,
    "every": 10,
    "length": 1.0,
    "integrator": "omf4",
    "steps": None,
}
"""The settings of a new replica. One that exists keeps its own."""

_SEED = Must(WHOLE.where("a whole number from 0 to 2^63 - 1", lambda n: 0 <= n < 2**63), "the seed")
_BACKEND = Must(one_of(Backend), "the place to run")
_SOURCES = Must(COUNT, "the number of sources")
# The fastest mode decays at the rate 16, and RK3 is unstable once rate·step exceeds 2.5.
_FLOW_STEP = Must(
    POSITIVE.where("a number above 0 and at most 0.15", lambda x: x <= 0.15), "the step of the flow"
)
_SOURCE_TIME = INTEGER.where("a time slice or random", lambda time: time >= 0)
_ON = "Run on this machine, submit to Slurm, or write a job folder to carry away."
_SOLVER = "auto turns from CG to multigrid where that is faster."

SolverChoice = Annotated[Solver, _SOLVER]
Split = Annotated[
    str | Sequence[int] | None,
    Usage("T,L1,L2,L3"),
    "Divide each lattice over this many ranks in each direction.",
]
MaxIterations = Annotated[
    int, Must(COUNT, "the iteration limit"), "A solver that needs more iterations fails."
]


class Attempt(Options):
    """What a retry may change."""

    heading = "Where and how to run"

    example: ClassVar[str]
    """What follows the command's name in the example of its help."""

    ranks: Annotated[
        int | None,
        Must(COUNT, "the number of ranks"),
        "The number of MPI ranks. Default: one, or as many as --split needs.",
    ] = None
    split: Split = None
    site: Annotated[
        FilePath | None,
        Usage("FILE|NAME"),
        "The cluster's profile. Default for Slurm: CSTARDB_SITE, then the one named default.",
    ] = None
    work_dir: Annotated[
        FilePath | None,
        Usage("DIR"),
        "Where job folders go. Default: the profile's, CSTARDB_WORK, then cstardb-jobs beside a SQLite file or here.",
    ] = None
    dry_run: Annotated[bool, "Print the script and an estimate of the core hours, and launch nothing."] = (
        False
    )
    ignore_memory: Annotated[bool, "Launch even if the job is not expected to fit."] = False
    progress: Progress | None = None
    notify: Notify | None = None


class Launch(Attempt):
    heading = Attempt.heading

    on: Annotated[Backend, _BACKEND, _ON] = "local"


class Measurement(Launch, Selecting, kw_only=False):
    name: Name
    _: KW_ONLY
    again: Annotated[bool, "Recompute finished work. The new rows become the current ones."] = False
    seed: Annotated[int, _SEED, Usage("S"), "The seed of all random numbers."] = 0


class Solving(Measurement):
    heading = "The solver"

    solver: SolverChoice = "auto"
    max_iterations: MaxIterations = 1_000_000


class Sign(Solving):
    """Find the sign of the Pfaffian of each flavour."""

    example = "demo --ranks 2"

    method: Annotated[
        Literal["fast", "paper"],
        "The scan with a certificate, or that of the RC* paper (Bushnaq et al., LATTICE2021).",
    ] = "fast"


class Reweight(Solving):
    """Compute the factors and signs that the weights lack."""

    example = "heavy+RW --configs 1 --sources 5 --ranks 2"

    sources: Annotated[
        int, _SOURCES, "Random sources for each estimate. Stored sources count towards them."
    ] = 8
    steps: Annotated[
        int | None,
        Must(
            COUNT.where(f"a whole number from 1 to {MAX_STEPS}", lambda n: n <= MAX_STEPS),
            "the number of steps",
        ),
        "Divide each mass shift into this many steps. Default: chosen from its size.",
    ] = None


class Spectrum(Solving):
    """Find the ends of the spectrum of |Q̂|.

    They show whether the range of a rational approximation is wide enough.
    """

    example = "heavy --configs 1-2"


class Flow(Measurement):
    """Measure the SU(3) and U(1) gradient flows.

    This gives the action densities and the topological charge along them.
    """

    example = "demo --step 0.02 --t-max 1.2 --every 5 --configs 1"

    step: Annotated[float, _FLOW_STEP, Usage("EPS"), "The step of the RK3 integrator."] = 0.02
    t_max: Annotated[
        float | None,
        Must(POSITIVE, "the largest flow time"),
        Usage("T"),
        "Flow this far, in lattice units. Default: to 2, and on until safely past t0 and w0², as far as the box "
        "allows.",
    ] = None
    every: Annotated[
        int,
        Must(COUNT, "the number of steps between measurements"),
        "Steps from one measurement to the next.",
    ] = 10


def _read_times(text: str) -> list[int | str]:
    return [int(time) if time.isdecimal() else time for time in map(str.strip, text.split(","))]


class Mesons(Solving):
    """Measure the P and A0 correlators of all flavour pairs.

    They are taken at the masses of the ensemble or target. A correlator with too few sources at the source
    times is measured afresh, unless the new ones are added to it.
    """

    example = "heavy --sources 2 --dressing string --x0 0 --configs 1"

    sources: Annotated[int, _SOURCES, "Stochastic wall sources at each source time."] = 4
    dressing: Annotated[Dressing, "How charged quarks are made gauge invariant."] = "coulomb"
    x0: Annotated[
        SourceTime | Sequence[SourceTime] | None,
        Usage("TIME|random", _read_times),
        "The time slice of the sources, or several, as in 0,16,32. Default: 0, or T/4 with open boundaries, which "
        "allow only one.",
    ] = None
    add: Annotated[bool, "Keep all stored sources, and compute only those that are missing."] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.add and self.again:
            raise CstardbError("--add keeps the stored sources and --again replaces them, so give only one")
        if self.x0 is not None:
            given = self.x0 if isinstance(self.x0, list | tuple | range) and self.x0 else [self.x0]
            checked = (x if x == "random" else _SOURCE_TIME.check("the source time", x) for x in given)
            times = list(dict.fromkeys(checked))
            self.x0 = times if len(times) > 1 else times[0]


class Program(Measurement, kw_only=False):
    """Run your own program once for each configuration.

    What it writes is stored. If the recipe or its executable has changed since the stored results, they must be
    computed again.
    """

    example = "demo polyakov.toml --ranks 2"

    recipe: Annotated[FilePath, Usage("RECIPE.toml"), "Gives the command, and how to read its output."]


class Missing(Launch, kw_only=False):
    """Launch all that `status` shows as missing.

    That is the weights, and each measurement that was begun, with the settings of most existing results. Failed
    tasks are left to a retry. If a job fails, the others still run. This is safe to repeat, for instance from cron.
    """

    example = "heavy --dry-run"

    name: Name
    _: KW_ONLY
    recipes: Annotated[FilePaths, Usage("--recipe FILE..."), "Also run this recipe where it is missing."] = ()
    solver: SolverChoice = "auto"
    seed: Annotated[
        int | None,
        _SEED,
        Usage("S"),
        "The seed of all random numbers. Default: that of the existing results.",
    ] = None


class Retry(Attempt, kw_only=False):
    """Launch the tasks that an ended job has left undone.

    Options that you leave out keep the values of the last attempt.
    """

    example = "2"

    job_id: JobNumber
    _: KW_ONLY
    on: Annotated[Backend | None, _BACKEND, _ON] = None
    solver: Annotated[Solver | None, _SOLVER] = None
    recipe: Annotated[
        FilePath | None,
        Usage("FILE"),
        "The recipe of a job of `run program`, which is read again. Default: the file that you named for it.",
    ] = None


class Generate(Launch, kw_only=False):
    """Generate configurations by RHMC.

    A replica that exists is extended with the settings that it began with. The defaults are those of a new one.
    """

    example = "quenched --replica extra --count 2 --thermalise 10 --every 2"

    name: Annotated[Name, "The name of an ensemble."]
    _: KW_ONLY
    count: Annotated[
        int, Must(COUNT, "count"), "The number of configurations that each replica has in the end."
    ] = 10
    thermalise: Annotated[
        int | None,
        Must(FROM_ZERO, "thermalise"),
        Usage("TRAJECTORIES"),
        f"The length of the thermalisation. Default: {NEW_CHAIN['thermalise']}.",
    ] = None
    every: Annotated[
        int | None,
        Must(COUNT, "every"),
        Usage("TRAJECTORIES"),
        f"The distance between configurations. Default: {NEW_CHAIN['every']}.",
    ] = None
    replicas: Annotated[
        int | Names | None,
        Usage("N"),
        "Generate this many replicas, named r1, r2, … Default: those generated so far, or one.",
    ] = None
    replica: Annotated[Names | None, Usage("NAME..."), "Generate the replica of this name."] = None
    start: Annotated[
        str | None,
        Must(TEXT, "start"),
        Usage("unit|random|CONFIG"),
        f"The first field. CONFIG names a configuration, such as r1n20. Default: {NEW_CHAIN['start']}.",
    ] = None
    start_ensemble: Annotated[str | None, Usage("NAME"), "Take the CONFIG of --start from this ensemble."] = (
        None
    )
    length: Annotated[
        float | None,
        Must(POSITIVE.where("a positive number up to 100", lambda x: x <= 100), "length"),
        Usage("TAU"),
        f"The length of a trajectory. Default: {NEW_CHAIN['length']:g}.",
    ] = None
    integrator: Annotated[
        Literal["omf2", "omf4"] | None,
        f"The integrator, of second or fourth order. Default: {NEW_CHAIN['integrator']}.",
    ] = None
    steps: Annotated[
        int | None,
        Must(COUNT, "steps"),
        "Integration steps in a trajectory. Default: tuned during thermalisation.",
    ] = None
    seed: Annotated[
        int | None, _SEED, Usage("S"), f"The seed of all random numbers. Default: {NEW_CHAIN['seed']}."
    ] = None
    out: Annotated[
        FilePath | None, Usage("DIR"), "Where the configurations go. Default: a folder in cstardb-configs."
    ] = None
    max_iterations: MaxIterations = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.replica and self.replicas is not None:
            raise CstardbError("give either --replicas N or --replica NAME, not both")


KINDS: dict[str, type[Launch]] = {
    options.__name__.lower(): options
    for options in (Generate, Sign, Reweight, Spectrum, Flow, Mesons, Program)
}
"""By the name that each has as a command, in the catalogue, in job files, and as a module of `cstardb.kinds`."""
