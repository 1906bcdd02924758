"""What `run generate` refuses before it launches."""

from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.storage import models
from support.ensembles import add_ensemble, add_with_files, flavour, rational, rows_of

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
        numbers = [1.0, 0.05, 1.0] if "twisted" in parameter else [1.0]
        simulation.parameters.append(
            models.SimulationParameter(name=parameter, numbers=numbers, activity_id=rows.activity_id)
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


def test_a_replica_from_elsewhere_is_not_extended(local_catalogue):
    add_with_files(local_catalogue, 1, flavours="")
    with pytest.raises(CstardbError, match="a was not made by `run generate`"):
        local_catalogue.run_generate("tiny", replicas="a")
