"""Runs with physics that cstardb does not implement, and measurements in another theory than the ensemble's."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import CstardbError
from cstardb.imports.openqcd.log import parse_header
from cstardb.imports.openqcd.parameters import parse_input
from cstardb.imports.openqcd.settings import other_settings
from cstardb.physics import Further
from support.ensembles import column, row_counts, tuples
from support.openqxd import Run, copy_of_case, edit
from support.other_physics import smeared, unsmeared
from support.synthetic import Synthetic

JOBS = ("sign", "spectrum", "reweight", "mesons", "generate", "flow")
SMEARING = "[Smearing parameters] n_smear 2, rho_s 0.13, rho_t 0.13"


def other(catalogue):
    return dict(
        tuples(catalogue, "SELECT DISTINCT name, numbers FROM v_parameters WHERE name LIKE 'other %'")
    )


def stopped(cli, name, cause):
    """Without files, a job that accepts the theory stops at the first configuration."""
    words = {
        job: ("--count", 1, "--start", "none") if job == "generate" else ("--configs", 2) for job in JOBS
    }
    return {job for job in JOBS if cause in cli("run", job, name, *words[job]).err}


def refusal(catalogue, *arguments, **options):
    before = row_counts(catalogue)
    with pytest.raises(CstardbError) as refused:
        catalogue.import_run(*arguments, **options)
    assert row_counts(catalogue) == before
    return str(refused.value)


@pytest.mark.parametrize("exclude", [(), "*.in"])
def test_smeared_quarks_stop_all_jobs_but_the_flow(local_catalogue, reference, cli, exclude):
    smeared(reference)
    summary = local_catalogue.import_run("tree", "F", flavours="l", exclude=exclude)
    assert [SMEARING in warning for warning in summary.warnings] == [True]
    assert other(local_catalogue)["other quarks: [Smearing parameters] n_smear"] == "[2.0]"
    assert stopped(cli, "F", SMEARING) == set(JOBS) - {"flow"}
    assert local_catalogue.import_run("tree", "F").added == {}


def test_a_smeared_gauge_action_stops_only_generation(local_catalogue, reference, cli):
    smeared(reference)
    edit("tree/log/F1r2.log", "gauge = false\nfermion = true", "gauge = true\nfermion = false")
    assert "F1r2.in" in refusal(local_catalogue, "tree", "F")
    local_catalogue.import_run("tree", "F", exclude="*.in")
    assert stopped(cli, "F", SMEARING) == {"generate"}


def test_anisotropy_stops_every_job(local_catalogue, reference, cli):
    local_catalogue.import_run(reference / "openqcd-cases" / "fastsum-anisotropic", "F")
    assert other(local_catalogue)["other physics: [Anisotropy parameters] xi"] == "[2.0]"
    assert stopped(cli, "F", "xi 2") == set(JOBS)
    assert "no job supports" in local_catalogue.analyse("F").unavailable["t0"]


def test_fastsum_without_its_additions_is_plain(local_catalogue, reference):
    unsmeared(reference, "tree")
    assert local_catalogue.import_run("tree", "F", flavours="l").warnings == []
    assert other(local_catalogue) == {}


@pytest.mark.parametrize(
    ("file", "old", "new", "named", "flows"),
    [
        ("K3r000.in", "[Level 0]", "[Background field]\nkind magnetic\n[Level 0]", "kind magnetic", False),
        ("K3r000.in", "csw ", "mu_iso 0.1\ncsw ", "[Lattice parameters] mu_iso 0.1", False),
        ("K3r000.in", "ipf          0", "ipf 0\nkernel overlap", "[Action 1] kernel overlap", True),
        ("log/K3r000.log", "theta =", "twist  = 0.5,1\ntheta =", "[Boundary conditions] twist 0.5 1", False),
        ("log/K3r000.log", "Level 0:", "Links:\nkind of link = HYP\n\nLevel 0:", "kind_of_link HYP", False),
        ("log/K3r000.log", "Level 0:", "Stout links are used\n\nLevel 0:", "Stout links are used", False),
        ("log/K3r000.log", "openQCD-2.4.2", "openQCD-2.4.2-tm", "[Program] version openQCD-2.4.2-tm", False),
        ("log/K3r000.log", "openQCD-2.4.2", "otherQCD 7", "[Program] version otherQCD 7", False),
    ],
    ids=lambda value: str(value)[:12].strip(),
)
def test_one_file_with_an_unknown_setting_is_enough(
    local_catalogue, reference, cli, file, old, new, named, flows
):
    copy_of_case(reference, "smd-qcd2")
    edit(f"tree/{file}", old, new)
    local_catalogue.import_run("tree", "K", flavours="l,s")
    local_catalogue.add_target("K", "T", kappa={"s": 0.1211})
    assert stopped(cli, "K", named) | {"flow"} == set(JOBS)
    assert (named in cli("run", "flow", "T").err) is not flows
    copy_of_case(reference, "smd-qcd2", "tree/plain", ("K3r000", "K3r001"))
    assert named in refusal(local_catalogue, "tree", "both")
    assert named in refusal(local_catalogue, "tree/plain", "K")


def test_a_key_can_be_declared_harmless(catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    edit("tree/K3r000.in", "[Level 0]", "[Batch]\nwall long\n[Level 0]")
    edit("tree/K3r000.in", "nmx ", "precision mixed\nnmx ")
    catalogue.import_run("tree", "K")
    assert other(catalogue) == {"other physics: [Batch] wall = long": "[]"}
    with pytest.raises(CstardbError, match="wall long"):
        catalogue.run_flow("K")
    assert catalogue.import_run("tree", "K", harmless="Batch").warnings == []
    with pytest.raises(CstardbError, match="no file"):
        catalogue.run_flow("K")
    copy_of_case(reference, "smd-qcd2", "tree/plain", ("K3r000", "K3r001"))
    Path("tree/plain/dat/K3r001.dat").unlink()  # With the same history it would be a copy.
    assert catalogue.import_run("tree", "K").added["replicas"] == 1


def test_a_smeared_run_does_not_join_a_plain_ensemble(local_catalogue, reference):
    smeared(reference)
    unsmeared(reference, "plain")
    local_catalogue.import_run("plain", "F")
    assert SMEARING in refusal(local_catalogue, "tree", "F")


def test_an_ensemble_that_was_stored_without_its_smearing(local_catalogue, reference):
    smeared(reference)
    local_catalogue.import_run("tree", "F")
    with closing(sqlite3.connect("cstardb.sqlite")) as connection, connection:
        connection.execute("DELETE FROM simulation_parameter WHERE name LIKE 'other %'")
    assert local_catalogue.import_run("tree", "F").added == {"parameters": 3}


@given(st.text("ab1 =[]:,.#\n\0é"), st.sampled_from(["", "[Action 1]\n", "Lattice parameters:\n"]))
def test_any_text_gives_settings_that_read_back(text, title):
    for parse in (parse_input, parse_header):
        settings = other_settings([parse(Path("x"), f"{title}key = {text}\n{text}\n")], False)
        rows = Further(stated_settings=frozenset(settings)).rows
        assert Further.of(rows).settings == settings
        assert all(name.isprintable() for name in rows)


def test_the_log_of_ms2_overrules_its_input(local_catalogue, reference):
    tree = reference / "openqcd-cases" / "ms2-input-edited"
    warnings = local_catalogue.import_run(tree, "Q").warnings
    assert any(
        all(x in warning for x in ("kappa", "0.100000", "ms2.log", "0.12", "ms2.in")) for warning in warnings
    )
    assert column(local_catalogue, "SELECT COUNT(*) FROM spectrum") == [0]


@pytest.mark.parametrize("exclude", [(), "ms2.in"])
@pytest.mark.parametrize(
    ("old", "new", "count"),
    [
        ("", "", 6),
        ("isw = 0", "isw = 1", 0),
        ("csw = 1.5", "csw = 1.6", 0),
        ("theta = 0.0,", "theta = 0.5,", 0),
    ],
)
def test_the_log_of_ms2_is_enough(local_catalogue, reference, old, new, count, exclude):
    copy_of_case(reference, "ms2-input-edited")
    edit("tree/log/Q.ms2.log", "0.100000", "0.120000")
    edit("tree/log/Q.ms2.log", old, new)
    edit("tree/ms2.in", "csw", "mu 0.1  # for ms4\ncsw")
    summary = local_catalogue.import_run("tree", "Q", flavours="l", exclude=exclude)
    assert (summary.added.get("spectra", 0), bool(summary.warnings)) == (count, not count)


@pytest.mark.parametrize(
    "options", [{}, {"exclude": "ms1.in"}, {"exclude": "*.ms1.log"}, {"factors": "RWTM1_EO:l"}]
)
def test_factors_with_another_clover_term_are_left_out(local_catalogue, reference, options):
    summary = local_catalogue.import_run(
        reference / "openqcd-cases" / "ms1-other-clover", "X", flavours="l", **options
    )
    assert "factors" not in summary.added
    assert ["isw 0, but the ensemble has isw 1" in warning for warning in summary.warnings] == [True]
    with pytest.raises(CstardbError, match="missing"):
        local_catalogue.analyse("X", "plaquette_su3")


@pytest.mark.parametrize(
    ("file", "old", "new", "count", "named"),
    [
        ("K3r000.ms1.in", "0.121 0.121", "0.125 0.121", 14, "the log holds"),
        ("K3r000.ms1.in", "0.015 0.03", "0.04", 14, "the log holds"),
        ("K3r000.ms1.in", "nrw          2", "nrw 3\n[Reweighting factor 2]\nrwfact RWRAT", 14, None),
        ("log/K3r000.ms1.log", "kappa[0] = 0.121", "kappa[0] = 0.125", 7, "kappa 0.125"),
        ("log/K3r000.ms1.log", "0.015 0.03", "0.015 0.04", 7, "factor 0"),
        ("log/K3r000.ms1.log", "degree = 4", "degree = 5", 7, "factor 1"),
        ("log/K3r000.ms1.log", "RWRAT", "RWMASS", 7, "its type is none of"),
        ("log/K3r000.ms1.log", "nsrc = 3", "nsrc = 3\nshift = 2", 0, "shift 2"),
    ],
)
def test_the_log_of_ms1_decides(local_catalogue, reference, file, old, new, count, named):
    copy_of_case(reference, "smd-qcd2")
    edit(f"tree/{file}", old, new)
    summary = local_catalogue.import_run("tree", "K", flavours="l,s")
    assert summary.added.get("factors", 0) == count
    assert any(named in warning for warning in summary.warnings) if named else not summary.warnings


def test_factors_of_unsmeared_quarks_do_not_weigh_smeared_ones(local_catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    for file in ("tree/K3r000.in", "tree/K3r000.ms1.in"):
        edit(file, "[Solver 0]", "[Smearing parameters]\nn_smear 1\nrho_s 0.1\nfermion 1\n[Solver 0]")
    summary = local_catalogue.import_run("tree", "K")
    assert (summary.added.get("factors"), summary.added["flows"]) == (None, 14)
    assert any("no log shows that in the measurement" in warning for warning in summary.warnings)


def test_another_kind_of_flow_is_left_out(local_catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    edit("tree/K3r000.ms3.in", "dnms ", "kernel Zeuthen\ndnms ")
    assert any("kernel Zeuthen" in x for x in local_catalogue.import_run("tree", "K").warnings)
    assert column(local_catalogue, "SELECT DISTINCT step FROM flow") == [0.02]


def test_a_measurement_on_another_lattice_is_refused(local_catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    edit("tree/log/K3r000.ms1.log", "4x4x4x4 lattice", "8x4x4x4 lattice")
    assert "its lattice is (8, 4, 4, 4)" in refusal(local_catalogue, "tree", "K")


def test_ms2_of_openqxd_1_0_states_a_bare_mass(local_catalogue):
    quark = (
        f"qhat = -2\nm0 = {0.5 / 0.124 - 4:.15f}\nsu3csw = 1.9\nu1csw = 1.0\ncF = 0.0\ntheta = 0.0,0.0,0.0\n"
    )
    run = Run(version="1.0").simulation()
    run.path("ms2.log").write_text(
        f"Program version openQ*D-1.0\n\nDirac-operator parameters:\n{quark}\n"
        "Configuration no 2\nra = 3.100000e-01, rb = 6.000000e+00, status = 20\n"
    )
    local_catalogue.import_run("tree", "Q", flavours="u,d,c")
    assert tuples(local_catalogue, "SELECT flavour, qhat_min FROM v_spectra WHERE qhat_min > 0") == [
        ("d", 0.31)
    ]


@pytest.mark.parametrize(("version", "flavours"), [("1.0", ["d"]), ("1.1", ["c", "d", "u"])])
def test_rwrat_of_openqxd_1_0_weighs_only_for_the_power_one_half(catalogue, version, flavours):
    Run(version=version, last=2).simulation().ms1([1, 2])
    warnings = catalogue.import_run("tree", "Q", flavours="u,d,c").warnings
    assert sum("unstable" in warning for warning in warnings) == 3 - len(flavours)
    query = "SELECT DISTINCT flavour FROM v_factors WHERE kind = 'RWRAT' ORDER BY 1"
    assert column(catalogue, query) == flavours
    if version == "1.0":
        with pytest.raises(CstardbError, match=r"(?s)rat of u.* missing.*run reweight"):
            catalogue.analyse("Q", "plaquette_su3", assume_positive=True)


def test_a_measurement_must_show_a_setting_in_a_section_that_it_has(catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    edit("tree/K3r000.in", "csw ", "mu_iso 0.1\ncsw ")
    edit("tree/K3r000.in", "[Level 0]", "[Batch]\nwall long\n[Level 0]")
    assert "factors" not in catalogue.import_run("tree", "K").added
    assert catalogue.import_run("tree", "K", harmless="mu_iso").added["factors"] == 14
    assert catalogue.analyse("K", "t0", assume_positive=True)["t0"].value > 0


def test_factors_go_when_a_log_turns_up_that_shows_another_clover_term(catalogue, reference):
    copy_of_case(reference, "ms1-other-clover")
    catalogue.import_run("tree", "X", flavours="l", exclude=["ms1.in", "*.ms1.log"], factors="RWTM1_EO:l")
    Path("tree").rename("moved")
    again = catalogue.import_run("moved", "X")
    assert any("X.ms1.dat is retracted" in warning for warning in again.warnings)
    assert column(catalogue, "SELECT COUNT(*) FROM v_factors") == [0]


def test_an_anisotropic_run_has_no_scale(catalogue, reference):
    copy_of_case(reference, "smd-qcd2")
    edit("tree/K3r000.in", "[Level 0]", "[Anisotropy parameters]\nxi 2\n[Level 0]")
    edit("tree/log/K3r000.ms3.log", "Periodic b", "Anisotropy parameters:\nxi = 2\n\nPeriodic b")
    catalogue.import_run("tree", "K")
    found = catalogue.analyse("K", unweighted=True)
    assert all("xi 2" in found.unavailable[name] for name in ("t0", "w0", "a_fm", "l_fm"))
    assert found["plaquette_su3"].N == 7


def test_an_anisotropic_run_has_no_m_pi_l_and_is_not_tuned(catalogue):
    made = Synthetic(catalogue, "made", count=20, noise=0.1).add_flows()
    made.add_target("lighter", u=0.1351)
    mass = catalogue.analyse("made", "m_pi_box")["m_pi_box"].value
    goals = {"m_pi_l": 0.99 * 8 * mass}
    assert catalogue.tune("made", goals).kappas["u"].value > 0.135
    setting = '[further]\n"other physics: [Anisotropy parameters] xi" = 2\n'
    Path("made.toml").write_text(f"{catalogue.ensemble_file('made')}\n{setting}")
    catalogue.amend_ensemble("made", "made.toml", reason="it is anisotropic")
    assert catalogue.analyse("made", "m_pi_box")["m_pi_box"].value == mass
    for refused in (goals, {"phi1": 2}):
        with pytest.raises(CstardbError, match="xi 2"):
            catalogue.tune("made", refused)
