"""Writes the files of an openQ*D run from the description of their formats, with made-up measurements.

It shares no code with the readers. Each record depends only on the run's name and on its own number.
"""

import re
import struct
import zlib
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from support import independent
from support.fields import rough_field

SIZE = T, *_ = (12, 2, 2, 2)
SLICE = 8
INVQEL = 6
NTH, DTR_CNFG, DTR_MS = 20, 10, 5
EPS, DNMS, POINTS = 0.02, 10, 9
TIMES = EPS * DNMS * np.arange(POINTS)
T0 = 1.1
QHATS = (4, -2, 4)
MASSES = {(0, 0): 0.4, (0, 1): 0.42, (0, 2): 0.9, (1, 1): 0.43, (1, 2): 0.92, (2, 2): 1.3}
PARTS, SOURCES = (1, 1, 2, 1), (3, 2, 4, 3)
"""Of the factors: RWRAT of u, RWRAT and RWRTM of d, RWRAT of c."""


def trajectory_of(number):
    return NTH + (number - 1) * DTR_CNFG


@cache
def gauge_field(seed):
    made = rough_field(SIZE, 3, 0.2, seed=seed)
    plaquettes = [independent.mean_plaquette(links, 3) for links in independent.group_links(made)]
    return independent.export_bytes(made), plaquettes


def copy_of_case(reference, case, folder="tree", name=None):
    """A run of openQCD that can be edited. `name` is the old and the new name of the run."""
    source = reference / "openqcd-cases" / case
    for path in (x for x in source.rglob("*") if x.is_file()):
        target, data = Path(folder) / path.relative_to(source), path.read_bytes()
        if name:
            target = target.with_name(target.name.replace(*name, 1))
        if name and path.suffix == ".in":
            data = re.sub(rb"(?m)^name .*", b"name " + name[1].encode(), data)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(data)


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def sections(**titles):
    return "".join(
        f"[{title}]\n" + "".join(f"{key:<10} {value}\n" for key, value in keys.items()) + "\n"
        for title, keys in titles.items()
    )


@dataclass(eq=False)
class Run:
    name: str = "Q1r001"
    last: int = 6
    """The last configuration that was saved."""
    on_disk: tuple = ()
    version: str = "1.1"
    boundary: str = "periodic"
    alpha: float = 0.05
    kappas: tuple = (0.125, 0.124, 0.11)
    x0: int = 3
    folder: Path = field(default_factory=lambda: Path("tree"))

    @property
    def numbers(self):
        return range(1, self.last + 1)

    @property
    def online_trajectories(self):
        return range(NTH, trajectory_of(self.last) + 1, DTR_MS)

    def write(self):
        """All files, with the SU(3) flow measured by the simulation and the U(1) flow by ms5."""
        self.simulation().ms1(self.numbers).ms2(self.numbers).ms6(self.numbers)
        return self.flow("ms3", self.online_trajectories, online=True).flow("ms5", self.numbers)

    def path(self, ending):
        folder = {"in": ".", "log": "log"}.get(ending.rpartition(".")[2], "dat")
        (self.folder / folder).mkdir(parents=True, exist_ok=True)
        return self.folder / folder / f"{self.name}.{ending}"

    def simulation(self):
        self.path("in").write_text(self._input())
        self.path("log").write_text(self._header() + self._log())
        kind = ("open", "SF", "open-SF", "periodic").index(self.boundary)
        self.path("par").write_bytes(struct.pack("<8i", T, 4, 2, 2, 3, 3, kind, 3) + bytes(200))
        history = range(1, trajectory_of(self.last) + 1)
        self.path("dat").write_bytes(
            b"".join(struct.pack("<2i3d", n, n % 7 > 0, *self.step(n)) for n in history)
        )
        for number in self.on_disk:
            (self.folder / "cnfg").mkdir(exist_ok=True)
            (self.folder / "cnfg" / f"{self.name}n{number}").write_bytes(gauge_field(number)[0])
        return self

    def step(self, trajectory):
        """ΔH and the plaquettes, as the file has them."""
        delta_h, su3, u1 = self._random("step", trajectory).normal([0, 0.6, 0.98], [0.3, 0.002, 0.001])
        for number in self.on_disk:
            if trajectory_of(number) == trajectory:
                su3, u1 = gauge_field(number)[1]
        return delta_h, 3 * su3, u1

    def lnr(self, number):
        """For each factor, [part][source]."""
        random = self._random("ms1", number)
        return [random.normal(0.02, 0.05, shape) for shape in zip(PARTS, SOURCES, strict=True)]

    def ln_w(self, number):
        return [float(np.log(np.exp(-lnr).mean(axis=1).prod())) for lnr in self.lnr(number)]

    def ms1(self, numbers):
        factors = [
            {"rwfact": "RWRAT", "ifl": 0, "irp": 0, "np": 6},
            {"rwfact": "RWRAT", "ifl": 1, "irp": 2, "np": 6},
            {"rwfact": "RWRTM", "ifl": 1, "irp": "1 2", "np": "4 2"},
            {"rwfact": "RWRAT", "ifl": 2, "irp": 0, "np": 6},
        ]
        own = {f"Reweighting factor {n}": keys | {"nsrc": SOURCES[n]} for n, keys in enumerate(factors)}
        own |= {
            "Configurations": {"first": 1, "nrw": 4},
            "Field parameters": {"gauge": "SU(3)xU(1)", "nfl": 3},
        }
        self.path("ms1.in").write_text(sections(**self._shared(), **own))
        records = (
            (n, np.concatenate([np.stack([100 + lnr, lnr], axis=1).ravel() for lnr in self.lnr(n)]))
            for n in numbers
        )
        return self._binary("ms1.dat", struct.pack("<9i", 4, *PARTS, *SOURCES), records)

    def ms2(self, numbers):
        text = "\nSpectral range of the hermitian Dirac operator\n---\n\n" + self._header() + self._flavours()
        for number in numbers:
            for flavour in range(3):
                text += f"nc= {number:6}   ifl= {flavour:3}   ra= 9.9e-01 {0.3 + flavour / 10 + number / 1000:e}\n"
                text += f"nc= {number:6}   ifl= {flavour:3}   rb= 5.0e+00 {6 + number / 1000:e}\n"
        self.path("ms2.log").write_text(text)
        return self

    def flow_sums(self, program, trajectory):
        """[array][flow time][slice]. On average t²E = 0.3·(t/T0)² in the bulk, and it is larger at a boundary."""
        random, (_, su3, u1) = self._random(program, trajectory), self.step(trajectory)
        sums = random.normal(0, 0.2, (3 if program == "ms3" else 8, POINTS, T))
        profile = np.ones(T)
        if self.boundary != "periodic":
            profile[[0, 1, -2, -1]] = 3
        density = (0.3 if program == "ms3" else 0.001) / T0**2 * (1 + 0.01 * random.normal())
        sums[:2] = SLICE * density * profile
        at_start = 12 * (3 - su3) if program == "ms3" else 6 * INVQEL**2 * (1 - u1)
        sums[0, 0] = SLICE * at_start * (T - (self.boundary == "open")) / T
        sums[0] *= 2 if program == "ms5" and self.version == "1.0" else 1
        return sums

    def flow(self, program, labels, online=False):
        records = ((n, self.flow_sums(program, n if online else trajectory_of(n))) for n in labels)
        return self._binary(f"{program}.dat", struct.pack("<3id", DNMS, POINTS - 1, T, EPS), records)

    def correlator(self, number, pair):
        """[channel][time from the source]."""
        t, mass = np.arange(T), MASSES[pair]
        shape = np.cosh(mass * (T / 2 - t))
        if self.boundary != "periodic":
            sink = (t + self.x0) % T
            far = T - (self.boundary == "open")
            shape = np.sinh(mass * np.where(sink >= self.x0, far - sink, sink))
            shape /= np.sinh(mass * np.where(sink >= self.x0, far - self.x0, self.x0))
        noise = 1 + 1e-3 * self._random(f"ms6 {pair}", number).normal(size=(5, T))
        return np.array([[1], [0.2], [0.03], [0.02], [0.01]]) * shape * noise

    def ms6(self, numbers):
        if self.version == "1.0":
            header, pairs = struct.pack("<4i", T, self.x0, 4, 2), [(0, 2)]
            quarks = [struct.pack("<i9d", 4, self.kappas[n], 0, 1.9, 1, 1, 1, 0, 0, 0) for n in pairs[0]]
        else:
            header, pairs = (
                struct.pack("<5i", T, self.x0, 4, 3, 1),
                list(combinations_with_replacement(range(3), 2)),
            )
            quarks = [
                struct.pack("<i8d", qhat, 0.5 / kappa - 4, 1.9, 1, 1, 1, 0, 0, 0)
                for qhat, kappa in zip(QHATS, self.kappas, strict=True)
            ]
        records = (
            (n, np.roll([self.correlator(n, x) for x in pairs], max(self.x0, 0), axis=-1)) for n in numbers
        )
        return self._binary("ms6.dat", header + b"".join(quarks), records)

    def _binary(self, ending, header, records):
        self.path(ending).write_bytes(
            header + b"".join(struct.pack("<i", n) + x.tobytes() for n, x in records)
        )
        return self

    def _random(self, what, number):
        return np.random.default_rng([zlib.crc32(f"{self.name} {what}".encode()), number])

    def _shared(self):
        titles = {"Run name": {"name": f"{self.name}   # base name"}}
        titles["Boundary conditions"] = {"type": self.boundary, "cstar": 3}
        for n, (kappa, qhat) in enumerate(zip(self.kappas, QHATS, strict=True)):
            titles[f"Flavour {n}"] = {"kappa": kappa, "qhat": qhat, "su3csw": 1.9, "u1csw": 1.0, "cF": 1.0}
            titles[f"Flavour {n}"]["theta"] = "0.5 0 0  # never read under C*"
        for n, (power, mu) in enumerate((("-1 4", 0.0), ("-1 2", 0.01), ("-1 2", 0.0))):
            titles[f"Rational {n}"] = {"power": power, "degree": 6, "range": "0.05 9.0", "mu": mu}
        return titles

    def _input(self):
        actions = [{"action": "ACG_SU3"}, {"action": "ACG_U1"}]
        for flavour, poles in ((0, "0 0 5"), (1, "1 0 3"), (1, "1 4 5"), (2, "0 0 5")):
            actions.append({"action": "ACF_RAT" + "_SDET" * (poles[2] == "0"), "ifl": flavour, "irat": poles})
        own = {
            "SU(3) action": {"beta": 3.3, "c0": 1.0, "cG": 1.0},
            "U(1) action": {"type": "compact", "alpha": self.alpha, "invqel": INVQEL, "c0": 1.0, "cG": 1.0},
            "Quark action": {"nfl": 3},
            "HMC parameters": {"actions": "0 1 2 3 4 5", "npf": 4, "tau": 1.0},
            "MD trajectories": {
                "nth": NTH,
                "ntr": 4000,
                "dtr_log": 1,
                "dtr_ms": DTR_MS,
                "dtr_cnfg": DTR_CNFG,
            },
            "Wilson flow": {"integrator": "RK3", "eps": EPS, "nstep": DNMS * (POINTS - 1), "dnms": DNMS},
        }
        return sections(**self._shared(), **own, **{f"Action {n}": keys for n, keys in enumerate(actions)})

    def _header(self):
        return (
            f"Program version openQ*D-{self.version}\n\n{T}x4x2x2 lattice, {T}x2x2x2 local lattice\n"
            "1x2x1x1 process grid, 1x1x1x1 process block size\n\nGauge group: SU(3)xU(1)\n"
            "C-periodic boundary conditions in 3 spatial directions\n"
            f"{self.boundary[0].upper()}{self.boundary[1:]} boundary conditions in time\n"
            f"Physical lattice {T - (self.boundary == 'open')}x2x2x2\n\n"
        )

    def _flavours(self):
        return "".join(
            f"Flavour {n}:\nkappa = {kappa}\nqhat = {qhat}\nsu3csw = 1.9\nu1csw = 1.0\n\n"
            for n, (kappa, qhat) in enumerate(zip(self.kappas, QHATS, strict=True))
        )

    def _log(self):
        text = "SU(3) action parameters:\nbeta = 3.3\nc0 = 1.0, c1 = 0.0\n\n"
        text += f"U(1) action parameters:\nCompact action\nalpha = {self.alpha}\nqel = 1 / 6.0\n\n{self._flavours()}"
        text += "Rational 0:\npower = -1/4\ndegree = 6\nrange = [0.05,9.0]\nmu = 0.0\ndelta = 2.91e-05\n\n"
        saved = {trajectory_of(number): number for number in self.numbers}
        for trajectory in range(1, max(saved) + 1):
            delta_h, su3, u1 = self.step(trajectory)
            text += f"Trajectory no {trajectory}\ndH = {delta_h:+.1e}, iac = {int(trajectory % 7 > 0)}\n"
            text += f"Average SU(3) plaquette = {su3:.6f}\nAverage U(1) plaquette = {u1:.6f}\n\n"
            if trajectory in saved:
                text += f"Configuration no {saved[trajectory]} exported\n\n"
        return text
