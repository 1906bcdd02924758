"""The commands that a release is given when it is recorded, and the files that they read.

The tests replay the recorded copies of these commands, so this file may change freely for the next release.
"""

import math
import shlex
from pathlib import Path
from unittest import mock

from cstardb_compute.formats import field_files
from support import openqxd, qcdml
from support.fields import SU3_ONLY, opened, rough_field

FINISHED_WORK = [
    "run generate Q*D-4 --count 6 --thermalise 5 --every 1 --steps 6 --seed 7 --out cnfg",
    "run sign Q*D-4 --ranks 2",
    "run sign Q*D-light",
    "run reweight Q*D-4 --sources 2",
    "run reweight Q*D-4+RW --sources 2 --steps 2",
    "run flow Q*D-4 --step 0.05 --t-max 0.2 --every 2",
    "run mesons Q*D-4+RW --sources 1 --configs 2-3",
]

MORE_FINISHED_WORK = [
    "run mesons Q*D-4+RW --sources 1 --configs 2-3 --x0 2 --add",
    "run sign open",
    "run program Q*D-4 own/values.toml",
    "run program Q*D-4+RW own/correlator.toml",
]

_ANSWERS = shlex.join(qcdml.options(qcdml.ANSWERS))

FILLING = [
    "init",
    "import run runs/Q1 --ensemble Q*D-12 --flavours u,d,c",
    "target add Q*D-12 Q*D-12+RW --kappa d=0.1241",
    "import table Q*D-12+RW weights.csv",
    "import table Q*D-12 mistaken.csv",
    "retract import 4 --reason 'the wrong file'",
    "ensemble add Q-4.toml",
    "ensemble add Q-light.toml",
    "ensemble add Q-next.toml",
    "target add Q*D-4 Q*D-4+RW --kappa d=0.1205 --degree u=8",
    "config add Q*D-light rough",
    *FINISHED_WORK,
    "ensemble cut Q*D-4 --first 2",
    "config add Q*D-next cnfg/r1n1 cnfg/r1n2",
    "config relocate Q*D-4 /scratch/cnfg --at cluster --unchecked",
    "config forget Q*D-4 /scratch/cnfg --at cluster --configs 1-2",
    # A job that is cancelled and retried, one that is retracted, and one that fails.
    "run spectrum Q*D-4+RW --configs 1-2 --on folder",
    "job cancel 8",
    "job retry 8 --on local",
    "run sign Q*D-light --configs 1 --method paper --again",
    "retract job 9 --reason 'only a cross-check'",
    "! run spectrum Q*D-light --configs 1 --max-iterations 1",
    # An analysis that goes stale, and factors that build on earlier ones.
    "analyse Q*D-4 --observable plaquette_su3",
    "retract factor Q*D-4 --configs 3 --flavour u --reason 'a node’s memory was faulty'",
    "run reweight Q*D-4 --sources 3 --configs 2-3",
    # Open boundaries, other formats and other programs.
    "ensemble add open.toml",
    "config add open open",
    *MORE_FINISHED_WORK,
    "export configs Q*D-4 --format ildg --out ildg --configs 5-6",
    "export configs open --format nersc --out nersc --configs 1",
    f"export qcdml Q*D-4 --out qcdml --ensemble-only {_ANSWERS}",
    "ensemble add Q-copy.toml",
    "config add copy ildg",
    "import table copy logarithms.csv",
    "import correlators Q*D-12 pion.csv --as pion --label smearing=none",
    "import correlators Q*D-12+RW pion.csv --as meson --flavours u,d --source wall",
    "define ratio 'plaquette_su3 / plaquette_u1'",
    "verify open",
    # Each kind of edit.
    "ensemble describe Q*D-12 --description 'a run of openQ*D' --owner physicist --reference 'a paper'",
    "tag add Q*D-12 imported old",
    "tag remove Q*D-12 old",
    "note add Q*D-4 'restarted here' --configs 4",
    "ensemble amend copy Q-amended.toml --reason 'a typo in kappa'",
    "replica rename copy r1 first",
    "flavour rename copy d s",
    "ensemble rename copy Q*D-copy",
    "target add Q*D-4 spare --kappa u=0.1199",
    "ensemble remove spare --reason 'only a test'",
    "config remove Q*D-12 --configs 6 --reason 'the node was faulty'",
    "retract correlator Q*D-12 --as pion --configs 1 --reason 'it looks wrong'",
    "undo {last} --reason 'it was right after all'",
    "import table Q*D-4 mistaken.csv",
    "undo {last} --reason 'the wrong ensemble'",
]
"""A command that starts with ! must fail. {last} is the newest entry of the log."""

ANALYSES = [
    "analyse Q*D-4 --observable plaquette_su3 --observable plaquette_u1 --jackknife 1",
    "analyse Q*D-4+RW --observable plaquette_su3",
    "analyse Q*D-12 --observable t0 --observable m_pi --window 2-5 --assume-positive",
    "analyse Q*D-12+RW --observable pbp",
    "analyse Q*D-12 --observable 'm = mass(pion)' --window 2-5 --assume-positive",
    "analyse Q*D-4+RW --observable own --observable 'shift = ratio - on(\"Q*D-4\", ratio)'",
]

UNFINISHED_WORK = [
    "run generate Q*D-4 --count 8",
    "run sign Q*D-next",
    "run reweight Q*D-next --sources 2",
    "run spectrum Q*D-next",
    "run flow Q*D-next --step 0.04 --t-max 0.16 --every 2",
    "run mesons Q*D-next --sources 1",
    "run program Q*D-next own/values.toml",
]

RESULTS_OF_UNFINISHED_WORK = [
    "SELECT number, plaquette_su3, plaquette_u1 FROM v_configurations WHERE ensemble = 'Q*D-4' ORDER BY 1",
    *(
        f"SELECT number, {columns} WHERE ensemble = 'Q*D-next' ORDER BY {order}"
        for columns, order in {
            "flavour, sign, crossings FROM v_signs": "1, 2",
            "flavour, kind, ln_w FROM v_factors": "1, 2, 3",
            "flavour, qhat_min, qhat_max FROM v_spectra": "1, 2",
            "t, e_su3_clover, e_u1_clover, charge FROM v_flow": "1, 2",
            "flavours, channel, t, value FROM v_correlators": "1, 2, 3, 4",
            "name, value FROM v_measurements": "1, 2",
        }.items()
    ),
]

PLACES = {"Q*D-4": "cnfg", "Q*D-next": "cnfg", "Q*D-light": "rough", "open": "open", "Q*D-copy": "ildg"}
"""The folder with the fields of each ensemble."""

JSON_TOUR = {
    "sqlite": [
        "db upgrade",
        *(f"config relocate {name} {folder}" for name, folder in PLACES.items()),
        "verify Q*D-4",
        "ensemble add Q-4.toml",
        "ensemble list",
        "ensemble show Q*D-4",
        "target add Q*D-4 Q*D-4+RW2 --kappa u=0.1201",
        "target list",
        "target show Q*D-4+RW",
        "config add Q*D-light rough",
        "config list Q*D-4",
        "config forget Q*D-4 /scratch/cnfg --at cluster",
        "import run runs/Q2 --ensemble Q*D-12b --flavours u,d,c",
        "import table Q*D-12 mistaken.csv --dry-run",
        "import correlators Q*D-12b pion.csv --as pion",
        "define twice '2 * ratio'",
        "formulas",
        "weights Q*D-4+RW",
        "analyse Q*D-12 --observable m_pi --window 2-5 --assume-positive",
        "analyse Q*D-4+RW --observable plaquette_su3",
        "analyses",
        "provenance --analysis 4",
        "provenance Q*D-4",
        "provenance Q*D-12",
        "tune Q*D-12 Q*D-12b --goal phi1=3 --window 2-5 --unweighted",
        "report Q*D-12+RW --out report",
        "sql 'SELECT ensemble, sign FROM v_weights'",
        "export table Q*D-4 --out table.csv",
        "export results Q*D-4 --out results.json.gz --observable plaquette_su3",
        "export weights Q*D-4 --out weights",
        "export configs open --format ildg --out converted",
        "export qcdml Q*D-4 --out documents --ensemble-only",
        "archive export --out all.cstardb",
        "archive merge all.cstardb",
        "run generate Q*D-4 --replica r2 --count 1 --on folder",
        "run sign Q*D-4+RW2 --on folder",
        "run reweight Q*D-4+RW2 --on folder",
        "run spectrum Q*D-4+RW2 --on folder",
        "run flow Q*D-light --t-max 1 --on folder",
        "run mesons Q*D-light --on folder",
        "run program Q*D-light own/values.toml --on folder",
        "run missing Q*D-4 --on folder",
        "status",
        "job list",
        "job show 8",
        "job ingest half-finished/sign",
        "job logs 17",
        "job sync",
        "job cancel 17",
        "job retry 17",
        "retract sign Q*D-light --configs 1 --reason wrong",
        "retract factor Q*D-4 --configs 2 --reason wrong",
        "retract weight Q*D-12+RW --configs 1 --reason wrong",
        "retract measurement Q*D-12+RW --configs 1 --reason wrong",
        "retract correlator Q*D-12 --as pion --configs 2 --reason wrong",
        "retract import 1 --reason wrong",
        "retract job 6 --reason wrong",
        "ensemble describe Q*D-12b --owner physicist",
        "tag add Q*D-12b new",
        "tag remove Q*D-12b new",
        "note add Q*D-12b 'a note' --configs 1",
        "ensemble show Q*D-12b",
        "ensemble rename Q*D-copy copy",
        "flavour rename copy s d",
        "replica rename copy first r1",
        "ensemble amend copy Q-copy.toml --reason wrong",
        "config remove copy --configs 5 --reason wrong",
        "ensemble remove copy --reason wrong",
        "undo 5 --reason wrong",
        "log",
        "bench dirac --size 4,2,2,2",
        "bench solve Q*D-4 --config 1 --flavour u --solver cg",
    ],
    "postgresql": ["db roles --reader {login}", "db members"],
}
"""Each command that has --json, in an order that works on the recorded catalogue."""

_ENSEMBLE = """name = "{name}"
size = [4, 2, 2, 2]
cstar = 3
su3 = {{ beta = 5.45 }}
u1 = {{ alpha = 0.05, invqel = 6 }}
"""
_FLAVOUR = """
[[flavour]]
name = "{}"
qhat = {}
multiplicity = {}
kappa = {}
csw_su3 = 1.5
csw_u1 = 1.0
"""
_RATIONAL = 'rational = {{ power = "{}", degree = 6, range = [0.1, 9.0] }}\n'
_OPEN = """name = "open"
size = [4, 2, 2, 2]
cstar = 0
time_boundary = "open"
su3 = { beta = 5.7, cG = 1.0 }
flavour = [{ name = "s", kappa = 0.12, csw_su3 = 1.5, cF = 0.9 }]
"""
_RECIPE = """name = "own_{0}"
command = ["./{0}", "{{out}}", "{{number}}"]
reads = "{0}"
"""
_PROGRAMS = {
    "values": 'echo "own $2.5" > "$1"',
    "correlator": 'printf "0 9.$2\\n1 2.$2\\n2 1.$2\\n3 2.$2\\n" > "$1"',
}


def write_inputs():
    for file, name, kappa in (
        ("4", "Q*D-4", 0.12),
        ("next", "Q*D-next", 0.118),
        ("copy", "copy", 0.12),
        ("amended", "copy", 0.119),
    ):
        up = _FLAVOUR.format("u", 4, 1, kappa) + _RATIONAL.format("-1/4")
        down = _FLAVOUR.format("d", -2, 2, kappa) + _RATIONAL.format("-1/2")
        Path(f"Q-{file}.toml").write_text(_ENSEMBLE.format(name=name) + up + down)
    # This quark is so light, and these fields are so rough, that eigenvalues cross zero.
    Path("Q-light.toml").write_text(_ENSEMBLE.format(name="Q*D-light") + _FLAVOUR.format("u", 4, 1, 0.2083))
    Path("rough").mkdir()
    for number, seed in enumerate((2, 3), 1):
        field_files.write(Path(f"rough/an{number}"), rough_field((4, 2, 2, 2), 3, 0.45, seed=seed))

    openqxd.Run("Q1r001", folder=Path("runs/Q1")).write()
    # `tune` needs a second run, whose mesons have other masses.
    with mock.patch.dict(openqxd.MASSES, {pair: 1.2 * mass for pair, mass in openqxd.MASSES.items()}):
        second = openqxd.Run("Q2r001", kappas=(0.125, 0.122, 0.11), folder=Path("runs/Q2"))
        second.simulation().ms6(second.numbers).flow("ms3", second.online_trajectories, online=True)
        second.flow("ms5", second.numbers)

    rows = "".join(f"{n},{-0.25 if n == 4 else 1 + n / 16},{0.3 + n * n / 700}\n" for n in range(1, 7))
    Path("weights.csv").write_text(f"config,weight,pbp\n{rows}")
    Path("mistaken.csv").write_text("config,polyakov\n1,0.01\n2,-0.02\n")
    Path("logarithms.csv").write_text("config,ln_w\n5,-0.125\n6,0.25\n")
    decay = (
        f"{n},{t},{(1 + math.sin(n * (1 + min(t, 12 - t))) / 50) * math.cosh(0.4 * (t - 6))!r}\n"
        for n in range(1, 7)
        for t in range(12)
    )
    Path("pion.csv").write_text("config,t,value\n" + "".join(decay))
    _write_open_ensemble()
    _write_programs()


def _write_open_ensemble():
    Path("open.toml").write_text(_OPEN)
    Path("open").mkdir()
    for number in (1, 2):
        field = rough_field((4, 2, 2, 2), 0, 0.2, SU3_ONLY, seed=number)
        field_files.write(Path(f"open/an{number}"), opened(field))


def _write_programs():
    Path("own").mkdir()
    for reads, script in _PROGRAMS.items():
        Path("own", reads).write_text(f"#!/bin/sh\n{script}\n")
        Path("own", reads).chmod(0o755)
        Path("own", f"{reads}.toml").write_text(_RECIPE.format(reads))
