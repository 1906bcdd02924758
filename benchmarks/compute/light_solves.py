"""One solution of D·x = η to 1e-10 at light quark masses, by `cstardb bench solve`. Times are on the wall clock."""

import math
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import psutil
from bench import Bench, show
from cases import SITES, Session, cstar, periodic

from cstardb_compute.formats import field_files
from cstardb_compute.formats.links import SU3, links_of
from cstardb_compute.schema.physics import Lattice
from support.fields import SU3_ONLY

_Figures = dict[str, float]
# For each site of a periodic lattice, with some room.
_BYTES = 8500


def multigrid(bench: Bench) -> None:
    """Targets: as fast as openQCD, half its set-up, 1.7 times the time at κ = 0.1335, and 80% on two ranks."""
    light, heavier = Session(periodic(bench)), Session(periodic(bench, 0.1335))
    for number, file in enumerate(periodic(bench).files, 1):
        contenders = {
            "κ = 0.1350": partial(light.solve, number),
            "κ = 0.1335": partial(heavier.solve, number),
            "κ = 0.1350, two ranks": partial(light.solve, number, "--split", "2,1,1,1"),
        }
        if bench.peer:
            contenders["κ = 0.1350, openQCD"] = partial(bench.peer.solve, file, 0.1350)
        found = _in_turns(bench, f"field {number}", contenders)
        _show("κ = 0.1350, CG", light.solve(number, "--solver", "cg"))
        own, *others = found.values()
        for name, other, factor in zip(list(found)[1:], others, (1, 0.5, 1), strict=False):
            show(
                f"the first against {name}",
                *(f"{factor * own[x] / other[x]:.2f}" for x in ("setup_s", "solve_s")),
            )


def multigrid_cstar(bench: Bench) -> None:
    """The same on a C* field of QCD+QED."""
    session = Session(case := cstar(bench))
    contenders = {
        "one rank": partial(session.solve, 1),
        "two ranks": partial(session.solve, 1, "--split", "2,1,1,1"),
    }
    one, two = _in_turns(bench, f"κ = {case.kappa}", contenders).values()
    _show("CG", session.solve(1, "--solver", "cg"))
    show("efficiency of two ranks", *(f"{0.5 * one[x] / two[x]:.2f}" for x in ("setup_s", "solve_s")))


def largest(bench: Bench) -> None:
    """Field 2, tiled to the longest T×32³ that fits the memory. Target: 8 kB for each site."""
    size, small, large, peak = tiled_solve(bench)
    show("", "set-up", "solve", "iterations", "residual")
    _show("16⁴", small)
    _show(f"{size[0]}×32³", large)
    show("for each site, against 16⁴", *(f"{slowdown(bench, x):.2f}" for x in ("setup_s", "solve_s")))
    show(
        "memory, with the program's",
        f"{peak / 2**30:.1f} GiB",
        f"{peak / math.prod(size) / 1e3:.1f} kB a site",
    )


def slowdown(bench: Bench, figure: str) -> float:
    """The time for each site on the largest lattice, against that on 16⁴."""
    size, small, large, _ = tiled_solve(bench)
    return large[figure] / small[figure] * SITES / math.prod(size)


@cache
def tiled_solve(bench: Bench) -> tuple[tuple[int, int, int, int], _Figures, _Figures, int]:
    case, path = periodic(bench), Path("tiledn1").resolve()
    size = (16 * int(psutil.virtual_memory().available / (_BYTES * 16 * 32**3)), 32, 32, 32)
    field = field_files.read(case.files[1], Lattice(case.size, 0), SU3_ONLY)
    slices = (np.tile(links_of(field, SU3)[time % 16], (2, 2, 2, 1, 1, 1)) for time in range(size[0]))
    field_files.write_slices(path, Lattice(size, 0), SU3_ONLY, slices)
    small, session = Session(case).solve(2), Session(replace(case, size=size, files=(path,)))
    large = session.solve(1)
    path.unlink()
    return size, small, large, session.peak_bytes


def _in_turns(bench: Bench, title: str, contenders: dict[str, Callable[[], _Figures]]) -> dict[str, _Figures]:
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(bench.rounds)]
    medians = {
        x: {key: statistics.median(r[x][key] for r in rounds) for key in rounds[0][x]} for x in contenders
    }
    show(title, "set-up", "solve", "iterations", "residual")
    for name, figures in medians.items():
        _show(name, figures)
    return medians


def _show(name: str, found: _Figures) -> None:
    times = (f"{found[x]:.2f} s" for x in ("setup_s", "solve_s"))
    show(name, *times, f"{found['iterations']:.0f}", f"{found['residual']:.1e}")


PARTS = (multigrid, multigrid_cstar, largest)
