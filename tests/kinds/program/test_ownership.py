"""A program's results belong to the parameters and the version that made them."""

from pathlib import Path

import pytest

from cstardb import CstardbError, JobFailedError
from cstardb.storage import models
from cstardb.upgrade import repairs
from support.ensembles import RATIONAL, add_with_files, description, flavour, rational, tuples
from support.programs import counts, recipe

COMMAND = ["./measure", "{config}", "{out}", "{number}", "{d.kappa}"]


def quarks(kappa=0.12):
    return flavour("u", extra=RATIONAL) + flavour("d", kappa, -2, 2, rational("-1/2"))


def test_values_belong_to_the_quarks_that_the_program_was_given(catalogue):
    add_with_files(catalogue, 5, flavours=quarks())
    for name, kappa in {"d": {"d": 0.121}, "ud": {"u": 0.119, "d": 0.121}, "u": {"u": 0.119}}.items():
        catalogue.add_target("tiny", name, kappa=kappa)
    file = recipe('echo "pbp $4$3" > "$2"', command=COMMAND)

    def seen():
        return dict(tuples(catalogue, "SELECT ensemble, value FROM v_measurements WHERE number = 1"))

    def mean(name):
        return catalogue.analyse(name, "pbp", unweighted=True)["pbp"].value

    catalogue.run_program("d", file)
    assert seen() == {"d": 0.1211, "ud": 0.1211}
    assert (counts(catalogue), counts(catalogue, name="ud")) == (None, (5, 0, 0, 0))
    with pytest.raises(CstardbError, match="given quark parameters that tiny does not have"):
        mean("tiny")
    catalogue.run_program("tiny", file)
    assert seen() == {"d": 0.1211, "ud": 0.1211, "tiny": 0.121, "u": 0.121}
    assert [mean("tiny"), mean("d")] == pytest.approx([0.123, 0.1213])
    assert catalogue.run_program("u", file) is None
    catalogue.retract("u", "measurement", configs=2, reason="wrong")
    assert (counts(catalogue), counts(catalogue, name="d")) == ((4, 0, 0, 1), (5, 0, 0, 0))

    with catalogue._database.write() as session:  # As an earlier release analysed a target.
        session.add(models.AnalysisResult(analysis_id=2, result_id=6))
    with catalogue._database.write() as session:
        assert ["are stale" in remark for remark in repairs.repair(session, "0014")] == [True]
    assert [analysis.stale for analysis in catalogue.analyses("d")] == [True]

    Path("right.toml").write_text(description(flavours=quarks(0.11)))
    catalogue.amend_ensemble("tiny", "right.toml", reason="typo")
    assert seen() == {"d": 0.1211, "ud": 0.1211}


def test_names_with_a_meaning_need_a_request(catalogue):
    add_with_files(catalogue, 5, flavours="")
    script = 'printf "t0 $3\\nplaquette_su3 $3\\nplaquette_u1 $3\\nrwf 2\\n" > "$2"'
    with pytest.raises(JobFailedError, match="rwf would enter no weight"):
        catalogue.run_program("tiny", recipe(script), configs=1)
    with pytest.raises(CstardbError, match="lets other names pass"):
        catalogue.retry_job(1, recipe=recipe(script, observables="rwf"))
    catalogue.run_program("tiny", recipe(script, replace=["Plaquette_U1"], observables=["rwf"]))
    found = catalogue.analyse("tiny", ["t0", "plaquette_u1", "plaquette_su3"]).estimates
    assert [x.value == pytest.approx(3) for x in found.values()] == [True, True, False]


@pytest.mark.validation
def test_a_correlator_is_shifted_and_its_versions_are_not_averaged(catalogue):
    add_with_files(catalogue, 5, flavours="")
    script = 'printf "2.0$3\\n9.$3\\n2.0$3\\n1" > "$2"'
    with pytest.raises(JobFailedError, match=r"even about t = 1.*`x0 = N` in the recipe"):
        catalogue.run_program("tiny", recipe(script, reads="correlator"), configs=1)
    catalogue.run_program("tiny", recipe(script, reads="correlator", symmetry="even", x0=1))
    assert catalogue.analyse("tiny", "own[0]")["own[0]"].value == pytest.approx(9.3)
    catalogue.run_program(
        "tiny", recipe(f"{script} # new", reads="correlator", symmetry="even", x0=1), again=True, configs=1
    )
    with pytest.raises(CstardbError, match="two versions of the program own, from the jobs 2 and 3"):
        catalogue.analyse("tiny", "own[0]")
