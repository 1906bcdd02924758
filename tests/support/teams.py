"""Runs many small jobs on teams of real ranks, in one launch."""

import math
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from cstardb.jobs.schedulers.local import find_launcher, worker_environment
from cstardb_compute.formats import field_files
from cstardb_compute.schema.flow import FlowRequest
from cstardb_compute.schema.generate import Chain, Checkpoint, GenerateRequest, SeaQuark, Theory
from cstardb_compute.schema.job import FieldSource, Job, Task
from cstardb_compute.schema.mesons import MesonRequest, Valence
from cstardb_compute.schema.physics import Quarks, RationalFunction, Su3Action, U1Action
from cstardb_compute.schema.reweight import FactorRequest, Quark, ReweightRequest
from cstardb_compute.schema.sign import SignRequest
from cstardb_compute.schema.spectrum import SpectrumRequest
from support.fields import DOWN, UP

WHOLE = (1, 1, 1, 1)
ITERATIONS = 100_000


def along(mu, ranks):
    return tuple(ranks if nu == mu else 1 for nu in range(4))


def saved(field, path):
    field_files.write(path, field)
    return FieldSource(field_files.inspect(path, field.lattice, field.groups).summary.sha256, (str(path),))


def job(kind, request, field, source, split=WHOLE, solver="auto"):
    """The part of `kind` after a blank only tells variants apart."""
    return Job(
        "",
        kind.split()[0],
        "",
        field.lattice,
        field.groups,
        7,
        (Task(1, "", source, request),),
        split,
        solver,
    )


def requests(field, folder, sign_kappa=0.12, kappa=0.1):
    """A short request of each kind. `generate` writes into `folder`."""
    up = UP if field.lattice.cstar else msgspec.structs.replace(UP, theta=(0.3, -1.1, 2.0))
    down, first_source = DOWN, None
    if field.lattice.time_boundary == "open":
        up, down, first_source = (
            msgspec.structs.replace(up, cF=1.25),
            msgspec.structs.replace(DOWN, cF=0.9),
            1,
        )
    old, new = (
        Quark(k, RationalFunction((-1, 4), (0.5, 9.0), a, (4.0,), (0.6,), 0.1))
        for k, a in ((kappa, 0.3), (kappa + 0.001, 0.31))
    )
    factors = [FactorRequest(k, "u", 1, 1, up, old, new, 1, (0, 1), None) for k in ("eo", "mass", "rat")]
    quarks, pairs = (Valence("u", up, kappa), Valence("d", down, kappa - 0.01)), (("u", "d"), ("d", "d"))
    su3 = Su3Action(3.2, c0=5 / 3) if field.groups.su3 else None
    u1 = U1Action(0.05, 6.0) if field.groups.u1 else None
    return {
        "sign fast": SignRequest("fast", ITERATIONS, (Quarks(up, (sign_kappa,)),)),
        "sign paper": SignRequest("paper", ITERATIONS, (Quarks(up, (sign_kappa,)),)),
        "reweight": ReweightRequest(ITERATIONS, tuple(factors), None),
        "spectrum": SpectrumRequest(ITERATIONS, (Quarks(up, (kappa,)),)),
        "flow": FlowRequest(("su3", "u1"), 6.0, 0.02, 2, 1),
        "mesons coulomb": MesonRequest(ITERATIONS, quarks, pairs, "coulomb", 1, first_source),
        "mesons string": MesonRequest(ITERATIONS, quarks, pairs, "string", 1, field.lattice.quark_times[-1]),
        "generate": GenerateRequest(
            "a",
            Theory(su3, u1, (SeaQuark("u", up, kappa, old.rational, 1),)),
            Chain(seed=0, start="random", thermalise=2, every=10, length=0.1, integrator="omf2", steps=1),
            ITERATIONS,
            Checkpoint(0, None, None),
            last_trajectory=2,
            configuration=1,
            path=str(folder / "an1"),
        ),
    }


def run_on_teams(jobs, folder, faults=None, timeout=500):
    """For each name, the output or the message of the ComputeError, on which all ranks of its team must agree.

    `faults` names for some jobs a function of `team_driver` that spoils the work of the team's last rank.
    """
    cases = [(job, (faults or {}).get(name)) for name, job in jobs.items()]
    (folder / "cases.json").write_bytes(msgspec.json.encode(cases))
    ranks, driver = (
        max(math.prod(job.split) for job in jobs.values()),
        Path(__file__).with_name("team_driver.py"),
    )
    command = [*find_launcher(), "-n", str(ranks), sys.executable, "-P", driver, folder]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, env=worker_environment()) as process:
        try:
            assert process.wait(timeout) == 0
        finally:
            process.terminate()
    outcomes = {}
    for number, (name, job) in enumerate(jobs.items()):
        (outcome,) = {(folder / f"{number}.{r}.json").read_bytes() for r in range(math.prod(job.split))}
        outcomes[name] = msgspec.json.decode(outcome)
    return outcomes


def outcomes_of_splits(field, splits, folder, kinds=None, timeout=500, **masses):
    """{(kind, split): outcome}, with the whole lattice among the splits."""
    source, jobs = saved(field, folder / "field"), {}
    for split in (WHOLE, *splits):
        (target := folder / "x".join(map(str, split))).mkdir()
        for kind, request in requests(field, target, **masses).items():
            if kinds is None or kind in kinds:
                jobs[kind, split] = job(kind, request, field, source, split)
    return run_on_teams(jobs, folder, timeout=timeout)


def assert_same_physics(kind, found, expected):
    assert isinstance(expected, dict), expected
    assert isinstance(found, dict), found
    if kind.startswith("sign"):
        # The points of a scan carry rounding, so they need not agree as well as its outcome.
        (sign,), (expected_sign,) = (output["scans"][0]["signs"] for output in (found, expected))
        assert expected_sign["sign"] is not None
        assert _leaves(sign) == pytest.approx(_leaves(expected_sign), rel=1e-8)
    elif kind == "generate":
        assert expected["history"][0]["accepted"]
        assert _leaves(found["history"]) == pytest.approx(_leaves(expected["history"]), abs=1e-7)
        assert found["field"]["plaquette_su3"] == pytest.approx(expected["field"]["plaquette_su3"], abs=1e-9)
        assert _leaves(found["spectra"]) == pytest.approx(_leaves(expected["spectra"]), rel=1e-4)
    else:
        assert _leaves(found) == pytest.approx(_leaves(expected), rel=1e-8, abs=1e-14)


def _leaves(tree, path=""):
    if not isinstance(tree, dict | list):
        return {} if tree is None else {path: tree}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {name: leaf for key, branch in items for name, leaf in _leaves(branch, f"{path}/{key}").items()}
