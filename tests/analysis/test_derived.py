import json
import re
import shlex

import numpy as np
import pytest

from cstardb import CstardbError
from cstardb.analysis import physics
from cstardb.options.analysis import SQRT_8T0_FM
from cstardb_compute.schema.physics import Lattice
from support.ensembles import add_ensemble, column
from support.synthetic import (
    ALPHA_R,
    KAPPAS,
    MASSES,
    T0,
    TIMES,
    W0,
    Synthetic,
    masses_at,
    pcac_mass,
    true_phis,
)

TRUTH = {"t0": T0, "alpha_r": ALPHA_R, **true_phis(MASSES)} | dict(
    zip(["m_pi", "m_k0", "m_d0", "m_dpm"], MASSES.values(), strict=True)
)


def test_coupling_normalisation():
    assert physics.coupling_normalisation(Lattice((64, 32, 32, 32), 3), 7.4) == pytest.approx(
        0.0296770488, abs=1e-10
    )
    # Without C*, and extrapolated in a²/t to the continuum. The box lacks the constant mode.
    coarse, fine = (physics.coupling_normalisation(Lattice((n,) * 4, 0), n * n / 192) for n in (24, 48))
    assert (4 * fine - coarse) / 3 == pytest.approx(3 / (32 * np.pi) * (1 - (8 * np.pi / 192) ** 2), rel=2e-4)


def test_published_tables_follow_from_their_masses(reference):
    def read(text):
        value, digits, error = re.fullmatch(r"(\d+\.?(\d*))(?:\((\d+)\))?", text).groups()
        return float(value), int(error or 0) * 10.0 ** -len(digits)

    for row in json.loads((reference / "published-tables.json").read_text())["ensembles"].values():
        given = {key: read(text) for key, text in row.items() if isinstance(text, str)}
        a, alpha = given["a_fm"][0], given["alpha_r"][0]
        t0, mev = (SQRT_8T0_FM / a) ** 2 / 8, physics.in_mev(1, a)
        pi, d0 = given["m_pi_charged_mev"][0] / mev, given["m_d0_mev"][0] / mev
        k0, dpm = pi + given["k0_minus_k_charged_mev"][0] / mev, d0 + given["d_charged_minus_d0_mev"][0] / mev
        derived = {
            "l_fm": 32 * physics.lattice_spacing_fm(t0, SQRT_8T0_FM),
            "m_pi_l": 32 * physics.mass_in_box(pi, alpha, 32),
            "photon_mev": physics.in_mev(physics.photon_energy(32), a),
            "phi1": physics.phi1(t0, pi, pi, k0),
            "phi2": alpha and physics.phi2(t0, pi, k0, alpha),
            "phi3": physics.phi3(t0, dpm, d0, dpm),
        }
        for key in derived.keys() & given.keys():
            assert derived[key] == pytest.approx(given[key][0], abs=given[key][1]), key
        assert physics.mass_in_infinite_volume(
            physics.mass_in_box(pi, alpha, 32), alpha, 32
        ) == pytest.approx(pi, rel=1e-14)


def test_precise_data_give_the_true_values(catalogue):
    Synthetic(catalogue, "made", count=60, noise=1e-4, channels=("P", "A0")).add_flows()
    analysis = catalogue.analyse("made", jackknife=5)
    found = {name: estimate.value for name, estimate in analysis.estimates.items()}
    assert {name: found[name] for name in TRUTH} == pytest.approx(TRUTH, rel=2e-4)
    assert found["m_pi_mev"] == pytest.approx(0.27 * np.sqrt(8 * T0) * 197.327 / 0.415, rel=1e-4)
    assert found["m_pi_l"] == pytest.approx(
        8 * 0.27 - ALPHA_R * (1.747564594633 / 2 + 2.519356152089 / (np.pi * 0.27 * 8)), rel=1e-4
    )
    assert [found[name] for name in ("w0", "m_pcac_ud", "m_pcac_sc")] == pytest.approx(
        [W0, pcac_mass(("u", "d")), pcac_mass(("d", "c"))], rel=2e-4
    )
    effective = catalogue.effective_masses("made", "m_k0")
    assert effective[1.5].value > 1.2 * effective[14.5].value == pytest.approx(1.2 * TRUTH["m_k0"], rel=1e-4)
    assert (found["phi0"], list(analysis.unavailable)) == (0, ["plaquette_u1"])
    assert analysis.estimates["dm_k"].error < 0.5 * analysis.estimates["m_pi"].error
    assert catalogue.analyse("made", "a_fm", sqrt_8t0_fm=0.83)["a_fm"].value == pytest.approx(
        2 * found["a_fm"]
    )
    records = column(
        catalogue,
        f"SELECT DISTINCT record FROM v_analysis_inputs WHERE analysis = {analysis.id} ORDER BY record",
    )
    assert records == ["configuration", "correlator", "factor", "flow", "sign"]


def test_a_window_can_be_set_and_is_stored(cli, local_catalogue):
    Synthetic(local_catalogue, "made", count=100).add_flows()
    result = cli(
        "analyse",
        "made",
        "--observable",
        "m_pi",
        "--observable",
        "m_k0",
        "--window",
        "9-14",
        "--window",
        "m_pi=1-16",
        "--json",
    )
    assert [entry["fit"]["window"] for entry in result.json.values()] == [[1, 16], [9, 14]]
    assert "the fit of m_pi in the window 1-16 is poor" in result.err
    assert json.loads(column(local_catalogue, "SELECT fit FROM v_analyses WHERE observable = 'm_k0'")[0])[
        "window"
    ] == [9, 14]
    for window, cause in (
        ("9-17", "within 0-16"),
        ("9-9", "first before the last"),
        ("m_x=1-2", "belongs to one of"),
        ("9", "cannot read"),
    ):
        assert cause in cli("analyse", "made", "--observable", "m_pi", "--window", window).err


def test_what_the_data_do_not_give_says_why(local_catalogue):
    made = Synthetic(local_catalogue, "made", count=30)
    assert "run: cstardb run flow made --configs 1-30" in local_catalogue.analyse("made").unavailable["m_pi"]
    for change, cause in [
        (lambda: made.add_flows(TIMES[:5]), r"does not reach t²E = 0.3: up to t = 0.8"),
        (
            lambda: made.add_flows(step=0.01, chosen=slice(20)),
            "different steps: step 0.01 every 20 on 1-20 .* step 0.02 every 10 on 21-30",
        ),
        (lambda: made.add_flows(np.array([0, 2.0, 4.0])), "before the first measurement"),
    ]:
        change()
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.analyse("made", "phi1")
        everything = local_catalogue.analyse("made")
        assert "m_k0" in everything.estimates
        assert re.search(cause, str(everything.warnings))


def test_flows_on_some_configurations_combine_with_correlators_on_all(local_catalogue):
    Synthetic(local_catalogue, "made").add_flows(chosen=slice(None, None, 2))
    estimates = local_catalogue.analyse("made", ["t0", "phi1"]).estimates
    assert [estimate.n for estimate in estimates.values()] == [100, 200]
    assert abs(estimates["phi1"].value - TRUTH["phi1"]) < 3 * estimates["phi1"].error < 0.1 * TRUTH["phi1"]


def test_charge_and_freezing(local_catalogue):
    made = Synthetic(local_catalogue, "made", count=300).add_flows()
    moving = local_catalogue.analyse("made", ["charge", "charge_squared"])
    assert moving["charge_squared"].value == pytest.approx(4 * 1, abs=3 * moving["charge_squared"].dvalue)
    assert "frozen" not in str(moving.warnings)
    for charge in (np.full(300, 2.0), np.repeat([0.0, 1.0, 2.0], 100)):
        made.add_flows(charge=charge)
        assert "frozen" in str(local_catalogue.analyse("made", "charge").warnings)


def test_a_refusal_names_the_flows_that_are_too_short(local_catalogue):
    made = (
        Synthetic(local_catalogue, "made", count=30, pairs=())
        .add_flows(TIMES[:5])
        .add_flows(chosen=slice(27))
    )
    with pytest.raises(
        CstardbError, match=r"flows of configurations 28-30 of replica a end there"
    ) as refusal:
        local_catalogue.analyse("made", "t0")
    assert str(refusal.value).endswith("run flow made --configs 28-30 --step 0.02 --every 10 --t-max 1.6")
    made.add_flows(chosen=slice(27, None))
    assert local_catalogue.analyse("made", "t0").estimates["t0"].n == 30


def test_a_column_takes_the_place_of_a_measured_scale_only_on_request(catalogue):
    def spacing():
        return catalogue.analyse("made", "a_fm")["a_fm"].value

    made = Synthetic(catalogue, "made", count=30)
    np.savetxt("t.txt", np.c_[1:31, np.linspace(2, 3, 30)], header="config T0")
    catalogue.import_table("made", "t.txt")
    assert (of_column := spacing()) == pytest.approx(SQRT_8T0_FM / np.sqrt(8 * 2.5), rel=0.01)
    made.add_flows()
    assert (measured := spacing()) == pytest.approx(SQRT_8T0_FM / np.sqrt(8 * T0), rel=0.05)
    assert "the imported column t0 is not used" in str(catalogue.analyse("made", "t0").warnings)
    request = catalogue.import_table("made", "t.txt", replace="T0")
    assert (spacing(), catalogue.import_table("made", "t.txt", replace="t0").added) == (of_column, {})
    undo = catalogue.undo(request.id, reason="not meant")
    assert spacing() == measured
    catalogue.undo(undo.id, reason="it is")
    analysis = catalogue.analyse("made", ["m_k0", "m_k0_mev", "x = 2 * a_fm"])
    assert [estimate.replaced for estimate in analysis.estimates.values()] == [(), ("t0",), ("t0",)]
    assert "the imported column t0 replaces the built-in t0 in m_k0_mev, x" in analysis.warnings
    catalogue.retract("made", "measurement", configs="1-30", kind="t0", reason="not meant")
    analysis = catalogue.analyse("made", "t0")
    assert (analysis["t0"].value, "column" in str(analysis.warnings)) == (pytest.approx(T0, rel=0.05), False)


def with_targets(catalogue, noise):
    made = Synthetic(catalogue, "made", count=60, noise=noise).add_flows()
    for name, kappa in KAPPAS.items():
        made.add_target(f"made+{name}", **{name: kappa + 1e-4})
    return made


def test_tune_finds_the_known_kappas(cli, local_catalogue):
    with_targets(local_catalogue, noise=1e-3)
    local_catalogue.add_target("made", "not yet computed", kappa={"u": 0.1})
    wanted = {"u": 0.13505, "d": 0.13392, "c": 0.12912}
    goals = [
        word for phi, value in true_phis(masses_at(wanted)).items() for word in ("--goal", f"{phi}={value}")
    ]
    tuning = cli("tune", "made", *goals, "--window", "12-16", "--json").json
    for name, proposal in tuning["kappas"].items():
        assert abs(proposal["value"] - wanted[name]) < 3 * proposal["error"] < 2e-5
    assert any(warning.startswith("not yet computed is left out") for warning in tuning["warnings"])
    added = cli(*shlex.split(tuning["command"])[1:], "--json").json
    assert {f["name"]: f["kappa"] for f in added["flavours"]} == pytest.approx(wanted, abs=2e-5)
    assert local_catalogue.tune("made", windows={"all": (12, 16)}).goals == {
        "phi1": 2.13,
        "phi2": 2.37,
        "phi3": 12.1,
    }


def test_tune_meets_more_goals_than_kappas_by_least_squares(cli, local_catalogue):
    Synthetic(local_catalogue, "made", count=100, noise=1e-2).add_flows().add_target("made+u", u=0.1352)
    local_catalogue.define("squared", "m_pi ** 2")
    masses = masses_at({"u": 0.1351})
    goals = {"squared": masses["u", "d"] ** 2, "m_d0": masses["u", "c"], "2 * m_d0": 2 * masses["u", "c"]}
    met = local_catalogue.tune("made", goals, windows={"all": (12, 16)})
    assert abs(met.kappas["u"].value - 0.1351) < 3 * met.kappas["u"].error < 1e-5
    assert met.p_value > 0.01
    words = [f"--goal={name}={value + 0.01 * (name == 'm_d0')}" for name, value in goals.items()]
    missed = cli("tune", "made", *words, "--window", "12-16")
    assert ("χ² = " in missed.out, "cannot meet all goals" in missed.err) == (True, True)
    tailed = local_catalogue.tune("made", goals, windows={"all": (12, 16)}, tau_exp=200)
    assert tailed.kappas["u"].error > 1.5 * met.kappas["u"].error


def test_tune_from_independent_ensembles_and_its_refusals(local_catalogue):
    made = with_targets(local_catalogue, noise=1.0)
    made.add_target("made+ud", u=0.1351, d=0.1341)
    Synthetic(local_catalogue, "other", seed=1, count=60).add_flows().add_target("other+u", u=0.135001)
    local_catalogue.set_cut("other", 2)
    for names, goals, cause in [
        (["made", "made+u", "made+d"], {"phi1": 2}, "the κ's of u, d vary, and need at least as many goals"),
        (["made", "made+ud"], {"phi1": 2, "phi2": 2}, "do not vary independently"),
        (["made", "other+u"], {"phi1": 2}, "lost in their errors"),
        (["made"], {"phi9": 1}, "no observable 'phi9'"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.tune(names, goals, windows={"all": (12, 16)})
    made.add_target("made+far", u=0.133)
    proposal = local_catalogue.tune(
        ["other", "made+far"], {"phi1": true_phis(masses_at({"u": 0.134}))["phi1"]}
    ).kappas["u"]
    assert abs(proposal.value - 0.134) < 3 * proposal.error < 3e-4


@pytest.mark.validation
@pytest.mark.timeout(1800)
def test_errors_cover_the_truth(local_catalogue):
    names, covered, p_values = ["t0", "m_pi", "phi1"], [], []
    for seed in range(200):
        # With 200 configurations the Γ method itself gives errors that are about 7% too small.
        Synthetic(local_catalogue, f"e{seed}", seed, count=400, pairs=list(MASSES)[:2]).add_flows()
        found = local_catalogue.analyse(f"e{seed}", names).estimates
        covered.append([abs(found[name].value - TRUTH[name]) < found[name].error for name in names])
        p_values.append(
            local_catalogue.analyse(f"e{seed}", "m_pi_box", windows={"all": (10, 16)})
            .estimates["m_pi_box"]
            .fit["p_value"]
        )
    print(dict(zip(names, np.mean(covered, axis=0), strict=True)), np.histogram(p_values, 5, (0, 1))[0])
    # 68% of 200 has a standard deviation of 3.3%.
    assert np.mean(covered, axis=0) == pytest.approx(0.68, abs=0.085)
    assert np.mean(np.array(p_values) < 0.2) == pytest.approx(0.2, abs=0.09)


@pytest.mark.validation
def test_pure_gauge_coupling_is_the_bare_one(local_catalogue):
    add_ensemble(local_catalogue, flavours="", size=(4, 4, 4, 4))
    local_catalogue.run_generate("tiny", count=150, every=5, thermalise=100, replicas=2, ranks=2)
    local_catalogue.run_flow("tiny", step=0.04, every=2, t_max=0.8, ranks=2)
    found = local_catalogue.analyse("tiny", "alpha_r").estimates["alpha_r"]
    print(found)
    assert abs(found.value - 0.05) < 2.5 * found.error < 0.003
