"""Figures of whole jobs on one rank. Times are those of a configuration, from reading its file to its result."""

import math
import statistics
import subprocess
import sys
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from bench import Bench, show

from cstardb import Catalogue
from cstardb_compute.formats import field_files
from cstardb_compute.formats.links import Links, Section, links_of, sections
from cstardb_compute.schema.physics import Lattice
from support.ensembles import CSTARDB, rational
from support.fields import SU3_ONLY, rough_field

_URL = "bench.sqlite"
_GROUPS = "[su3]\nbeta = {}\n[u1]\nalpha = 0.05\ninvqel = 6\n"
_CHARGES = {"u": 4, "d": -2, "c": 4}


def share(bench: Bench) -> None:
    """Jobs with their defaults on 8⁴ with u, d, s and c, of which u is reweighted. Target: 90% in kernels."""
    name = _light_ensemble()
    _catalogue().add_target(name, "moved", kappa={"u": 0.13601})
    _catalogue().run_sign("moved")
    for kind, ensemble in (("sign", name), ("reweight", "moved"), ("mesons", name)):
        tasks = _run(bench, kind, ensemble)["tasks"]
        part = statistics.median(task["in_kernels"] / task["seconds"] for task in tasks)
        show(f"run {kind}", f"{_seconds(tasks):.1f} s", f"{part:.1%}")


def sign(bench: Bench) -> None:
    """The same fields. Target: the fast method takes half the time of the paper's, or less."""
    show("configuration", "fast", "paper", "ratio")
    for number in range(1, 4):
        fast, paper = (
            _run(bench, "sign", _light_ensemble(), method=method, configs=[number])["tasks"][0]
            for method in ("fast", "paper")
        )
        if _signs(fast) != _signs(paper):
            sys.exit(f"the methods disagree: {_signs(fast)} and {_signs(paper)}")
        times = fast["seconds"], paper["seconds"]
        show(str(number), *(f"{x:.1f} s" for x in times), f"{times[0] / times[1]:.2f}")


def flow(bench: Bench) -> None:
    """44 steps and 3 measurements on an SU(3) field of 16⁴, for each site and step. Target: 1.5 times ms3."""
    field, clover = rough_field((16, 16, 16, 16), 0, 0.2, SU3_ONLY), {}
    # Below t = 1, ms3 shortens its steps by 10^(−1/3). So the 10 that it is asked for become 22.
    every, steps = 22, 44
    field_files.write(Path("flown1"), field)
    _add_ensemble("flow", field.lattice.size, "[su3]\nbeta = 6\n", cstar=0)
    _catalogue().add_configurations("flow", ["flown1"])

    def own() -> float:
        (task,) = _run(bench, "flow", "flow", step=0.2 / every, t_max=0.399, every=every)["tasks"]
        clover["cstardb"] = field.lattice.volume * statistics.mean(
            task["output"]["flows"]["su3"][-1]["e_clover"]
        )
        return float(task["seconds"])

    def ms3() -> float:
        seconds, clover["ms3"] = bench.peer.flow("flow", step=0.02, steps=20, every=10)
        return seconds

    own()  # The first job may compile.
    found = bench.in_turns({"cstardb": own} | ({"ms3": ms3} if bench.peer else {}))
    if bench.peer and not math.isclose(*clover.values(), rel_tol=1e-6):
        sys.exit(f"the flows disagree: {clover}")
    for name, seconds in found.items():
        ratio = [f"{seconds / found['cstardb']:.2f} ×"] * (name == "ms3")
        show(name, f"{1e6 * seconds / (steps * field.lattice.volume):.2f} µs", *ratio)


def start(bench: Bench) -> None:
    """Wall-clock time of a whole `run sign` on one heavy 4⁴ field, with a warm cache. Target: 5 s."""
    field_files.write(Path("startn1"), rough_field((4, 4, 4, 4), 3, 0.1))
    _add_ensemble("start", (4, 4, 4, 4), _GROUPS.format(6), _flavours(1.0, u=0.05))
    _catalogue().add_configurations("start", ["startn1"])
    command = [*CSTARDB, "--db", _URL, "run", "sign", "start", "--again"]
    run = partial(subprocess.run, command, check=True, capture_output=True)
    run()
    on_the_wall = Bench(None, bench.rounds, uses_cpu_time=False)
    show("run sign", f"{bench.in_turns({'run': partial(on_the_wall.timed, run)})['run']:.1f} s")


def large(bench: Bench) -> None:
    """One sign at κ = 0.05 on 64×32³, a tiled field with C* boundaries. Target: 16 GiB."""
    small, lattice = rough_field((4, 4, 4, 4), 0, 0.3), Lattice((64, 32, 32, 32), 3)

    def tiled(section: Section, time: int) -> Links:
        links = links_of(small, section)[time % 4]
        return np.tile(links, (8, 8, 8, *[1] * (links.ndim - 3)))

    slices = (tiled(section, time) for section in sections(small.groups) for time in range(lattice.size[0]))
    field_files.write_slices(path := Path("largen1"), lattice, small.groups, slices)
    _add_ensemble("large", lattice.size, _GROUPS.format(6), _flavours(2.18859, u=0.05))
    _catalogue().add_configurations("large", [path])
    found = _run(bench, "sign", "large", ignore_memory=True)
    path.unlink()
    (task,) = found["tasks"]
    figures = f"{task['seconds'] / 60:.1f} min", f"{found['peak'] / 2**30:.1f} GiB"
    show(f"sign {_signs(task)[0.05]}", *figures, f"{task['in_kernels'] / task['seconds']:.0%} in kernels")


@cache
def _catalogue() -> Catalogue:
    return Catalogue.create(_URL)


@cache
def _light_ensemble() -> str:
    """Three quenched fields at β = 6, with valence quarks near their critical masses."""
    catalogue, size, groups = _catalogue(), (8, 8, 8, 8), _GROUPS.format(6)
    _add_ensemble("quenched", size, groups)
    catalogue.run_generate("quenched", count=3, thermalise=40, every=5, out="quenched")
    flavours = _flavours(1.769, rational(degree=8, limits=(0.02, 9.0)), u=0.136, d=0.1348, c=0.12)
    _add_ensemble("light", size, groups, flavours)
    catalogue.add_configurations("light", ["quenched"])
    catalogue.run_sign("light", configs=[1])  # The first job may compile.
    return "light"


def _add_ensemble(name: str, size: tuple[int, ...], groups: str, flavours: str = "", cstar: int = 3) -> None:
    Path("ensemble.toml").write_text(
        f'name = "{name}"\nsize = {list(size)}\ncstar = {cstar}\n{groups}{flavours}'
    )
    _catalogue().add_ensemble("ensemble.toml")


def _flavours(csw: float, more: str = "", **kappas: float) -> str:
    return "".join(
        f'[[flavour]]\nname = "{name}"\nqhat = {_CHARGES[name]}\nkappa = {kappa}\n'
        f"multiplicity = {1 + (name == 'd')}\ncsw_su3 = {csw}\ncsw_u1 = 1.0\n{more}\n"
        for name, kappa in kappas.items()
    )


def _run(bench: Bench, kind: str, ensemble: str, **options: Any) -> dict[str, Any]:
    job = getattr(_catalogue(), f"run_{kind}")(ensemble, on="folder", again=True, **options)
    found: dict[str, Any] = bench.probe("job", job.folder)
    _catalogue().cancel_job(job.id)
    return found


def _seconds(tasks: list[dict[str, Any]]) -> float:
    return float(statistics.median(task["seconds"] for task in tasks))


def _signs(task: dict[str, Any]) -> dict[float, int | None]:
    return {sign["kappa"]: sign["sign"] for scan in task["output"]["scans"] for sign in scan["signs"]}


PARTS = (share, sign, flow, start, large)
