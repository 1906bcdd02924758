"""The file of an ensemble holds all of its physics."""

from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.ensembles.definition import definition_of, find_ensemble
from support.ensembles import add_ensemble, column, description, flavour, rows_of
from support.openqxd import Run, copy_of_case, edit

TWISTED = "twisted_masses = [{ mu = 0.05, even_odd = true }]"


def whole(catalogue, name):
    with catalogue._database.read() as session:
        definition = definition_of(find_ensemble(session, name))
    return definition.flavours, definition.further, {x: set(own) for x, own in definition.terms.items()}


def add_copy(catalogue):
    Path("copy.toml").write_text(catalogue.ensemble_file("E").replace('name = "E"', 'name = "copy"'))
    catalogue.add_ensemble("copy.toml")
    assert whole(catalogue, "copy") == whole(catalogue, "E")
    Path("own.toml").write_text(catalogue.ensemble_file("E"))
    catalogue.add_ensemble("own.toml")
    assert catalogue.amend_ensemble("E", "own.toml", reason="the same").id is None


def test_the_copy_of_a_smeared_ensemble_refuses_jobs_with_quarks(catalogue, reference):
    copy_of_case(reference, "fastsum-smeared")
    edit("tree/F1r2.in", "[Level 0]", '[Batch]\nwall "long"\n[Notes]\nby me\n[Level 0]')
    catalogue.import_run("tree", "E", harmless="Notes", exclude="cnfg")
    add_copy(catalogue)
    with pytest.raises(CstardbError, match="n_smear 2"):
        catalogue.run_spectrum("copy")
    edit("own.toml", '"other quarks', '# "other quarks')
    with pytest.raises(CstardbError, match=r"n_smear 2.* in the catalogue, but not in the file"):
        catalogue.add_ensemble("own.toml")


@pytest.mark.validation
def test_the_copy_needs_the_twisted_mass_factors(catalogue, reference):
    catalogue.import_run(reference / "openqcd-cases" / "smd-qcd2", "E", flavours="l,s", exclude="*.dat")
    add_copy(catalogue)
    with rows_of(catalogue, "copy") as rows:
        rows.configurations([1, 2])
    with pytest.raises(CstardbError, match="RWTM of l"):
        catalogue.analyse("copy", "plaquette_su3", assume_positive=True)


def test_twisted_approximations_and_both_boundary_coefficients_come_along(catalogue):
    run = Run(boundary="open-SF", last=1).simulation()
    edit(run.path("in"), "cF ", "cF' 1.1\ncF ")
    catalogue.import_run("tree", "E", flavours="u,d,c")
    add_copy(catalogue)
    assert whole(catalogue, "copy")[2]["d"] == {"RWRTM", "rat"}
    edit("own.toml", "cF_final = 1.1", "cF_final = 1.2")
    assert len(catalogue.amend_ensemble("E", "own.toml", reason="a typo").changes) == 3


def test_a_factor_that_was_taken_on_trust_comes_along(catalogue):
    add_ensemble(catalogue, "E", flavour("u", extra='factors = ["RWTM"]'))
    add_copy(catalogue)
    assert whole(catalogue, "copy")[2] == {"u": {"RWTM"}}


def test_another_twisted_mass_takes_its_factors_along(catalogue):
    add_ensemble(catalogue, flavours=flavour("l", multiplicity=4, extra=TWISTED))
    with rows_of(catalogue) as rows:
        rows.factors(rows.configurations([1, 2]), "l", "RWTM", [0.1, 0.2])
    edit("ensemble.toml", "mu = 0.05", "mu = 0.06")
    amended = catalogue.amend_ensemble("tiny", "ensemble.toml", reason="a typo")
    assert column(catalogue, "SELECT COUNT(*) FROM v_factors") == [0]
    catalogue.undo(amended.id, reason="it was right")
    assert column(catalogue, "SELECT COUNT(*) FROM v_factors") == [2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[further]\nn_smear = 2", "no parameter 'n_smear'"),
        ('[further]\n"other quark: [Smearing] n" = 2', "no parameter 'other quark"),
        ('[further]\n"twisted mass of flavour 0" = []', "no parameter"),
        ('[further]\nisw = "yes"', "a number or a list of numbers"),
        (flavour("u", extra="cF_final = 1.0"), "open-SF"),
        (flavour("u", extra='factors = ["mass"]'), "rat, RWTM, RWRTM"),
        (flavour("u", extra="twisted_masses = [{ mu = 0.1 }]"), "'even_odd' is missing"),
    ],
    ids=range(7),
)
def test_what_is_not_understood_is_refused(catalogue, text, cause):
    Path("e.toml").write_text(description(flavours=text))
    with pytest.raises(CstardbError, match=cause):
        catalogue.add_ensemble("e.toml")
