"""Made-up data of a realistic shape for `catalogue.py`: ensembles of 64×32³, their result files and one field."""

import hashlib
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import msgspec
import numpy as np
from sqlalchemy.orm import Session

from cstardb import Catalogue
from cstardb.ensembles.definition import find_ensemble, find_replica
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb.storage.bulk_rows import insert_numbered, insert_results, insert_rows
from cstardb_compute.formats import field_files
from cstardb_compute.formats.checksums import NerscChecksum
from cstardb_compute.formats.links import SU3, Block, Links, Section, links_of, sections
from cstardb_compute.formats.site_order import encoded
from cstardb_compute.gauge.field import random_field
from cstardb_compute.noise import Noise
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import JobFolder, Result, request_digest
from cstardb_compute.schema.physics import Groups, Lattice, bare_mass

LATTICE = Lattice((64, 32, 32, 32), cstar=3)
FACTORS_EACH = 10
FLOW_TIMES = [round(0.2 * n, 12) for n in range(11)]

_TIMES = np.arange(LATTICE.size[0])
_QUARKS = {"u": (4, 0.135, 1), "d": (-2, 0.134, 2), "c": (4, 0.129, 1)}
_MASSES = {"ud": 0.27, "dd": 0.285, "uc": 0.76, "dc": 0.78}
_BOTH = Groups(su3=True, u1=True)
_RNG = np.random.default_rng(1)


def add_ensemble(catalogue: Catalogue, name: str) -> None:
    text = f'name = "{name}"\nsize = {list(LATTICE.size)}\ncstar = 3\n'
    text += "su3 = { beta = 3.24 }\nu1 = { alpha = 0.05, invqel = 6 }"
    for flavour, (qhat, kappa, multiplicity) in _QUARKS.items():
        text += (
            f'\n[[flavour]]\nname = "{flavour}"\nqhat = {qhat}\nkappa = {kappa}\nmultiplicity = {multiplicity}\n'
            'csw_su3 = 2.18859\ncsw_u1 = 1.0\nrational = { power = "-1/4", degree = 2, range = [0.05, 9.0] }'
        )
    Path("ensemble.toml").write_text(text)
    catalogue.add_ensemble("ensemble.toml")


class Stretch:
    """Further configurations of one replica. Its methods add their results."""

    def __init__(self, session: Session, name: str, numbers: range) -> None:
        self.session, self.ensemble, self.numbers = session, find_ensemble(session, name), numbers
        self.activity = record_activity(session, "benchmark", {"ensemble": name}).id
        self.replica = find_replica(session, self.ensemble.simulation_id, "r1", self.activity).id
        labels = [f"{name}/r1n{number}" for number in numbers]
        fields = [
            (hashlib.sha256(label.encode()).hexdigest(), 3, "periodic", 0.5 + x, 0.99 + x)
            for label, x in zip(labels, self._noise(1e-3), strict=True)
        ]
        columns = "sha256 cstar time_boundary plaquette_su3 plaquette_u1"
        self.fields = insert_numbered(session, models.GaugeField, columns, fields)
        rows = [(self.replica, n, f, self.activity) for n, f in zip(numbers, self.fields, strict=True)]
        self.ids = insert_numbered(
            session, models.Configuration, "replica_id number field_id activity_id", rows
        )
        places = [(key, f"/data/{label}", self.activity) for key, label in zip(self.ids, labels, strict=True)]
        insert_rows(session, models.Location, "configuration_id path activity_id", places)

    def weigh(self, scanned: bool = False) -> None:
        """Two signs, ten factors and one measurement on each."""
        light, _, heavy = self.ensemble.flavours
        scans = self._scans(light) if scanned else [None] * len(self.ids)
        signs = [
            (field, f.operator_id, f.kappa, -1 if f is light and x > 2 else 1, scan)
            for field, scan, x in zip(self.fields, scans, self._noise(1), strict=True)
            for f in (light, heavy)
        ]
        self._results(models.Sign, "field_id operator_id kappa sign scan_id", signs)
        while len(terms := [t for f in self.ensemble.flavours for t in f.terms]) < FACTORS_EACH:
            light.terms.append(models.WeightTerm(name=f"RWTM{len(terms)}", inherited=True))
        self.session.flush()
        pairs = zip(product(self.ids, terms), self._noise(0.05, FACTORS_EACH), strict=True)
        factors = [(key, term.id, term.name, x, 0.01) for (key, term), x in pairs]
        self._results(models.Factor, "configuration_id term_id kind ln_w ln_w_error", factors)
        measured = [(key, "x", x) for key, x in zip(self.ids, self._noise(1), strict=True)]
        self._results(models.Measurement, "configuration_id name value", measured)

    def measure(self) -> None:
        """Spectra, a trajectory, the flow of both groups and the correlators of four mesons on each."""
        flavours = {f.name: f for f in self.ensemble.flavours}
        spectra = [(x, f.operator_id, f.kappa, 0.1, 7.0) for x, f in product(self.fields, flavours.values())]
        self._results(models.Spectrum, "field_id operator_id kappa qhat_min qhat_max", spectra)
        history = [(self.replica, number, 0.1, True, self.activity) for number in self.numbers]
        insert_rows(
            self.session, models.Trajectory, "replica_id number delta_h accepted activity_id", history
        )
        for group in ("su3", "u1"):
            flows = [(key, group, 0.02, 10, FLOW_TIMES[-1]) for key in self.ids]
            ids = self._results(models.Flow, "configuration_id gauge_group step every t_max", flows)
            points = [
                (key, t, e, e, 100 * x)
                for key, x in zip(ids, self._noise(0.02), strict=True)
                for t in FLOW_TIMES
                for e in [(1 + x) * (0.3 if group == "su3" else 1e-4) / (t + 0.1)]
            ]
            insert_rows(self.session, models.FlowPoint, "flow_id t e_clover e_plaquette charge", points)
        for (first, second), mass in _MASSES.items():
            rows = [(key, flavours[first].id, flavours[second].id, "P", "coulomb", 4) for key in self.ids]
            columns = "configuration_id first_flavour_id second_flavour_id channel dressing sources"
            ids = self._results(models.Correlator, columns, rows)
            values = [(key, t, x) for key in ids for t, x in enumerate(_correlator(mass))]
            insert_rows(self.session, models.CorrelatorPoint, "correlator_id t value", values)

    def _scans(self, flavour: models.Flavour) -> Sequence[int | None]:
        rows = [(field, flavour.operator_id, "fast", 0.0) for field in self.fields]
        ids = self._results(models.Scan, "field_id operator_id method safe_mass", rows)
        points = [(key, -0.1 * n, 0.1, 0.05, 0.0) for key in ids for n in range(1, 5)]
        insert_rows(self.session, models.ScanPoint, "scan_id mass bound lambda_min residual", points)
        modes = [(key, -0.1, branch, 0.05, 0.3) for key in ids for branch in range(4)]
        insert_rows(self.session, models.ScanMode, "scan_id mass branch eigenvalue chirality", modes)
        insert_rows(
            self.session, models.ScanCrossing, "scan_id position mass", [(x, 0, -0.2) for x in ids[::40]]
        )
        return ids

    def _results(self, model: type[models.Base], names: str, rows: Sequence[Sequence[Any]]) -> list[int]:
        return insert_results(self.session, model, names, rows, self.activity)

    def _noise(self, width: float, each: int = 1) -> list[float]:
        return list(_RNG.normal(0, width, each * len(self.numbers)).tolist())


def _pions(count: int) -> np.ndarray:
    shape = np.cosh(_MASSES["ud"] * (_TIMES - len(_TIMES) / 2)) * 1e-5
    return shape * (1 + 0.05 * _RNG.normal(size=(count, 1)) + 0.01 * _RNG.normal(size=(count, len(_TIMES))))


def write_correlator_layouts(stem: str, count: int) -> None:
    """One correlator as a long table, a wide table, a folder of files and an HDF5 array."""
    pions = _pions(count)
    rows = dict(enumerate(pions.tolist(), 1))
    long = (f"{number},{t},{x}\n" for number, row in rows.items() for t, x in enumerate(row))
    Path(f"{stem}.csv").write_text("config,t,value\n" + "".join(long))
    wide = [["config", *_TIMES], *([number, *row] for number, row in rows.items())]
    Path(f"{stem}.wide.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in wide))
    (folder := Path(f"{stem}.folder")).mkdir()
    for number, row in rows.items():
        (folder / f"pion.{number}.dat").write_text("".join(f"{t} {x}\n" for t, x in enumerate(row)))
    with h5py.File(f"{stem}.h5", "w") as file:
        file["pion"], file["configs"] = pions, list(rows)


def write_sources(path: Path, count: int, sources: int) -> None:
    with path.open("w") as file:
        file.write("config,source,t,value\n")
        for number in range(1, count + 1):
            for source, row in enumerate(_pions(sources).tolist()):
                file.writelines(f"{number},{source},{t},{x}\n" for t, x in enumerate(row))


def write_table(path: Path, count: int) -> None:
    """With a weight and three observables."""
    table = np.column_stack([np.arange(1, count + 1), 1 + 0.1 * _RNG.normal(size=(count, 4))])
    np.savetxt(path, table, ["%d", *["%.15g"] * 4], ",", header="config,weight,x,y,z", comments="")


def write_field(path: Path, groups: Groups = _BOTH) -> None:
    """A 4⁴ field, tiled."""
    small = random_field(Lattice((4, 4, 4, 4), 0), groups, Noise(("benchmark",)))

    def tiled(section: Section, time: int) -> Links:
        links = links_of(small, section)[time % 4]
        return np.tile(links, (*(n // 4 for n in LATTICE.size[1:]), *[1] * (links.ndim - 3)))

    slices = (tiled(section, time) for section in sections(groups) for time in range(LATTICE.size[0]))
    field_files.write_slices(path, LATTICE, groups, slices)


def write_rounded(source: Path, path: Path) -> None:
    """The same SU(3) field as NERSC, with two rows in single precision."""
    block, checksum = Block(SU3, 0, 32), NerscChecksum(">")

    def header() -> bytes:
        sizes = "".join(f"DIMENSION_{(mu - 1) % 4 + 1} = {n}\n" for mu, n in enumerate(LATTICE.size))
        stated = f"CHECKSUM = {checksum.value[0]:08x}"
        return f"BEGIN_HEADER\nDATATYPE = 4D_SU3_GAUGE\n{sizes}{stated}\nEND_HEADER\n".encode()

    with field_files.opened(source, LATTICE, Groups(True, False)) as stream, path.open("wb") as file:
        file.write(header())
        for links in stream.slices(stream.layout.blocks[0]):
            checksum.add(sites := encoded(block, links).reshape(-1, 3, 24)[:, :2].copy())
            file.write(sites.data)
        file.seek(0)
        file.write(header())


def write_results(path: Path) -> None:
    """For every task of a job, what its ranks could have found."""
    folder = JobFolder(path)
    job = folder.read_job()
    for task in job.tasks:
        origin = job.uuid, task.number, task.field and task.field.sha256, current_environment(), 0, 1.0
        output = msgspec.to_builtins(_ANSWERS[job.kind](task.request))
        folder.write_result(Result(*origin, output, request_sha256=request_digest(task.request)))  # type: ignore[arg-type]


def _correlator(mass: float) -> list[float]:
    exact = np.exp(-mass * _TIMES) + np.exp(-mass * (len(_TIMES) - _TIMES))
    return list((exact * (1 + 0.03 * _RNG.normal() + 0.01 * _RNG.normal(size=len(exact)))).tolist())


def _numbers(count: int) -> list[float]:
    return list(_RNG.random(count).tolist())


def _signs(request: Any) -> Any:
    def scan(dirac: Any, kappas: list[float]) -> Any:
        masses = sorted({*map(bare_mass, kappas), *np.linspace(bare_mass(max(kappas)), 0, 8).tolist()})
        modes = [{"value": x, "chirality": 0.3, "branch": n} for n, x in enumerate((-0.09, 0.08))]
        points = [{"mass": m, "bound": 0.1, "lambda_min": 0.08, "modes": modes} for m in masses]
        signs = [{"kappa": kappa, "lambda_min": 0.08, "sign": 1, "crossings": 0} for kappa in kappas]
        found = {"method": "fast", "safe_mass": 0.0, "points": points, "crossings": []}
        return {"dirac": dirac, "scan": found, "signs": signs}

    return {"scans": [scan(**quarks) for quarks in request["quarks"]]}


def _factors(request: Any) -> Any:
    factors = [
        {"0": _numbers(1 if f["kind"] == "eo" else len(range(*f["sources"])))} for f in request["factors"]
    ]
    return {"factors": factors, "signs": request["signs"] and _signs(request["signs"])}


def _flows(request: Any) -> Any:
    slices = {name: _numbers(len(_TIMES)) for name in ("e_plaquette", "e_clover", "charge")}
    return {"flows": {group: [slices] * (request["measurements"] + 1) for group in request["groups"]}}


_ANSWERS: dict[str, Callable[[Any], Any]] = {
    "sign": _signs,
    "reweight": _factors,
    "spectrum": lambda request: {"ranges": [(0.1, 7.0) for q in request["quarks"] for _ in q["kappas"]]},
    "flow": _flows,
    "mesons": lambda request: {
        "pairs": [dict.fromkeys(("P", "A0"), _correlator(0.3))] * len(request["pairs"])
    },
}
