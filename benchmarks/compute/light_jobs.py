"""Whole jobs on one rank, against the release. Times are those of a task on the wall clock, set-up included."""

import json
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path

from bench import Bench, show
from cases import RELEASE, SITES, Case, Session, cstar, periodic

from cstardb_compute.formats import field_files
from support.fields import SU3_ONLY, rough_field

_JOBS = {
    "sign": ("sign", "case"),
    "reweight": ("reweight", "moved", "--sources", 1, "--steps", 1),
    "mesons": ("mesons", "case"),
    "spectrum": ("spectrum", "case"),
}
_RESULTS = {
    "sign": "SELECT sign * lambda_min AS x FROM v_signs",
    "reweight": "SELECT ln_w AS x FROM v_factors ORDER BY kind",
    "mesons": "SELECT value AS x FROM v_correlators WHERE channel = 'P' ORDER BY t",
    "spectrum": "SELECT qhat_min AS x FROM v_spectra",
}


@dataclass(frozen=True)
class Outcome:
    seconds: float
    peak_bytes: int
    results: list[float]
    seconds_by_part: dict[str, float]


def light(bench: Bench) -> None:
    """Field 2 at κ = 0.1350. Targets: 2.5 times as fast for signs, 3 for factors, 4 for mesons, and 8 kB a site."""
    _compare(periodic(bench), 2)


def light_cstar(bench: Bench) -> None:
    """The same on a C* field of QCD+QED."""
    _compare(cstar(bench), 1)


def heavy(bench: Bench) -> None:
    """The same fields with heavier quarks. Target: nothing is slower."""
    for case, number in ((periodic(bench), 2), (cstar(bench), 1)):
        for kappa in (0.11, 0.128):
            _compare(replace(case, kappa=kappa), number)


def _compare(case: Case, number: int) -> None:
    _compile(replace(case, kappa=0.02), number)
    title = f"{'C*' if case.cstar else 'periodic'}, κ = {case.kappa}"
    show(title, "cstardb", RELEASE, "speed-up", "peak", "results differ")
    for job in _JOBS:
        now, before = (run(case, number, job, release) for release in (False, True))
        # Logarithms of factors by their difference, all else by its ratio.
        differences = (
            x - y if job == "reweight" else x / y - 1
            for x, y in zip(now.results, before.results, strict=True)
        )
        times = f"{now.seconds:.1f} s", f"{before.seconds:.1f} s", f"{before.seconds / now.seconds:.2f} ×"
        show(f"run {job}", *times, f"{now.peak_bytes / 2**20:.0f} MiB", f"{max(map(abs, differences)):.0e}")
        if job == "sign":
            show("  sign × λ̄", f"{now.results[0]:.5f}")
    most = max(run(case, number, job, False).peak_bytes for job in _JOBS)
    show("memory beyond the program's", f"{(most - _program_bytes()) / SITES / 1e3:.1f} kB a site")


@cache
def run(case: Case, number: int, job: str, release: bool) -> Outcome:
    """In a fresh catalogue, so that a target's sign has no earlier scan to start from."""
    session = Session(case, release)
    session("target", "add", "case", "moved", "--kappa", f"q={case.kappa - 2e-5:.5f}")
    (task,) = session("run", *_JOBS[job], "--configs", number, "--json")["job"]["tasks"]
    peak, results = session.peak_bytes, [row["x"] for row in session("sql", _RESULTS[job], "--json")]
    parts = "{}" if release else session("sql", "SELECT seconds_by_part AS x FROM task", "--json")[0]["x"]
    return Outcome(task["seconds"], peak, results, json.loads(parts))


@cache
def _compile(case: Case, number: int) -> None:
    """Fills the kernel caches of both versions."""
    for job, release in product(_JOBS, (False, True)):
        run(case, number, job, release)
    Session(case).solve(number)


@cache
def _program_bytes() -> int:
    """The peak of a job whose fields are tiny, once its kernels are compiled."""
    field_files.write(path := Path("tinyn1").resolve(), field := rough_field((4, 4, 4, 4), 0, 0.1, SU3_ONLY))
    session = Session(Case(field.lattice.size, 0, (path,), 0.02))
    for _ in range(2):
        session.solve(1)
    return session.peak_bytes


PARTS = (light, light_cstar, heavy)
