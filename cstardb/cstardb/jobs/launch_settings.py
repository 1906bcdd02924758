"""How to run, as opposed to what."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast, get_args

from cstardb.errors import CstardbError
from cstardb.jobs.schedulers.base import Split
from cstardb.jobs.schedulers.site import Site
from cstardb.storage.database import Database
from cstardb.text.value_checks import COUNT, WHOLE
from cstardb_compute.schema.multigrid import SolverChoice
from cstardb_compute.schema.program import Program

WORK_VARIABLE = "CSTARDB_WORK"

_SEED = WHOLE.where("a whole number from 0 to 2^63 - 1", lambda n: 0 <= n < 2**63)
_SPLIT = COUNT.list_of("").where("four whole numbers from 1 up", lambda numbers: len(numbers) == 4)


@dataclass
class Launch:
    ranks: int | None = None
    seed: int = 0
    work_dir: str | os.PathLike[str] | None = None
    progress: Callable[[int, int], None] | None = None
    split: str | Sequence[int] | None = None
    on: str = "local"
    site: str | os.PathLike[str] | None = None
    dry_run: bool = False
    ignore_memory: bool = False
    notify: Callable[[str], None] | None = None
    solver: SolverChoice = "auto"
    program: Program | None = None

    told: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.seed = _SEED.check("the seed", self.seed)
        if self.solver not in get_args(SolverChoice):
            raise CstardbError(f"the solver must be auto, cg or multigrid, not {self.solver!r}")
        self.divisions = read_split(self.split)
        self.team_size = math.prod(self.divisions)
        team = f"the split {','.join(map(str, self.divisions))} takes {self.team_size} ranks for each lattice"
        if self.program:
            if self.team_size > 1:
                raise CstardbError(
                    "a program splits its lattice itself; give `ranks` in the recipe, not --split"
                )
            self.team_size = self.program.resources.ranks or 1
            team = f"one run of {self.program.name} takes {self.team_size} ranks"
        ranks = self.team_size if self.ranks is None else COUNT.check("the number of ranks", self.ranks)
        self.teams, spare = divmod(ranks, self.team_size)
        if spare:
            raise CstardbError(
                f"{team}, so the number of ranks must be a multiple of {self.team_size}, not {ranks}"
            )

    def tell(self, *remarks: str) -> None:
        """Each only once."""
        for remark in remarks:
            if remark not in self.told:
                self.told.add(remark)
                (self.notify or warnings.warn)(remark)

    def work_root(self, database: Database, site: Site) -> Path:
        default = (database.file.parent if database.file else Path()) / "cstardb-jobs"
        of_site = site.work_dir if self.on == "slurm" else None
        return Path(self.work_dir or of_site or os.environ.get(WORK_VARIABLE) or default).resolve()


def read_split(given: str | Sequence[int] | None) -> Split:
    numbers: object = (1, 1, 1, 1) if given is None else given
    if isinstance(given, str):
        numbers = [int(n) if n.strip().isdecimal() and len(n) < 10 else n for n in given.split(",")]
    if (split := _SPLIT.convert(numbers)) is None:
        raise CstardbError(f"cannot read the split {given!r}: write it as T,L1,L2,L3, such as 2,1,1,1")
    return cast(Split, split)
