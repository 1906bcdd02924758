"""Files that openQCD itself wrote."""

import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from pyerrors.input import openQCD

from cstardb import CstardbError
from support.ensembles import add_ensemble, column, flavour, row_counts, tuples
from support.jobs import compute


@pytest.mark.parametrize(
    "tree", ["openqcd-1.6", pytest.param("openqcd-2.4", marks=pytest.mark.both_databases)]
)
def test_a_tree_gives_its_expected_values_once(catalogue, reference, tree):
    empty = row_counts(catalogue)
    trial = catalogue.import_run(reference / tree, "E", flavours="l,s", dry_run=True)
    assert row_counts(catalogue) == empty
    summary = catalogue.import_run(reference / tree, "E", flavours="l,s")
    assert (trial.added, trial.id) == (summary.added, None)
    assert {*summary.files, *summary.passed_over} == {
        str(x) for x in (reference / tree).rglob("*") if x.is_file()
    }
    assert dict(tuples(catalogue, "SELECT path, sha256 FROM v_imports")) == summary.files
    assert summary.warnings == []

    expected = {
        (run, int(number)): values
        for run, own in json.loads((reference / tree / "expected.json").read_text()).items()
        for number, values in own.items()
    }
    found = {(c.replica, c.number): c for c in catalogue.configurations("E")}
    assert {key: c.trajectory for key, c in found.items()} == {
        key: x["trajectory"] for key, x in expected.items()
    }
    history = {
        row[:2]: row[2]
        for row in tuples(catalogue, "SELECT replica, trajectory, plaquette_su3 FROM v_trajectories")
    }
    for key, c in found.items():
        assert c.plaquette_su3 == pytest.approx(history[c.replica, c.trajectory], abs=1e-12)
        # Under open boundaries the header has another normalisation.
        if tree == "openqcd-1.6":
            assert 3 * c.plaquette_su3 == pytest.approx(expected[key]["header_plaquette"], abs=1e-12)
    factors = tuples(catalogue, "SELECT replica, number, flavour, kind, ln_w FROM v_factors")
    assert len(factors) == 2 * len(expected)
    for *key, quark, kind, ln_w in factors:
        place = [("l", "RWTM1_EO"), ("s", "RWRAT")].index((quark, kind))
        assert ln_w == pytest.approx(expected[tuple(key)]["ln_w"][place], abs=1e-10)
    for *key, ln_w in tuples(catalogue, "SELECT replica, number, ln_w FROM v_weights"):
        assert ln_w == pytest.approx(sum(expected[tuple(key)]["ln_w"]), abs=1e-10)
    quarks = [
        (f.name, f.multiplicity, f.kappa, f.rational and f.rational["degree"])
        for f in catalogue.ensemble("E").flavours
    ]
    assert quarks == [("l", 2, 0.125, None), ("s", 1, 0.12, 5)]

    before = row_counts(catalogue)
    again = catalogue.import_run(reference / tree, "E")
    assert (again.id, again.added, again.known, row_counts(catalogue)) == (None, {}, summary.added, before)


def test_jobs_run_on_imported_fields(local_catalogue, reference, new):
    tree = reference / "openqcd-1.6"
    local_catalogue.import_run(tree, "T1", flavours="l,s", replicas="T1r001")
    with new() as other:
        other.import_run(tree, "T1", flavours="l,s", replicas="T1r001", exclude=["*.ms.dat", "*.ms3.dat"])
        every, intervals, _, step = struct.unpack_from("<3id", (tree / "dat" / "T1r001.ms3.dat").read_bytes())
        compute(other.run_flow, "T1", configs="2,7", step=step, every=every, t_max=step * every * intervals)
        values = "number, t, e_su3_clover, e_su3_plaquette, charge"
        query = f"SELECT {values} FROM v_flow WHERE number IN (2, 7) ORDER BY 1, 2"
        computed = np.array(tuples(other, query))
    assert len(computed) == 2 * (intervals + 1)
    np.testing.assert_allclose(computed, tuples(local_catalogue, query), rtol=0, atol=1e-9)

    local_catalogue.add_target("T1", "T1s", kappa={"s": 0.1201})
    compute(local_catalogue.run_sign, "T1", configs=2)
    compute(local_catalogue.run_reweight, "T1s", configs=2, sources=2)
    assert local_catalogue.weights("T1", configs=2)[0].sign == 1
    (weight,) = local_catalogue.weights("T1s", configs=2)
    factors = {(x.flavour, x.kind): x for x in weight.entries if x.kind != "sign"}
    assert {key for key, x in factors.items() if x.entered} == {
        ("l", "RWTM1_EO"),
        ("s", "eo"),
        ("s", "mass"),
        ("s", "rat"),
    }
    assert weight.ln_w == pytest.approx(sum(x.value for x in factors.values()) - factors["s", "RWRAT"].value)
    # The approximation misses by 1.4e-4 on each of 3072 modes, so chance would not come this close.
    assert factors["s", "rat"].value == pytest.approx(factors["s", "RWRAT"].value, abs=0.02)


def test_an_imported_factor_is_not_extended(local_catalogue, reference):
    local_catalogue.import_run(reference / "openqcd-1.6", "T1", flavours="l,s", replicas="T1r002")
    Path("signs.txt").write_text("config sign_l sign_s\n" + "".join(f"{n} 1 1\n" for n in range(1, 6)))
    local_catalogue.import_table("T1", "signs.txt")
    assert local_catalogue.run_reweight("T1", sources=50) is None
    assert local_catalogue.verify().faults == []


def test_open_boundaries_are_analysed_over_chosen_slices(local_catalogue, reference, cli):
    local_catalogue.import_run(reference / "openqcd-2.4", "N1")
    assert "run: cstardb run sign N1" in cli("analyse", "N1").err

    data = (reference / "openqcd-2.4" / "dat" / "N1r001.ms3.dat").read_bytes()
    every, intervals, slices, step = struct.unpack_from("<3id", data)
    sums = np.frombuffer(data, [("n", "<i4"), ("x", "<f8", (3, intervals + 1, slices))], offset=20)["x"]
    times, found = every * step * np.arange(intervals + 1), []
    for option, chosen in (((), slice(2, 6)), (("--slices", "0-2"), slice(0, 3))):
        found.append(
            cli("analyse", "N1", "--unweighted", "--observable", "t0", "--json", *option).json["t0"]["value"]
        )
        curve = times**2 * sums[:, 1, :, chosen].mean(axis=(0, 2)) / 64
        assert found[-1] == pytest.approx(np.interp(0.3, curve[:12], times[:12]), abs=1e-3)
    assert abs(found[0] - found[1]) > 3e-3
    assert "no slice 8" in cli("analyse", "N1", "--unweighted", "--slices", "3-8").err


def test_an_exponential_clover_term_stops_the_jobs_with_quarks(local_catalogue, reference):
    Path("tree").mkdir()
    text = (reference / "openqcd-1.6" / "T1r001.in").read_text()
    Path("tree/T1r001.in").write_text(text.replace("[Lattice parameters]", "[Lattice parameters]\nisw 1"))
    shutil.copy(reference / "openqcd-1.6" / "cnfg" / "T1r001n1", "tree")
    local_catalogue.import_run("tree", "X")
    with pytest.raises(CstardbError, match="exponential clover"):
        local_catalogue.run_sign("X")
    with pytest.raises(CstardbError, match="isw"):
        local_catalogue.import_run(reference / "openqcd-1.6", "X")


@pytest.mark.parametrize(("name", "version"), [("openqcd2r1.ms1.dat", "2.0"), ("sfqcdr1.rwms.dat", "1.6")])
def test_factor_samples_agree_with_pyerrors(local_catalogue, reference, name, version):
    folder, (run, postfix, _) = reference / "pyerrors-samples", name.split(".")
    theirs = openQCD.read_rwms(str(folder), run[:-2], version=version, postfix=postfix)
    names = [f"q{n}" for n in range(len(theirs))]
    add_ensemble(
        local_catalogue, "E", "".join(flavour(q, 0.12 + n / 100, multiplicity=2) for n, q in enumerate(names))
    )
    with pytest.raises(CstardbError, match="--factors"):
        local_catalogue.import_run(folder, "E", replicas=run, exclude="*.ms.dat")
    local_catalogue.import_run(
        folder, "E", replicas=run, exclude="*.ms.dat", factors=",".join(f"RWTM2:{q}" for q in names)
    )
    for quark, obs in zip(names, theirs, strict=True):
        ours = column(
            local_catalogue, f"SELECT ln_w FROM v_factors WHERE flavour = '{quark}' ORDER BY number"
        )
        (chain,) = obs.names
        np.testing.assert_allclose(np.exp(ours), obs.deltas[chain] + obs.r_values[chain], rtol=1e-12)


def test_the_flow_sample_agrees_with_pyerrors(local_catalogue, reference):
    folder = reference / "pyerrors-samples"
    slices = struct.unpack_from("<3i", (folder / "openqcd2r1.ms.dat").read_bytes())[2]
    add_ensemble(local_catalogue, "E", "", size=(slices, 4, 4, 4), cstar=0)
    local_catalogue.import_run(folder, "E", replicas="openqcd2r1", exclude="*.ms1.dat")
    for name, plaquette in (("e_clover", False), ("e_plaquette", True)):
        theirs = openQCD._extract_flowed_energy_density(str(folder), "openqcd2", 1, 0, 4, plaquette=plaquette)
        ours = tuples(local_catalogue, f"SELECT t, {name} FROM v_flow_history ORDER BY t, trajectory")
        expected = [
            (t, x + obs.r_values[obs.names[0]]) for t, obs in theirs.items() for x in obs.deltas[obs.names[0]]
        ]
        np.testing.assert_allclose(ours, expected, rtol=1e-12, atol=1e-15)
