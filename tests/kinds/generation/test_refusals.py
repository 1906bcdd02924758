"""What `run generate` refuses before it launches, and what it still takes from the first release."""

from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.jobs.launch import run
from cstardb.jobs.launch_settings import Launch
from cstardb.jobs.tasks import PlannedTask, Work
from cstardb.kinds.registry import KINDS
from cstardb.storage import models
from cstardb_compute.schema.environment import current_environment
from cstardb_compute.schema.job import JobFolder, Result
from support.ensembles import add_ensemble, add_with_files, column, flavour, rational, rows_of

SOUND = flavour("u", extra=rational(degree=2))


def assert_refused(catalogue, cli, words, message):
    outcome = cli("run", "generate", *words)
    assert outcome.status != 0
    assert message in outcome.err
    assert catalogue.jobs() == []
    assert not Path("cstardb-configs").exists()


def test_a_flavour_without_a_rational(local_catalogue, cli):
    add_ensemble(local_catalogue, flavours=SOUND + flavour("d"))
    assert_refused(local_catalogue, cli, ["tiny"], "cannot generate tiny: flavour d has no `rational`")


@pytest.mark.parametrize(("cstar", "power", "multiplicity"), [(3, "-1/2", 1), (3, "-1/2", 3), (0, "-3/4", 1)])
def test_a_power_that_makes_no_whole_copies(local_catalogue, cli, cstar, power, multiplicity):
    quarks = flavour("u", multiplicity=multiplicity, extra=rational(power, degree=2))
    add_ensemble(local_catalogue, flavours=quarks, cstar=cstar)
    assert_refused(local_catalogue, cli, ["tiny"], "that must be a whole number")


@pytest.mark.parametrize(
    ("boundary", "parameter", "message"),
    [
        ("open", "cG", "open time boundaries"),
        ("SF", "cG", "SF time boundaries"),
        ("periodic", "isw", "exponential clover term"),
        ("periodic", "twisted mass of flavour 0", "twisted mass"),
    ],
)
def test_theories_that_only_imports_bring(local_catalogue, cli, boundary, parameter, message):
    add_ensemble(local_catalogue, flavours=SOUND)
    with rows_of(local_catalogue, "tiny") as rows:
        simulation = rows.ensemble.simulation
        simulation.time_boundary = boundary
        simulation.parameters.append(
            models.SimulationParameter(name=parameter, numbers=[1.0], activity_id=rows.activity_id)
        )
    assert_refused(local_catalogue, cli, ["tiny"], message)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("other", "other is a target"),
        ("tiny --count 0", "count must be"),
        ("tiny --count 2000000", "too much"),
        ("tiny --every 0", "every must be"),
        ("tiny --thermalise -1", "thermalise must be"),
        ("tiny --length nan", "length must be"),
        ("tiny --seed -1", "seed must be"),
        ("tiny --replicas 0", "number of replicas must be"),
        ("tiny --replicas 2 --replica b", "not both"),
        ("tiny --replica ../b", "a replica must be"),
        ("tiny --replica a", "a was not made by `run generate`"),
        ("tiny --start an2", "it has 1 of replica a"),
        ("tiny --start-ensemble tiny", "needs one of its configurations"),
        ("wide --start an1 --start-ensemble tiny", "sizes, boundaries or gauge groups differ"),
        ("tiny --out ensemble.toml", "is not a folder"),
        ("tiny --split 1,2,1,1", "cannot be split"),
    ],
)
def test_bad_options(local_catalogue, cli, words, message):
    add_with_files(local_catalogue, 1, flavours=SOUND)
    local_catalogue.add_target("tiny", "other", kappa={"u": 0.121})
    add_ensemble(local_catalogue, "wide", "", size=(4, 4, 2, 2))
    assert_refused(local_catalogue, cli, words.split(), message)


def test_a_result_of_the_first_release_is_ingested(local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    request = {
        "replica": "a",
        "folder": "/cnfg",
        "su3": None,
        "u1": None,
        "count": 1,
        "every": 1,
        "thermalise": 1,
    }
    work = Work("generate", {"quenched": True}, lambda *_: [PlannedTask("a", None, request)])
    folder = JobFolder(Path(run(local_catalogue._database, KINDS, "tiny", work, Launch(on="folder")).folder))
    summary = {"sha256": "0" * 64, "size_bytes": 1, "plaquette_su3": 0.5, "plaquette_u1": 0.9}
    output = {
        "history": [{"number": n, "delta_h": 0.1, "accepted": True} for n in (1, 2)],
        "saved": [{"number": 1, "trajectory": 2, "path": "/cnfg/an1", "summary": summary}],
    }
    folder.write_result(Result(folder.read_job().uuid, 1, None, current_environment(), 0, 1.0, output))
    assert local_catalogue.ingest_job(folder.path).state == "succeeded"
    assert column(local_catalogue, "SELECT path FROM v_configurations") == ["/cnfg/an1"]
    assert column(local_catalogue, "SELECT COUNT(*) FROM v_trajectories") == [2]
    with pytest.raises(CstardbError, match="a was not made by `run generate`"):
        local_catalogue.run_generate("tiny", replicas="a")
