"""Light quarks on fields of 16⁴ doubled sites, in catalogues that are driven through the command line."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bench import Bench

from cstardb_compute.formats import field_files
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.schema.physics import DiracParameters, Lattice, Quarks, bare_mass
from cstardb_compute.sign.inverse_spectrum import InverseSpectrum
from support.ensembles import CSTARDB, rational
from support.fields import BOTH
from support.light import quenched_fields

RELEASE = "8dc98af"
SITES = 16**4
DEGREE, RANGE = 12, (0.002, 7.5)
_LIGHT = 0.004
# A child's peak memory includes that of its parent, so a small process stands between.
_WITH_PEAK = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)"""


@dataclass(frozen=True)
class Case:
    size: tuple[int, int, int, int]
    cstar: int
    files: tuple[Path, ...]
    kappa: float
    csw: float = 1.769

    @property
    def description(self) -> str:
        groups = "[su3]\nbeta = 5.8\n[u1]\nalpha = 0.05\ninvqel = 6" if self.cstar else "[su3]\nbeta = 6.0"
        charge, power = ("qhat = -2\ncsw_u1 = 1.0", "-1/4") if self.cstar else ("qhat = 0", "-1/2")
        quark = (
            f'[[flavour]]\nname = "q"\nkappa = {self.kappa}\nmultiplicity = 1\ncsw_su3 = {self.csw}\n{charge}'
        )
        quark = f"{quark}\n{rational(power, DEGREE, RANGE)}" if self.kappa else ""
        return f'name = "case"\nsize = {list(self.size)}\ncstar = {self.cstar}\n{groups}\n{quark}\n'


class Session:
    """A fresh catalogue with the ensemble `case`, for this version or the release."""

    def __init__(self, case: Case, release: bool = False) -> None:
        self._folder = Path(tempfile.mkdtemp(dir="."))
        self._environment = os.environ | ({"PYTHONPATH": _release()} if release else {})
        self.peak_bytes = 0
        """Of the largest process of the last command."""
        (self._folder / "case.toml").write_text(case.description)
        self("init")
        self("ensemble", "add", "case.toml")
        if case.files:
            self("config", "add", "case", *case.files)

    def __call__(self, *words: object) -> Any:
        command = [*CSTARDB, *map(str, words), "--db", "case.sqlite"]
        wrapped = [sys.executable, "-c", _WITH_PEAK, *command]
        run = subprocess.run(wrapped, cwd=self._folder, env=self._environment, capture_output=True, text=True)
        if run.returncode:
            raise SystemExit(run.stderr)
        self.peak_bytes = 1024 * int(run.stderr.split()[-1])
        return json.loads(run.stdout) if "--json" in words else None

    def solve(self, number: int, *options: object) -> dict[str, float]:
        return self("bench", "solve", "case", "--config", number, "--flavour", "q", "--json", *options)


def periodic(bench: Bench, kappa: float = 0.1350) -> Case:
    return Case((16, 16, 16, 16), 0, tuple(quenched_fields(bench.fields)), kappa)


@cache
def cstar(bench: Bench) -> Case:
    """A quenched QCD+QED field at β = 5.8. The mass comes down until λ̄ is a few thousandths."""
    lattice, folder, dirac = (
        Lattice((16, 8, 16, 16), 3),
        bench.fields / "cstar",
        DiracParameters(-2, 2.0, 1.0),
    )
    if not folder.exists():
        generate = "--count", 1, "--thermalise", 80, "--every", 20, "--out", folder
        Session(Case(lattice.size, 3, (), 0))("run", "generate", "case", *generate)
    (file,), kappa = folder.glob("*n1"), 0.132
    solvers = Solvers(
        field_files.read(file, lattice, BOTH), Quarks(dirac, (0.134,)), "multigrid", Noise(()), 1000
    )
    for _ in range(12):
        lowest = InverseSpectrum(solvers).modulus(bare_mass(kappa), Noise((kappa,))).estimate
        if lowest < 1.3 * _LIGHT:
            return Case(lattice.size, 3, (file,), kappa, dirac.csw_su3)
        kappa = round(0.5 / (4 + bare_mass(kappa) - (lowest - _LIGHT) / 0.8), 5)
    raise SystemExit(f"{file} has no light quarks; delete it for another field")


@cache
def _release() -> str:
    """The search path of its packages."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(root := Path("release").resolve(), filter="data")
    return os.pathsep.join(str(root / package) for package in ("cstardb", "compute", "cli", "migrations"))
